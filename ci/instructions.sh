#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Counts the instructions of both calls, on the shapes given or on all of them.
#
#   IMAGE=bzImage ci/instructions.sh [SHAPE...]
#
# BIN    the directory of move-pages2-bench (target/release)
# PAGES  the size of a run (2048; for thp_shuffled, thp_placed and the trade shapes 8192)
# RUNS   runs of each call, of which the median counts (3)
#
# Each shape has a boot of its own: what earlier ones leave behind can add up to a third.
# The guest's clock skips a sleep, so each nanosecond of one counts as an instruction.

# shellcheck source=ci/lib.sh
. "$(dirname "$(realpath "$0")")/lib.sh"

: "${BIN:=$ROOT/target/release}" "${PAGES:=}" "${RUNS:=3}"

usual=(bulk shuffled call512 call64 call8 call1 two_targets half_placed btree_paths
	thp hugetlb thp64k shared shared64 shared_by4 untouched)
hard=(vmas vmas_by4 thp_shuffled thp_placed thp_partial thp16k_shuffled swap_cache clean_file piped
	full full_thp64k full_thp full_hugetlb full_untouched)
trades=(trade trade_pairs trade64 trade_shared trade_thp trade_thp_heads trade_thp64k trade_hugetlb)
ranges=(range range_other range_all range_singles range_shuffled range_dry range_sparse range_islands range_thp range_hugetlb)
all=("${usual[@]}" "${hard[@]}" "${trades[@]}" "${ranges[@]}")

# Prints the size of a run of the shape $1. Shuffling is no hard case among four huge pages.
pages() {
	case $1 in
	thp_shuffled | thp_placed | trade*) echo "${PAGES:-8192}" ;;
	*) echo "${PAGES:-2048}" ;;
	esac
}

# Prints the commands that prepare the guest for the shape $1.
set_up() {
	local sizes=/sys/kernel/mm/transparent_hugepage/hugepages
	local pool=/sys/devices/system/node/node0/hugepages/hugepages-2048kB
	echo "echo madvise >$sizes-64kB/enabled"
	case $1 in
	full_hugetlb) echo "echo $(($(pages "$1") / 512)) >$pool/nr_hugepages" ;;
	*) echo "echo 64 >/proc/sys/vm/nr_hugepages" ;;
	esac
	case $1 in
	thp16k_shuffled) echo "echo madvise >$sizes-16kB/enabled" ;;
	swap_cache) echo "mkswap -q /dev/vda; swapon /dev/vda" ;;
	clean_file) echo "mkfs.ext4 -q -O ^has_journal -E nodiscard /dev/vda; mount -o noinit_itable /dev/vda /mnt" ;;
	esac
}

# Prints the commands that measure the shape $1.
measure() {
	local call command=repeat calls=(move_pages move_pages2)
	case $1 in
	range*) command=repeat-ranges calls=(linux ranges) ;;
	bulk | call64 | call8 | call1 | two_targets | thp | hugetlb | thp64k | shared) calls+=(exchange) ;;
	trade*) calls+=(exchange exchange_full) ;;
	esac
	case $1 in
	bulk | thp) calls+=(live no_copy) ;;
	shuffled | hugetlb) calls+=(live) ;;
	esac
	[[ " ${hard[*]} " != *" $1 "* ]] || calls+=("move_pages2 --mode sync")
	for call in "${calls[@]}"; do
		printf '%q %s %s %s --pages %s --times %s --dir /mnt\n' \
			"$BIN/move-pages2-bench" "$command" "$1" "$call" "$(pages "$1")" "$RUNS"
	done
}

[[ $PAGES =~ ^([1-9][0-9]*)?$ ]] || die "PAGES is '$PAGES', not a positive number"
[[ $RUNS =~ ^[1-9][0-9]*$ ]] || die "RUNS is '$RUNS', not a positive number"
[ -x "$BIN/move-pages2-bench" ] || die "no move-pages2-bench in '$BIN': run make tools"
[ $# -gt 0 ] || set -- "${all[@]}"
for shape; do
	printf '%s\n' "${all[@]}" | grep -xF -- "$shape" >/dev/null ||
		die "no shape '$shape'; choose from: ${all[*]}"
done

for shape; do
	append=${APPEND:-} node_mb=${NODE_MB:-}
	[[ $shape != full* && $shape != trade* ]] || append+=" $(no_compaction)"
	# Small nodes fill quickly.
	[[ $shape != trade* ]] || : "${node_mb:=384}"
	APPEND=$append NODE_MB=$node_mb ICOUNT=1 "$ROOT/ci/guest.sh" "$(echo 'set -e' && set_up "$shape" && measure "$shape")"
done
