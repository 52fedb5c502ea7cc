#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Boots a kernel in QEMU and runs one shell command in it, as root.
#
#   IMAGE=bzImage ci/guest.sh 'command'
#
# TOPOLOGY  a name in ci/guest/topologies (tiered)
# NODE_MB   memory of each node (1024)
# TIMEOUT   seconds until the guest counts as hung; 0 waits for ever (1800)
# APPEND    more kernel parameters
# ICOUNT    if set, the guest's clock advances by 1 ns for each instruction
#
# The guest sees the host's files. Only writes below the working directory
# reach the host. /dev/vda is an empty disk, and /dev/vdb a slow one.
# Exits as the command does, or with 125 if the kernel warned, died or hung.

# shellcheck source=ci/guest/machine.sh
. "$(dirname "$(realpath "$0")")/machine.sh"

: "${IMAGE:=}" "${TOPOLOGY:=tiered}" "${NODE_MB:=1024}" "${TIMEOUT:=1800}" "${APPEND:=}"

[ $# -eq 1 ] || die "give the command as one argument"
[ -f "$IMAGE" ] || die "no kernel image at '$IMAGE': run make kernel"
[ -f "$ROOT/ci/guest/topologies/$TOPOLOGY" ] ||
	die "no topology '$TOPOLOGY'; choose from: $(cd "$ROOT/ci/guest/topologies" && echo *)"
[[ $NODE_MB =~ ^[1-9][0-9]*$ ]] || die "NODE_MB is '$NODE_MB', not a number of MiB"
[[ $TIMEOUT =~ ^[0-9]+$ ]] || die "TIMEOUT is '$TIMEOUT', not a number of seconds"

job=$(mktemp -d)
trap 'rm -rf "$job"' EXIT
# On the default machine, the debug kernel spends minutes in the firmware's interrupt routing.
qemu=(-machine q35 -nodefaults -display none -no-reboot -kernel "$IMAGE" -initrd "$job/initrd")

add_storage() {
	local share=local,security_model=none,multidevs=remap
	mkdir -p "$job/root/bin"
	cp /bin/busybox "$job/root/bin"
	install "$ROOT/ci/guest/init.sh" "$job/root/init"
	(cd "$job/root" && find . | cpio --quiet -o -H newc >../initrd)
	add_scratch_disks "$job"
	qemu+=(-virtfs "$share,mount_tag=host,path=/,readonly=on"
		-virtfs "$share,mount_tag=job,path=$job"
		-virtfs "$share,mount_tag=cwd,path=${PWD//,/,,}")
}

fail() {
	printf 'error: %s. Its log:\n' "$1" >&2
	tail -n 1000 "$job/console" >&2
	exit 125
}

add_nodes
add_processor
add_storage
pwd -P >"$job/cwd"
touch "$job/console"
printf 'export PATH=%q HOME=/root TERM=%q LANG=C.UTF-8\ncd %q || exit\n%s\n' \
	"$PATH:/usr/sbin:/sbin" "${TERM:-dumb}" "$PWD" "$1" >"$job/script"
qemu+=(-serial "file:$job/console" -device virtio-serial -append "$STRICT $APPEND")

if [ -t 0 ] && [ -t 1 ]; then
	touch "$job/terminal"
	sed -i "1i stty $(stty size | sed 's/\(.*\) /rows \1 cols /')" "$job/script"
	qemu+=(-chardev "stdio,id=terminal,signal=off" -device "virtconsole,chardev=terminal")
else
	mkfifo "$job/stdout" "$job/stderr"
	exec 3<>"$job/stdout" 4<>"$job/stderr"
	cat "$job/stdout" 3>&- 4>&- &
	cat "$job/stderr" >&2 3>&- 4>&- &
	for port in stdout stderr; do
		qemu+=(-chardev "file,id=$port,path=$job/$port" -device "virtserialport,chardev=$port,name=$port")
	done
fi

boot() {
	ended=0
	timeout --foreground -k 5 "$TIMEOUT" qemu-system-x86_64 "${qemu[@]}" || ended=$?
}

# An emulated machine on a busy host sometimes resets in early boot, with nothing reported, or QEMU
# crashes (134, 139) while the PCI devices are set up. And a CPU can go on running the int3 with
# which another has patched the kernel (see test.config).
emulator_failed() {
	[[ $ended =~ ^(0|134|139)$ ]] && [ ! -e "$job/started" ] &&
		{ grep -q 'int3: 0000 \[#1\]' "$job/console" || ! grep -qE "$SPLAT" "$job/console"; }
}

boot
if emulator_failed; then
	say "The guest stopped before its first process ran. Booting it once more"
	boot
fi
exec 3>&- 4>&-
wait

judge_kernel $ended "$job/console"
[ -s "$job/status" ] || fail "the guest stopped before the command ended (QEMU's status: $ended)"
exit "$(cat "$job/status")"
