#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# The crate on real pages: with the call, with it switched off, and on a stock kernel.

# shellcheck source=tests/userspace/suite.sh
. "$(dirname "$0")/../../tests/userspace/suite.sh"

tests=$BIN/move-pages2-userspace-tests

groups() {
	counted "$tests" "$1" crate
	counted "$tests" "$1" flags
	counted "$tests" "$1" folios
	counted "$tests" "$1" seccomp
	counted "$tests" "$1" no-copy
}

builds_without_std() {
	cargo build --release --locked --manifest-path "$ROOT/tests/userspace/no-std/Cargo.toml" --target-dir "$out"
}

patched() {
	local no_std=$out/release/move-pages2-no-std
	groups patched
	check "a no_std program moves a page" exits 0 'on node 3, with Flags(shared,populate,live)' "$no_std"
	echo 0 >/proc/sys/vm/move_pages2_enabled
	check "a no_std program sees the call switched off" exits 1 'no move_pages2, and Flags(none)' "$no_std"
	groups off
	counted "$tests" off other-kernels
}

gigantic() { counted "$tests" patched gigantic; }

host() {
	check "a no_std program builds, with no allocator" builds_without_std
	in_guest patched
	NODE_MB=2048 APPEND='hugepagesz=1G hugepages=2:1,3:1' in_guest gigantic
}

on_stock() { IMAGE=$STOCK_IMAGE in_guest groups stock; }

main "$@"
