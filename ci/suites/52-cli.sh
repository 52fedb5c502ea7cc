#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# The command line, on several topologies and kernels.

# shellcheck source=tests/userspace/suite.sh
. "$(dirname "$0")/../../tests/userspace/suite.sh"

cli=$BIN/move-pages2
THP=/sys/kernel/mm/transparent_hugepage
brief=(--size 1M --rounds 1 --modes "0,sync" --batches 64)

# json FILTER ARGUMENT...: the command succeeds, and its JSON passes the jq filter.
json() { "$cli" "${@:2}" --json | satisfies ".version == 1 and ($1)"; }

# fails_in_json CODE CAUSE ARGUMENT...
fails_in_json() {
	local status=0
	"$cli" --json "${@:3}" >"$scratch/json" || status=$?
	[ $status -eq "$1" ]
	satisfies ".version == 1 and .error.cause == \"$2\"" <"$scratch/json"
}

# warns ID FILE VALUE: only after the value is written.
warns() {
	json "all(.warnings[]; .id != \"$1\")" probe
	echo "$3" >"$2"
	json "any(.warnings[]; .id == \"$1\")" probe
}

# thp_warnings 'ID...' FILE=VALUE...: with these settings, probe gives just those warnings of THP.
thp_warnings() {
	local setting
	for setting in "${@:2}"; do echo "${setting#*=}" >"$THP/${setting%=*}"; done
	json "[.warnings[].id | select(startswith(\"thp\"))] | join(\" \") == \"$1\"" probe
}

warns_of_each_thp_size() {
	local large=hugepages-2048kB small=hugepages-64kB
	thp_warnings thp_always enabled=madvise $large/enabled=always
	thp_warnings thp_always enabled=never $large/enabled=inherit $small/enabled=always
	thp_warnings '' enabled=always $large/enabled=madvise $small/enabled=never
	thp_warnings thp_shmem enabled=madvise $large/enabled=inherit shmem_enabled=within_size
	thp_warnings '' shmem_enabled=never
	# Linux 6.11 added these files.
	if [ -e $THP/$small/shmem_enabled ]; then
		thp_warnings thp_shmem $small/shmem_enabled=always
		thp_warnings '' shmem_enabled=deny
		thp_warnings '' shmem_enabled=never $small/shmem_enabled=never
	fi
}

# limited FILE COMMAND...: runs the command below a group that has 32 MiB in that file.
limited() (
	local group=/sys/fs/cgroup/limited-$BASHPID
	echo +memory >/sys/fs/cgroup/cgroup.subtree_control
	mkdir -p "$group/inner"
	echo 32M >"$group/$1"
	echo $BASHPID >"$group/inner/cgroup.procs"
	"${@:2}"
)

# The largest size that is not refused is not killed either.
fits_what_it_accepts() {
	local size status
	for size in {32..20}; do
		status=0
		"$cli" tune --nodes 1,2 --size "${size}M" --rounds 1 --modes 2 --batches 65536 "$@" || status=$?
		[ $status -eq 6 ] || return $status
	done
	false
}

# Linux 6.10 gave the call's number to mseal.
warns_of_mseal() {
	local shared=false major minor
	IFS=. read -r major minor _ </proc/sys/kernel/osrelease
	[ $((major * 100 + minor)) -lt 610 ] || shared=true
	echo 2 >/proc/sys/vm/move_pages2_enabled
	json '.available and all(.warnings[]; .id != "seccomp")' probe
	echo 1 >/proc/sys/vm/move_pages2_enabled
	json "any(.warnings[]; .id == \"seccomp\") == $shared" probe
}

names_a_filter() {
	echo 2 >/proc/sys/vm/move_pages2_enabled
	exits 3 'seccomp filter refuses move_pages' "$BIN/move-pages2-userspace-tests" filtered "$cli" probe
}

