#!/bin/busybox sh
# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# The guest's first process. It shows the host's files under a throwaway
# overlay, runs the job that guest.sh left, and powers off.

set -e
/bin/busybox --install -s /bin
mkdir -p /dev /host /rw /root /job
mount -t devtmpfs devtmpfs /dev

share() { mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$1" "$2" "$3"; }

share ro,cache=loose host /host
share rw job /job
: >/job/started
mount -t tmpfs tmpfs /rw
mkdir /rw/upper /rw/work
mount -t overlay -o lowerdir=/host,upperdir=/rw/upper,workdir=/rw/work overlay /root

mount -t proc proc /root/proc
mount -t sysfs sysfs /root/sys
mount -t debugfs debugfs /root/sys/kernel/debug
mount -t tracefs tracefs /root/sys/kernel/tracing || true
mount -t cgroup2 cgroup2 /root/sys/fs/cgroup
mount -t devtmpfs devtmpfs /root/dev
mkdir -p /root/dev/shm /root/dev/pts
mount -t tmpfs tmpfs /root/dev/shm
mount -t devpts devpts /root/dev/pts
ln -s /proc/self/fd /root/dev/fd
ip link set lo up
cwd=$(cat /job/cwd)
[ "$cwd" = / ] || share rw,cache=mmap cwd "/root$cwd"

job() { setsid "$@" chroot /root /bin/bash -c "$(cat /job/script)"; }

port() {
	until name=$(grep -lx "$1" /root/sys/class/virtio-ports/*/name); do sleep 0.1; done
	echo "/root/dev/$(basename "$(dirname "$name")")"
}

status=0
if [ -e /job/terminal ]; then
	job -c <>/root/dev/hvc0 >&0 2>&0 || status=$?
else
	# Pipes, because a port can't be opened twice.
	mkfifo /stdout /stderr
	cat /stdout >"$(port stdout)" &
	cat /stderr >"$(port stderr)" &
	job </root/dev/null >/stdout 2>/stderr || status=$?
	for process in /root/proc/[0-9]*; do
		[ "$(readlink "$process/root")" != /root ] || kill -KILL "${process##*/}" || true
	done
	wait
fi
echo "$status" >/job/status
sync
poweroff -f
