# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# The parts of a virtual machine. Each add_ function adds arguments to the array $qemu.

# shellcheck source=ci/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../lib.sh"

# What a kernel prints when something is wrong
SPLAT='WARNING:|BUG:|kernel BUG|Oops|Kernel panic|general protection fault, |INFO: task .* blocked'
SPLAT+='|rcu.*detected.*stall|UBSAN:|rust_kernel: panicked|list_(add|del) corruption'

# With these, the kernel prints that on the serial console, and stops.
# shellcheck disable=SC2034 # For the scripts that source this
STRICT='console=ttyS0 loglevel=5 no_timer_check panic=-1 panic_on_warn=1 oops=panic'

# judge_kernel STATUS CONSOLE: calls the script's fail if QEMU timed out, or the kernel reported a fault.
judge_kernel() {
	local fault
	[ "$1" -ne 124 ] || fail "the guest hung, or needs more than TIMEOUT=$TIMEOUT seconds"
	! fault=$(grep -am1 -E "$SPLAT" "$2") || fail "the guest's kernel reported a fault: ${fault%$'\r'}"
}

# The nodes of $TOPOLOGY, with $NODE_MB each
add_nodes() {
	local cpus memory distances distance to node=0 nr_cpus=0 total=0 spec links=()
	while read -r cpus memory distances; do
		spec=node,nodeid=$node
		[ "$cpus" = - ] || spec+=,cpus=$cpus nr_cpus=$((${cpus#*-} + 1))
		if [ "$memory" = yes ]; then
			qemu+=(-object "memory-backend-ram,id=m$node,size=${NODE_MB}M")
			spec+=,memdev=m$node total=$((total + NODE_MB))
		fi
		qemu+=(-numa "$spec")
		to=0
		for distance in $distances; do
			links+=(-numa "dist,src=$node,dst=$((to++)),val=$distance")
		done
		node=$((node + 1))
	done < <(grep -v '^#' "$ROOT/ci/guest/topologies/$TOPOLOGY")
	qemu+=("${links[@]}" -smp "$nr_cpus,sockets=$nr_cpus" -m "${total}M")
}

# Also adds the kernel parameters that this processor needs to $APPEND.
add_processor() {
	local khz
	khz=$(awk '/^bogomips/ { printf "%d", $3 * 500; exit }' /proc/cpuinfo)
	if [ -n "${ICOUNT:-}" ]; then
		khz=1000000
		qemu+=(-accel tcg -icount "shift=0,sleep=off")
	elif [ -w /dev/kvm ] && grep -qwE 'vmx|svm' /proc/cpuinfo; then
		qemu+=(-accel kvm -cpu host)
		return
	else
		qemu+=(-accel "tcg,thread=multi")
	fi
	# Emulated string instructions are so slow that they hide all else.
	qemu+=(-cpu "max,-erms,-fsrm,-la57")
	# All sockets share the host's TSC, which a guest on a busy host would miscalibrate.
	APPEND="tsc=reliable tsc_early_khz=$khz $APPEND"
}

# /dev/vda and the slow /dev/vdb, as files in the directory $1.
# The serial number tells a test that it may overwrite them.
add_scratch_disks() {
	truncate -s 1G "$1/vda" "$1/vdb"
	qemu+=(-drive "file=$1/vda,format=raw,if=none,id=vda,cache=unsafe"
		-drive "file=$1/vdb,format=raw,if=none,id=vdb,cache=unsafe,throttling.iops-write=200"
		-device "virtio-blk-pci,drive=vda,serial=move-pages2-scratch"
		-device "virtio-blk-pci,drive=vdb,serial=move-pages2-scratch")
}
