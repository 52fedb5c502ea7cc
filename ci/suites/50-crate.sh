#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# The crate on real pages: with the call, with it switched off, and on a stock kernel.

# shellcheck source=tests/userspace/suite.sh
. "$(dirname "$0")/../../tests/userspace/suite.sh"

tests=$BIN/move-pages2-userspace-tests
tiering=$BIN/examples/tiering

groups() {
	counted "$tests" "$1" crate
	counted "$tests" "$1" flags
	counted "$tests" "$1" ranges
	counted "$tests" "$1" processes
	counted "$tests" "$1" exchange
	counted "$tests" "$1" folios
	counted "$tests" "$1" seccomp
	counted "$tests" "$1" no-copy
}

builds_without_std() {
	cargo build --release --locked --manifest-path "$ROOT/tests/userspace/no-std/Cargo.toml" --target-dir "$out"
}

# shown LANGUAGE: the manual's block of that kind, on the page about tiering.
shown() { sed -n "/^\`\`\`$1\$/,/^\`\`\`\$/p" "$ROOT/docs/tiering.md" | sed '1d; $d'; }

builds_the_example() {
	diff <(shown rust) "$ROOT/rust-syscall/examples/tiering.rs"
	cargo build --release --locked -p move-pages2 --example tiering --target-dir "$(dirname "$BIN")"
}

prints_what_the_page_shows() { "$tiering" 2 3 | diff - <(shown console | sed 1d); }

# The pool leaves the node less room than the budget. No page that is demoted leaves a gap.
trades_on_a_full_node() {
	local pool=/sys/devices/system/node/node2/hugepages/hugepages-2048kB/nr_hugepages
	"$BIN/move-pages2" probe --json | jq '.room_bytes["2"] / 2097152 - 3 | floor' >$pool
	"$tiering" 2 3 | tee "$scratch/epochs"
	echo 0 >$pool
	awk '$1 < $3 || $1 < 1024 || !$5 || (NR > 1 && $3 < 1024) { bad = 1 } END { exit bad || NR != 3 }' "$scratch/epochs"
}

patched() {
	local no_std=$out/release/move-pages2-no-std
	# First, while the CPUs' own lists hold none of the node's frames: those add to its room.
	check "the tiering example trades on a full node" trades_on_a_full_node
	check "the tiering example prints what the manual shows" prints_what_the_page_shows
	groups patched
	counted "$tests" patched full-nodes
	check "a no_std program moves a page" exits 0 'on node 3, with Flags(shared,populate,live)' "$no_std"
	echo 0 >/proc/sys/vm/move_pages2_enabled
	check "a no_std program sees the call switched off" exits 1 'no move_pages2, and Flags(none)' "$no_std"
	check "the tiering example names a missing call" exits 1 Unsupported "$tiering" 2 3
	groups off
	counted "$tests" off other-kernels
}

gigantic() {
	counted "$tests" patched gigantic
	counted "$tests" patched gigantic-ranges
}

stock() {
	groups stock
	counted "$tests" stock without-scan
}

with_gigantic_pages() { NODE_MB=2048 APPEND='hugepagesz=1G hugepages=2:1,3:1' in_guest "$@"; }

host() {
	check "a no_std program builds, with no allocator" builds_without_std
	check "the manual shows the tiering example, and it builds" builds_the_example
	in_guest patched
	with_gigantic_pages gigantic
}

on_stock() {
	IMAGE=$STOCK_IMAGE in_guest stock
	IMAGE=$STOCK_IMAGE with_gigantic_pages "$tests" stock gigantic-ranges
}

main "$@"
