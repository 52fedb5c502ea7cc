#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds and links the kernel after each patch, as a bisection would,
# and then with the option off.

# shellcheck source=ci/kernel/kbuild.sh
. "$(dirname "$0")/kbuild.sh"

choose test
mkdir -p "$out"
count=0
for patch in "$ROOT/patches/$(series_for "$tree")"/*.patch; do
	say "$(basename "$patch")"
	"$ROOT/ci/kernel/apply.sh" $((++count))
	# Nothing selects the abstractions before the call does, so switch them on here.
	sed -i '/^config PAGEMOVE$/{n;s/bool/def_bool y/}' "$tree/mm/Kconfig"
	configure
	kbuild_quietly vmlinux
done

say "CONFIG_MOVE_PAGES2=n"
"$ROOT/ci/kernel/apply.sh"
"$tree/scripts/config" --file "$out/.config" --disable MOVE_PAGES2
kbuild_quietly olddefconfig vmlinux
# On 6.8 a weak stub that returns ENOSYS remains, as for any call that is configured out.
! nm "$out/vmlinux" | grep -v ' W ' | grep -E 'move_pages2|pagemove' ||
	die "the symbols above are built in although the call is off"
say "All $count patches build, and the option removes the call"
