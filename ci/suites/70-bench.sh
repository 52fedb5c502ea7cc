#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs a little of each benchmark and checks its counts, never its speed.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

bench=$BIN/move-pages2-bench
out=$BUILD/bench-suite
APPEND=$(no_compaction)
export APPEND

# stores FILTER SUBCOMMAND ARGUMENT...: the result passes the jq filter, and can be shown again.
stores() {
	local json=$out/$2.json
	"$bench" "${@:2}" --pages "${pages:-512}" --json "$json" >"$out/table" &&
		satisfies ".results[].rows | $1" <"$json" && "$bench" show "$json" | diff - "$out/table"
}

unit_tests() {
	cargo test --release --locked --workspace --bin move-pages2-bench | tee "$out/unit"
	grep '^test result: ok. [1-9]' "$out/unit"
}

# Shootdowns are missing, and not 0, where a container masks their file.
masked() {
	mount --bind /dev/null /proc/interrupts
	trap 'umount /proc/interrupts' EXIT
	stores '[.[].pairs[][] | [.placed, .shootdowns]] == [[512, null], [512, null]]' shapes --pairs 1 --mode sync --shapes bulk
	grep 'Shootdowns are missing' "$out/table"
	grep -E '^bulk .* -$' "$out/table"
}

# places SHAPE UNIT PAGES ARGUMENT...: a run places so many pages, and is counted by that unit.
places() {
	"$bench" repeat "$1" move_pages2 --times 1 --pages 512 --mode sync "${@:4}" | tee "$out/line"
	grep -E " [1-9][0-9]* ns $2 .* $3 pages placed" "$out/line"
}

lacks() { fails_with "$2" "$bench" repeat "$1" move_pages --pages 512 "${@:3}"; }

in_swap_cache() {
	mkswap /dev/vda 16384
	swapon /dev/vda
	trap 'swapoff /dev/vda' EXIT
	places swap_cache 'a page' 512
	lacks full swapoff
}

on_ext4() {
	mkfs.ext4 -qF -O ^has_journal -E nodiscard /dev/vda 16M
	mount /dev/vda /mnt
	trap 'umount /mnt' EXIT
	places clean_file 'a page' 512 --dir /mnt
	[ "$(ls -A /mnt)" = lost+found ]
}

in_a_small_cgroup() {
	local groups=/sys/fs/cgroup
	echo +memory >$groups/cgroup.subtree_control
	mkdir $groups/bench
	echo 64M >$groups/bench/memory.max
	echo $BASHPID >$groups/bench/cgroup.procs
	lacks full memory.max
}

# This runs on small nodes, which fill quickly. Linux switches THP off below 512 MiB in all.
hard() {
	local sizes=/sys/kernel/mm/transparent_hugepage/hugepages
	check "bench: 16 KiB pages name their setting" lacks thp16k_shuffled hugepages-16kB/enabled
	check "bench: the swap cache asks for swap" lacks swap_cache swapon
	check "bench: a file asks for a directory" lacks clean_file 'with --dir'
	check "bench: a tmpfs is no disk" lacks clean_file 'on a tmpfs' --dir /dev/shm
	check "bench: a trade on full nodes asks for a third" fails_with 'third node' "$bench" exchange
	echo 8 >/proc/sys/vm/nr_hugepages
	check "bench: a target with a pool is not full" lacks full_hugetlb "target's pool"
	echo 0 >/sys/devices/system/node/node1/hugepages/hugepages-2048kB/nr_hugepages
	echo madvise | tee $sizes-{16,64}kB/enabled >/dev/null
	check "bench: every 16th page of many VMAs" places vmas 'a page' 32
	check "bench: the same with four mappers" places vmas_by4 'a page' 32
	check "bench: shuffled huge pages" places thp_shuffled 'a page' 512
	check "bench: shuffled 16 KiB pages" places thp16k_shuffled 'a page' 512
	check "bench: a huge page with a hole" places thp_partial 'a page' 511
	check "bench: pages in place count as entries" places thp_placed 'an entry' 0
	check "bench: pages in pipes stay" places piped 'an entry' 0
	check "bench: the swap cache, and no full node with swap" in_swap_cache
	check "bench: a clean file, which leaves nothing behind" on_ext4
	check "bench: a cgroup that is smaller than the node is named" in_a_small_cgroup
	check "bench: a full target refuses pages" stores \
		'length == 5 and all(.copy == null and all(.pairs[][]; .missed >= 256 and .entries == 512))' \
		shapes --pairs 1 --shapes full,full_thp64k,full_thp,full_hugetlb,full_untouched
	check "bench: filling a node kills nobody" grep -x 'oom_kill 0' /proc/vmstat
}

