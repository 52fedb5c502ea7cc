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
	"$bench" "${@:2}" --pages 512 --json "$json" >"$out/table" &&
		satisfies ".results[].rows | $1" <"$json" && "$bench" show "$json" | diff - "$out/table"
}

patched() {
	check "bench: demo" "$bench" demo
	check "bench: hugetlb and 64 KiB pages are left out until they are set up" stores \
		'length == 14 and all(.shape != "hugetlb" and .shape != "thp64k")' shapes --pairs 1 --no-limit
	check "bench: asked for, it names the pool" fails_with nr_hugepages "$bench" shapes --shapes hugetlb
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
	check "bench: threads" stores '[.[] | .pairs, .copy | .[][]] | length == 8 and all(.placed == 512)' \
		threads --pairs 1 --mode sync
	check "bench: stalls" stores 'length == 3 and any(.stall_nanoseconds != [])' stalls --runs 20 --batches 64,512
	check "bench: readers" stores 'length == 3 and all(.[] | .move_pages[], .live[]; .mover.placed == 512 and .reader.reads > 0)
		and any(.[].move_pages[]; .reader.sleeps > 0)' readers --runs 5 --mode sync
	check "bench: mode 3 alone zeroes" stores \
		'length == 2 and all(.pairs | .reference[0].zeroed == 0 and .subject[0].zeroed == 512)' no-copy --pairs 1
	check "bench: repeat" "$bench" repeat call64 move_pages2 --pages 512
	check "bench: counting locks names its kernel option" fails_with CONFIG_LOCK_STAT "$bench" repeat bulk move_pages --locks
	check "bench: baseline on the patched kernel" "$bench" baseline --runs 1 --pages 512 --json "$out/patched.json"
	check "bench: an unknown node is refused" fails_with "9 is not one of" "$bench" shapes --nodes 0,9
	check "bench: an unwritable result is refused" fails_with "cannot write" "$bench" shapes --json "$out/none/x.json"
}

stock() {
	check "bench: baseline on the stock kernel" "$bench" baseline --runs 1 --pages 512 --json "$out/stock.json"
	check "bench: the stock kernel is named" fails_with "has no move_pages2" "$bench" shapes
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
	;;
esac
[ "$failures" -eq 0 ]