warns_of_numad() {
	json 'all(.warnings[]; .id != "numad")' probe
	printf numad >/proc/self/comm
	json 'any(.warnings[]; .id == "numad")' probe
}

# Each list selects the nodes that numactl selects.
like_numactl() {
	local list ours theirs
	for list; do
		ours=$("$cli" probe --json --nodes "$list" | jq -r '.nodes | join(" ")')
		theirs=$(numactl --interleave="$list" numactl --show | sed -n 's/^interleavemask: \(.*\) $/\1/p')
		echo "$list: '$ours' and '$theirs'"
		[ "$ours" = "$theirs" ]
	done
}

refused_like_numactl() {
	local list
	for list; do
		exits 2 "bad node list '$list'" "$cli" probe --nodes="$list"
		exits 1 '' numactl --interleave="$list" true
	done
}

# The kernel's own count of migrated pages covers those that tune reports.
really_moves() {
	local before after
	before=$(sed -n 's/^pgmigrate_success //p' /proc/vmstat)
	json '.nodes == [0, 1, 2, 3] and .recommended.batch == 64 and [.results[].mode] == [0, 2] and
		all(.move_pages, .results[]; .moved == 1024 and .stuck == 0 and .stall_ms != null)' tune "${brief[@]}"
	after=$(sed -n 's/^pgmigrate_success //p' /proc/vmstat)
	[ $((after - before)) -ge 3072 ]
}

# Each timed call moves every page, around four nodes. The kernel sees the flag.
trades_both_ways() {
	local tracing=/sys/kernel/tracing
	echo 1 >$tracing/events/move_pages2/enable
	exits 0 'BATCH=64 MOVE_PAGES2_EXCHANGE=1' "$cli" tune --size 1M --rounds 1 --modes 2 --batches 64 --flags exchange
	echo 0 >$tracing/events/move_pages2/enable
	[ "$(grep -c 'entries=256.* moved=256.* batch=64.* flags=EXCHANGE' $tracing/trace)" -eq 4 ]
	# The call before each of them finds one half on the node that the last trade sent it to.
	grep -q 'moved=128.* in_place=128.* batch=512' $tracing/trace
}

# Nothing runs on node 3. Its room can only grow, as the CPUs give frames back.
prints_room() {
	local before shown
	before=$("$cli" probe --json | jq '.room_bytes["3"] / 1048576 | floor')
	shown=$("$cli" probe | awk '$1 == 3 && $8 == "MiB" { print $7 }')
	json "$before <= $shown and $shown * 1048576 <= .room_bytes[\"3\"]" probe
}

masked_zoneinfo() {
	mount --bind /dev/null /proc/zoneinfo
	trap 'umount /proc/zoneinfo' EXIT
	json '.available and (has("room_bytes") | not)' probe
	exits 0 'Room is missing' "$cli" probe
}

confine() {
	echo +cpuset >/sys/fs/cgroup/cgroup.subtree_control
	mkdir -p /sys/fs/cgroup/cli
	echo "$1" >/sys/fs/cgroup/cli/cpuset.mems
	echo $$ >/sys/fs/cgroup/cli/cgroup.procs
}

