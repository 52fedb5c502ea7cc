#!/bin/sh
# SPDX-License-Identifier: MIT OR Apache-2.0
# Runs when the kernel $1 is installed. If that is the distro's, it has fixes that ours lacks.

set -e
case $1 in *-move-pages2) exit 0 ;; esac
for image in /boot/vmlinuz-*-move-pages2; do
	[ -e "$image" ] || continue
	message="Linux $1 was installed, but ${image#*/vmlinuz-} gets no updates. Rebuild it with make deb"
	echo "W: move_pages2: $message" >&2
	logger -p user.warning -t move_pages2 "$message" || true
done