patched() {
	check "bench: demo" "$bench" demo
	check "bench: hugetlb and 64 KiB pages are left out until they are set up" stores \
		'length == 14 and all(.shape != "hugetlb" and .shape != "thp64k")' shapes --pairs 1 --no-limit
	check "bench: asked for, it names the pool" fails_with nr_hugepages "$bench" shapes --shapes hugetlb
	check "bench: so does a range of hugetlb pages" fails_with nr_hugepages "$bench" ranges --shapes range_hugetlb
	echo 16 >/proc/sys/vm/nr_hugepages
	echo madvise >/sys/kernel/mm/transparent_hugepage/hugepages-64kB/enabled
	# One run may see no shootdown: a CPU that is in a kernel thread just then is spared it.
	check "bench: all shapes count only the pages that had to move" stores \
		'length == 16 and all(.copy.pages_per_second > 0 and
			(.shape == "untouched" or all(.pairs[]; any(.shootdowns > 0))) and
			([.pairs[][].placed] | unique) == if .shape == "half_placed" then [256] else [512] end)' \
		shapes --pairs 3 --mode sync
	check "bench: two nodes are enough" stores '[.[].pairs[][].placed] == [512, 512]' \
		shapes --pairs 1 --mode sync --nodes 3,1 --shapes two_targets
	check "bench: masked interrupts" masked
	check "bench: threads" stores '[.[] | .pairs, .copy | .[][]] | length == 8 and all(.placed == 512)' \
		threads --pairs 1 --mode sync
	check "bench: stalls" stores 'length == 3 and any(.stall_nanoseconds != [])' stalls --runs 20 --batches 64,512
	check "bench: readers" stores 'length == 3 and all(.[] | .move_pages[], .live[]; .mover.placed == 512 and .reader.reads > 0)
		and any(.[].move_pages[]; .reader.sleeps > 0)' readers --runs 5 --mode sync
	check "bench: mode 3 alone zeroes" stores \
		'length == 2 and all(.pairs | .reference[0].zeroed == 0 and .subject[0].zeroed == 512)' no-copy --pairs 1
	check "bench: repeat" "$bench" repeat call64 move_pages2 --pages 512
	# The program itself has hundreds of pages, which migrate_pages must not find.
	check "bench: ranges and Linux's calls move the same pages" stores \
		'length == 10 and all(if .shape == "range_dry" then all(.pairs[][]; .placed == 0 and .entries == 512)
			else all(.pairs[][]; .placed == 512 and .effects.copied < 528) end)' ranges --pairs 1 --mode sync
	check "bench: repeat a range" "$bench" repeat-ranges range_other ranges --pages 512 --times 1
	check "bench: counting locks names its kernel option" fails_with CONFIG_LOCK_STAT "$bench" repeat bulk move_pages --locks
	check "bench: baseline on the patched kernel" "$bench" baseline --runs 1 --pages 512 --json "$out/patched.json"
	check "bench: an unknown node is refused" fails_with "9 is not one of" "$bench" shapes --nodes 0,9
	check "bench: an unwritable result is refused" fails_with "cannot write" "$bench" shapes --json "$out/none/x.json"
}

exchange() {
	check "bench: a hugetlb trade names the pool" fails_with nr_hugepages "$bench" exchange --shapes trade_hugetlb
	check "bench: half a huge page can't trade" fails_with 'multiple of 1024' "$bench" exchange --shapes trade_thp --pages 512
	check "bench: only a trade runs between full nodes" fails_with 'both ways' "$bench" repeat bulk exchange_full
	echo 16 >/proc/sys/vm/nr_hugepages
	# A page that waits on the third node is copied twice, which shows that the other two were full.
	pages=2048 check "bench: every page trades, with no reclaim, swap or split" stores \
		'length == 5 and all(.pairs | .reference[0].effects.copied == 2048 and .subject[0].effects.copied > 2048 and
			all(.[][]; [.placed, .missed, (.effects | .reclaims, .evicted, .swapped, .split)] == [2048, 0, 0, 0, 0, 0]))' \
		exchange --pairs 1 --mode sync --shapes trade,trade64,trade_shared,trade_thp,trade_hugetlb
}

stock() {
	check "bench: baseline on the stock kernel" "$bench" baseline --runs 1 --pages 512 --json "$out/stock.json"
	check "bench: the stock kernel is named" fails_with "has no move_pages2" "$bench" shapes
	check "bench: ranges name it too" fails_with "has no move_pages2" "$bench" repeat-ranges range ranges
	check "bench: boots are compared" "$bench" compare "$out/stock.json" "$out/patched.json"
	check "bench: one boot is no comparison" fails_with "0 from a patched" "$bench" compare "$out/stock.json"
}

lock_counts() {
	IMAGE=$DEBUG_IMAGE TOPOLOGY=tiered ci/guest.sh "$(printf %q "$bench") repeat bulk move_pages --locks --pages 512" |
		tee "$out/locks"
	grep -E '^ +[1-9]\.[0-9]+  .*lru_lock' "$out/locks"
}

inside="$(printf 'BIN=%q BUILD=%q %q' "$BIN" "$BUILD" "$0")"
mkdir -p "$out"
case ${1:-} in
patched) patched ;;
hard) hard ;;
exchange) exchange ;;
stock) stock ;;
on_stock)
	rm -f "$out"/{patched,stock}.json
	TOPOLOGY=tiered ci/guest.sh "$(printf '%q ' "$bench" baseline --runs 1 --pages 512 --json "$out/patched.json")"
	TOPOLOGY=tiered IMAGE=$STOCK_IMAGE ci/guest.sh "$inside stock" || failures=1
	;;
on_debug) check "bench: move_pages takes the LRU lock for each page" lock_counts ;;
*)
	rm -rf "$out" && mkdir -p "$out"
	TOPOLOGY=tiered ci/guest.sh "$inside patched" || failures=1
	TOPOLOGY=sockets NODE_MB=320 ci/guest.sh "$inside hard" || failures=1
	TOPOLOGY=tiered NODE_MB=192 ci/guest.sh "$inside exchange" || failures=1
	check "bench: instructions name the shapes" fails_with "no shape 'none'.* bulk " ci/instructions.sh none
	check "bench: the unit tests pass" unit_tests
	;;
esac
[ "$failures" -eq 0 ]