tiered() {
	local huge=(tune --nodes "1,2" --size 4M --rounds 1 --modes 2 --batches 512 --readers 0)
	check "probe shows nodes, memory and distances" json '.available and .error == null and
		(.machine.topology.nodes | map(.cpus) == [[0], [1], [], []] and .[2].distances == [30, 30, 10, 60] and
		all(0 < .free_bytes and .free_bytes < .total_bytes and .total_bytes <= 256 * 1048576))' probe
	check "probe prints a table" exits 0 '  30  30  10  60' "$cli" probe
	counted "$BIN/move-pages2-userspace-tests" patched room
	check "probe prints each node's room" prints_room
	check "probe does without /proc/zoneinfo" masked_zoneinfo
	check "inverse lists mean what they mean to numactl" like_numactl '!2' '!0,2-3' '!+0-1'
	check "tune moves pages and recommends a pair" really_moves
	check "tune prints its advice" exits 0 'MOVE_PAGES2_BATCH=64' "$cli" tune "${brief[@]}"
	check "tune shows progress" exits 0 'timed 3 of 3' "$cli" tune "${brief[@]}"
	check "tune names a missing hugetlb pool" exits 6 'nr_hugepages' "$cli" "${huge[@]}" --pages hugetlb
	echo 8 >/proc/sys/vm/nr_hugepages
	for kind in thp hugetlb; do
		check "tune moves $kind pages" json '.results[0].moved == 2048' "${huge[@]}" --pages $kind
	done
	check "probe names the flags" json '.flags == ["shared", "populate", "live", "exchange", "ranges"]' probe
	for flags in shared populate live shared,populate,live exchange shared,live,exchange; do
		check "tune takes --flags $flags" json "(.flags | join(\",\")) == \"$flags\" and
			all(.move_pages, .results[]; .moved == 2048 and .stuck == 0)" "${huge[@]}" --flags $flags
	done
	check "tune names an unknown flag" exits 2 'a list of: shared, populate, live, exchange' "$cli" tune --flags all
	check "tune trades huge pages" json '.results[0] | .moved == 2048 and .stuck == 0' \
		"${huge[@]}" --pages hugetlb --flags exchange
	check "tune trades pages both ways in one call" trades_both_ways
	check "tune names flags that conflict" exits 2 'exchange and populate' "$cli" tune --flags populate,exchange
	check "tune trades only within a node's room" exits 6 'above its reserves' "$cli" tune --flags exchange --size 4G
	check "tune names pages that can't be shared" fails_in_json 2 usage tune --flags shared --pages thp
	check "tune names a node that is too small" exits 6 'node 0 needs 4.0 GiB' "$cli" tune --size 4G
	for limit in memory.max memory.high; do
		check "tune names $limit" exits 6 "$limit leaves" limited $limit "$cli" tune
	done
	check "tune runs at the edge of a limit" limited memory.max fits_what_it_accepts --flags shared
	check "tune tries equivalent batches once" json '[.results[].batch] == [64, 256] and
		.equivalent == [{batch: 4096, same_as: 256}]' tune "${brief[@]:0:4}" --modes 2 --batches 64,256,4096
	check "tune stays within the batch of LIVE" json '.recommended.batch == 512 and (.results | length) == 1' \
		tune --nodes 1,2 --size 4M --rounds 1 --modes 2 --batches 1024,65536 --flags live
	check "tune calls one round noise" exits 0 'every other setting and from move_pages (~) is within noise' \
		"$cli" tune "${brief[@]}"
	check "tune needs two nodes" fails_in_json 5 too_few_nodes tune --nodes 2
	check "warning of NUMA balancing" warns numa_balancing /proc/sys/kernel/numa_balancing 1
	check "warning of demotion" warns demotion /sys/kernel/mm/numa/demotion_enabled true
	check "warning of each size of THP" warns_of_each_thp_size
	check "warning of THP" warns thp_always $THP/enabled always
	check "warning of KSM" warns ksm /sys/kernel/mm/ksm/run 1
	check "warning of numad" warns_of_numad
	check "warning of the number shared with mseal" warns_of_mseal
	check "probe names a seccomp filter" names_a_filter
	echo 1 >/proc/sys/vm/move_pages2_enabled
	confine 1
	check "a narrow cpuset is named" exits 5 'the cpuset allows 1 of' "$cli" probe
	echo 0 >/proc/sys/vm/move_pages2_enabled
	check "probe names the sysctl" exits 4 'vm.move_pages2_enabled=1' "$cli" probe
	check "tune names the sysctl" fails_in_json 4 switched_off tune
}

