#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# make run, and the guest runner's verdicts.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT

own_program() {
	local status=0
	echo 'int main(int argc, char **argv) { __builtin_puts(argv[1]); return 7; }' |
		gcc -x c -o "$dir/program" -
	# shellcheck disable=SC2016 # The dollar must reach the guest.
	make -s run CMD="$dir/program"' "$(uname -r), it'\''s"' >"$dir/out" 2>"$dir/err" || status=$?
	cat "$dir/out" "$dir/err"
	[ $status -ne 0 ] && grep -q 'Error 7' "$dir/err" && grep -qx ".*-move-pages2, it's" "$dir/out"
}

only_cwd_is_written() {
	mkdir "$dir/cwd"
	(cd "$dir/cwd" && "$ROOT/ci/guest.sh" 'echo kept >file && echo lost >../file; sleep 999 &') &&
		grep -x kept "$dir/cwd/file" && [ ! -e "$dir/file" ]
}

shell_is_interactive() {
	local waited=0
	# shellcheck disable=SC2016 # The guest does the sum.
	{ until grep -qs 'root@' "$dir/shell" || [ $((++waited)) -gt 300 ]; do sleep 1; done &&
		echo 'echo $((6 * 7))th; exit' && sleep 2; } |
		timeout 400 script -qefc 'make -s shell' "$dir/shell" && grep 42th "$dir/shell"
}

plain_initramfs() {
	mkdir -p "$dir/root/bin" && cp /bin/busybox "$dir/root/bin"
	printf '#!/bin/busybox sh\necho booted\n/bin/busybox poweroff -f\n' >"$dir/root/init"
	chmod +x "$dir/root/init"
	(cd "$dir/root" && find . | cpio --quiet -o -H newc | gzip >../initrd)
	timeout 300 qemu-system-x86_64 -nographic -no-reboot -m 256 -kernel "$(make -s print-image)" \
		-initrd "$dir/initrd" -append 'console=ttyS0 quiet no_timer_check panic=-1' </dev/null | grep -a booted
}

hang_is_reported() {
	TIMEOUT=40 fails_with 'guest hung' ci/guest.sh 'echo begun; sleep 999' | tee "$dir/hang"
	grep -qx begun "$dir/hang"
}

# With jump labels, QEMU 7.2 panics within the first rounds.
switches_flip_under_load() {
	cat >"$dir/flip" <<-'EOF'
		set -e
		taskset 2 bash -c 'while :; do (:); done' &
		taskset -p 1 $$
		for round in {1..100}; do
			for value in 1 0; do
				echo $value >/proc/sys/kernel/numa_balancing
				echo $value >/sys/kernel/tracing/events/kmem/enable
			done
		done
	EOF
	ci/guest.sh "bash $dir/flip"
}

summary_names_the_fault() {
	mkdir -p "$dir"/ci/{suites,test}
	cp --parents ci/{lib,test/run}.sh "$dir"
	install /dev/stdin "$dir/ci/suites/faulty.sh" <<-EOF
		#!/bin/bash
		echo ok first
		"$ROOT/ci/guest.sh" 'echo "<4>WARNING: on purpose" >/dev/kmsg'
	EOF
	fails_with '^1 passed, 1 failed' "$dir/ci/test/run.sh" | tail -n 2 | grep '^not ok .*WARNING: on purpose'
}

# The first boot ends at once, with $1 on its console and the status $2.
first_boot_prints() {
	local bin
	bin=$(mktemp -d -p "$dir")
	cat >"$bin/qemu-system-x86_64" <<-EOF
		#!/bin/bash
		rm "\$0"
		for word; do [[ \$word != file:* ]] || echo '$1' >"\${word#file:}"; done
		exit ${2:-0}
	EOF
	chmod +x "$bin"/*
	PATH=$bin:$PATH ci/guest.sh 'echo ran' | grep -x ran
}

check "guest: make run runs a user's program and passes its status back" own_program
check "guest: only writes below the working directory reach the host" only_cwd_is_written
check "guest: make shell gives a shell" shell_is_interactive
check "guest: the kernel boots from a plain initramfs" plain_initramfs
check "guest: a warning fails the run" \
	fails_with 'reported a fault' ci/guest.sh 'echo "<4>WARNING: on purpose" >/dev/kmsg'
check "guest: a panic fails the run, with the log" \
	fails_with 'Kernel panic.*sysrq' ci/guest.sh 'echo c >/proc/sysrq-trigger'
check "guest: a hang fails the run" hang_is_reported
check "guest: tracepoints and NUMA balancing can be switched under load" switches_flip_under_load
check "guest: the test run's summary names the fault that ended a suite" summary_names_the_fault
check "guest: a boot that the emulator broke is repeated" first_boot_prints 'Oops: int3: 0000 [#1] SMP'
check "guest: so is one in which QEMU aborts" first_boot_prints '' 134
check "guest: and one in which it has a segmentation fault" first_boot_prints '' 139
check "guest: another fault in the boot is not" fails_with 'reported a fault' first_boot_prints 'Oops: 0002 [#1] SMP'
check "guest: an unknown topology is refused" \
	fails_with 'choose from: chiplets' env TOPOLOGY=ring ci/guest.sh true
[ "$failures" -eq 0 ]
