#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# The preload library, under a program that is linked against the system's libnuma.

# shellcheck source=tests/userspace/suite.sh
. "$(dirname "$0")/../../tests/userspace/suite.sh"

tests=$BIN/move-pages2-userspace-tests

preloaded() { env LD_PRELOAD="$(realpath "$BIN/libmove_pages2_preload.so")" "$@"; }

# sets 'MODE BATCH' VARIABLE=VALUE...: the kernel is given these numbers.
sets() { preloaded EXPECT="$1" "${@:2}" "$tests" patched settings; }

# refuses VARIABLE VALUE: the library says so, and the real function moves the page.
refuses() { exits 0 "$1 is '$2': expected" preloaded "$1=$2" "$tests" off settings; }

patched() {
	counted preloaded "$tests" patched preload
	counted preloaded "$tests" patched mbind
	counted preloaded MOVE_PAGES2_LIVE=1 "$tests" patched mbind
	for mode in async sync-light; do
		counted preloaded MOVE_PAGES2_MODE=$mode "$tests" patched $mode
	done
	check "without the library nothing is redirected" "$tests" off settings
	check "the defaults are sync and 512" sets '2 512'
	check "empty variables mean the defaults" sets '2 512' MOVE_PAGES2_MODE= MOVE_PAGES2_BATCH=
	check "a mode by number" sets '0 64' MOVE_PAGES2_MODE=0 MOVE_PAGES2_BATCH=64
	check "a mode by name" sets '1 512' MOVE_PAGES2_MODE=' SYNC_LIGHT'
	check "a huge batch acts as the largest" sets '2 65536' MOVE_PAGES2_BATCH=99999999999
	check "LIVE can be set" sets '1025 512' MOVE_PAGES2_MODE=1 MOVE_PAGES2_LIVE=1
	check "LIVE can be unset" sets '2 512' MOVE_PAGES2_LIVE=0
	check "a word for LIVE is refused" refuses MOVE_PAGES2_LIVE maybe
	check "mode 3 is refused" refuses MOVE_PAGES2_MODE 3
	check "an unknown mode is refused" refuses MOVE_PAGES2_MODE fast
	check "a negative batch is refused" refuses MOVE_PAGES2_BATCH -1
	check "the gain can be measured" exits 0 mbind_thp preloaded "$BIN/move-pages2-preload-gain" 16 1
	echo 0 >/proc/sys/vm/move_pages2_enabled
	counted preloaded "$tests" off preload
	counted preloaded "$tests" off mbind
}

stock() {
	counted preloaded "$tests" stock preload
	counted preloaded "$tests" stock mbind
}

host() {
	in_guest patched
}

on_stock() { IMAGE=$STOCK_IMAGE in_guest stock; }

main "$@"
