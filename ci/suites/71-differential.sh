#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# move_pages2 against one move_pages call for each entry, on random address spaces.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

export NODE_MB=256 TOPOLOGY=tiered

compare() { ci/guest.sh "$(printf '%q ' "$BIN/move-pages2-differential" "$@")"; }

sabotage_is_caught() {
	local program
	program=$(printf %q "$BIN/move-pages2-differential")
	ci/guest.sh "$program --sabotage misplace 2>&1 | grep 'locations differ' &&
		$program --sabotage untrue 2>&1 | grep 'untrue status' &&
		$program --sabotage recopy 2>&1 | grep 'too many copies'"
}

if [ "${1:-}" = on_debug ]; then
	# KASAN's shadow takes 256 MiB of node 0.
	IMAGE=$DEBUG_IMAGE NODE_MB=512 check "differential: debug kernel" compare --seed 2000 --cases 8
	exit "$failures"
fi

TOPOLOGY=sparse check "differential: ten nodes, one without memory" compare --cases 40
check "differential: tiered nodes, every status and kind of memory" compare --seed 1000 --cases 50
check "differential: a misplaced page, an untrue status and extra copies are caught" sabotage_is_caught
[ "$failures" -eq 0 ]