sparse() {
	check "node lists mean what they mean to numactl" like_numactl \
		all 0 9,2,2 2-4 0-3 0,2-3,7-9 +1 +0-2 +0,3-4 '0, 2' 0x9 010
	check "lists that numactl refuses are refused" refused_like_numactl 1 10 0,1 +9 x 2- 2, -2 2.5
	# Not beside numactl, whose inverse loses the last node where the numbers have a gap.
	check "an inverse list keeps the last node" json '.nodes == [0, 9]' probe --nodes '!2-8'
	check "a list that leaves nothing is named" exits 2 'leaves no node' "$cli" probe --nodes '!all'
	check "a node without memory is named" exits 2 'node 1 has no memory' "$cli" tune --nodes 0-1
	check "a backward range is named" exits 2 'runs backwards' "$cli" tune --nodes 4-2
	check "tune skips a node without memory" json '.nodes == [0, 2] and .results[0].moved == 512' \
		tune --nodes 0-2 "${brief[@]}"
	confine 3,5-6
	check "node lists follow the cpuset" like_numactl all +1 +0-1 '!5' '!+0' 3-6
	check "a node outside the cpuset is named" exits 2 'node 4 is outside the cpuset' "$cli" tune --nodes 3,4
}

# where and move, whose tests are in tests/cli.
services() { counted "$BIN/move-pages2-cli-tests" "$@"; }
everything=(where move obstacles rate ending input output warnings no-idle full)

patched_services() {
	services patched "${everything[@]}"
	check "move names a seccomp filter" exits 9 'seccomp must allow move_pages' \
		"$BIN/move-pages2-userspace-tests" filtered "$cli" move $$ --to 2
	echo 0 >/proc/sys/vm/move_pages2_enabled
	check "move does without the call" moves_without_the_call
}

moves_without_the_call() {
	exits 0 "Linux's own move_pages: move_pages2 is switched off" "$cli" move $$ --to 3 --flags shared
	grep ' heap ' /proc/$$/numa_maps | grep ' N3='
}

switched_off() {
	echo 0 >/proc/sys/vm/move_pages2_enabled
	services off "$@"
}

single() { check "one node is named" exits 5 'the machine has 1' "$cli" tune; }

stock() {
	check "probe names a stock kernel" exits 3 'has no move_pages2' "$cli" probe
	check "probe still shows its nodes" exits 3 '  30  30  10  60' "$cli" probe
	check "probe still shows their room" exits 3 'Room is what' "$cli" probe
	check "probe names it in JSON" fails_in_json 3 no_call probe
	check "tune names a stock kernel" fails_in_json 3 no_call tune
	services stock "${everything[@]}"
}

host() {
	check "the unit tests pass" exits 0 'version_1_still_opens ... ok' \
		cargo test --release --locked --workspace --bin move-pages2
	check "so do those of the code that the tools share" exits 0 'up_to_their_mount ... ok' \
		cargo test --release --locked -p move-pages2-numa --lib
	check "help lists the exit codes" exits 0 '3  the kernel has no move_pages2' "$cli" --help
	check "mode 3 is refused" exits 2 'expected async' "$cli" tune --modes 3
	check "a huge batch is refused" exits 2 'up to 65536' "$cli" tune --batches 512,70000
	check "a bad size is refused" exits 2 'such as 64M' "$cli" tune --size lots
	check "no rounds are refused" exits 2 --rounds "$cli" tune --rounds 0
	TOPOLOGY=tiered in_guest tiered
	TOPOLOGY=tiered in_guest patched_services
	TOPOLOGY=sparse in_guest sparse
	TOPOLOGY=single in_guest single
}

on_stock() {
	TOPOLOGY=tiered IMAGE=$STOCK_IMAGE in_guest stock
	TOPOLOGY=tiered in_guest switched_off "${everything[@]}"
}

idle() {
	services patched idle
	switched_off idle
}

on_debug() { TOPOLOGY=tiered NODE_MB=512 IMAGE=$DEBUG_IMAGE in_guest idle; }

main "$@"
