# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# A UEFI machine that boots the raw image $disk, runs one function of steps.sh, and powers off.

# shellcheck source=ci/guest/machine.sh
. "$(dirname "${BASH_SOURCE[0]}")/../../guest/machine.sh"

: "${TOPOLOGY:=tiered}" "${NODE_MB:=1024}" "${TIMEOUT:=3600}" "${APPEND:=}"
mkdir -p "$BUILD/server"

# A distro's kernel has jump labels, which QEMU 7's emulation gets wrong. Debian 13's QEMU runs
# from a directory, with its own libraries.
emulator=(qemu-system-x86_64)
if [[ $(qemu-system-x86_64 --version) == *' version 7.'* ]]; then
	usr=$BUILD/server/qemu/usr libraries=$BUILD/server/qemu/usr/lib/x86_64-linux-gnu
	if [ ! -d "$usr" ]; then
		say "Unpacking Debian 13's QEMU into ${usr%/*}"
		rm -rf "${usr%/*}" && mkdir -p "$usr.new"
		as_root mmdebstrap --quiet --variant=extract --include=qemu-system-x86 trixie - |
			tar -C "$usr.new" --strip-components=2 -x ./usr
		mv "$usr.new" "$usr"
	fi
	emulator=(env QEMU_MODULE_DIR="$libraries/qemu" "$libraries/ld-linux-x86-64.so.2" --library-path "$libraries"
		"$usr/bin/qemu-system-x86_64" -L "$usr/share/qemu")
fi

job=$(mktemp -d -p "$BUILD/server")
trap 'rm -rf "$job"' EXIT
# The guest finds these under /job.
files=$job/files
mkdir "$files"

# new_firmware plain|secure. The secure one trusts Microsoft's keys, as a server does.
new_firmware() {
	local variant=
	[ "$1" = plain ] || variant=.ms
	cp "/usr/share/OVMF/OVMF_CODE_4M$variant.fd" "$job/firmware"
	cp "/usr/share/OVMF/OVMF_VARS_4M$variant.fd" "$job/variables"
}

parameters() {
	local qemu=() words APPEND=$APPEND
	add_processor
	# A test maps the registers of a device that has a driver, which Debian forbids by default.
	read -ra words <<<"iomem=relaxed $STRICT $APPEND"
	echo "${words[*]}"
}

# start STEP [QEMU ARGUMENT...]: the console is on standard input and in $job/console.
# shellcheck disable=SC2154 # The caller sets $disk.
start() {
	local APPEND=$APPEND qemu=(-machine "q35,smm=on" -nodefaults -display none -no-reboot "${@:2}")
	(cd "$ROOT" && cp --parents ci/lib.sh ci/test/server/steps.sh "$files")
	# shellcheck disable=SC2016 # The guest expands it.
	printf '%s\n' "echo '# begin'" "/job/ci/test/server/steps.sh $1" 'echo "# status $?"' >"$files/script"
	parameters >"$files/parameters"
	rm -f "$job/job"
	mkfs.ext4 -q -L job -O ^has_journal -d "$files" "$job/job" 1G >/dev/null

	add_nodes
	add_processor
	add_scratch_disks "$job"
	qemu+=(-smbios "type=11,value=$(sed 's/,/,,/g' "$files/parameters")")
	qemu+=(-global "driver=cfi.pflash01,property=secure,value=on"
		-drive "if=pflash,format=raw,readonly=on,file=$job/firmware" -drive "if=pflash,format=raw,file=$job/variables"
		-device virtio-scsi-pci -device virtio-rng-pci
		-drive "file=$disk,format=raw,if=none,id=root,cache=unsafe" -device "scsi-hd,drive=root,bootindex=1"
		-drive "file=$job/job,format=raw,if=none,id=job,cache=unsafe" -device "scsi-hd,drive=job"
		-serial stdio -serial "file:$job/output")
	timeout --foreground -k 5 "$TIMEOUT" "${emulator[@]}" "${qemu[@]}" >"$job/console"
}

fail() {
	cp "$job/console" "$BUILD/server/console.log"
	die "$1. Its console is in $BUILD/server/console.log"
}

# boot STEP [QEMU ARGUMENT...]: shows what the step printed, and ends the script unless it succeeded.
boot() {
	local ended=0 began=$SECONDS
	say "Booting the server for: $1"
	start "$@" </dev/null || ended=$?
	tr -d '\r' <"$job/output" | sed '0,/# begin$/d; /^# status /d'
	say "That took $((SECONDS - began)) s"
	judge_kernel $ended "$job/console"
	grep -aq '^# status 0' "$job/output" || fail "the step $1 failed"
}
