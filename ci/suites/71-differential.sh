#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# move_pages2 against one move_pages call for each entry, on random address spaces, and against the
# rules of the reference where move_pages is no guide. Ranges against the arrays that they stand for.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

export NODE_MB=256 TOPOLOGY=tiered

compare() { ci/guest.sh "$(printf '%q ' "$BIN/move-pages2-differential" "$@")"; }

program=$(printf %q "$BIN/move-pages2-differential")

# compare_both SEED COMPARED RANGES: so many cases with arrays and with ranges, in one guest.
compare_both() {
	ci/guest.sh "$program --seed $1 --cases $2 && $program --family ranges --seed $1 --cases $3 --keep-going"
}

# follow_rules SEED AIMED FULL: so many cases of the two families, in one guest.
follow_rules() {
	ci/guest.sh "$program --family aimed --seed $1 --cases $2 --keep-going &&
		$program --family full --seed $1 --cases $3 --keep-going"
}

sabotage_is_caught() {
	ci/guest.sh "$program --sabotage misplace 2>&1 | grep 'locations differ' &&
		$program --sabotage untrue 2>&1 | grep 'untrue status' &&
		$program --sabotage recopy 2>&1 | grep 'too many copies' &&
		$program --family aimed --sabotage untrue 2>&1 | grep 'untrue status' &&
		$program --family aimed --sabotage recopy 2>&1 | grep 'too many copies' &&
		$program --family ranges --sabotage miscount 2>&1 | grep 'wrong counts'"
}

range_sabotage_is_caught() {
	ci/guest.sh "$program --family ranges --sabotage misplace 2>&1 | grep 'locations differ' &&
		$program --family ranges --sabotage scribble 2>&1 | grep 'holds Corrupt' &&
		$program --family ranges --sabotage skip 2>&1 | grep -E 'locations differ|wrong counts' &&
		$program --family ranges --sabotage overrun 2>&1 | grep 'past the limit'"
}

# trade SEED COMPARED AIMED RANGES: so many cases of the three families, between full nodes.
trade() {
	ci/guest.sh "$program --exchange --seed $1 --cases $2 --keep-going &&
		$program --exchange --family aimed --seed $1 --cases $3 --keep-going &&
		$program --exchange --family ranges --seed $1 --cases $4 --keep-going"
}

no_exchange_is_caught() {
	ci/guest.sh "$program --exchange --sabotage no-exchange 2>&1 | grep 'direct reclaims under EXCHANGE' &&
		$program --exchange --family aimed --sabotage no-exchange --cases 20 --keep-going >/tmp/log 2>&1
		grep -m1 'no trade' /tmp/log && grep -m1 'too many reclaims' /tmp/log"
}

if [ "${1:-}" = on_debug ]; then
	# KASAN's shadow takes 256 MiB of node 0.
	IMAGE=$DEBUG_IMAGE NODE_MB=512 check "differential: debug kernel" compare_both 2000 5 5
	IMAGE=$DEBUG_IMAGE NODE_MB=512 check "differential: the rules, on the debug kernel" follow_rules 2000 15 3
	IMAGE=$DEBUG_IMAGE NODE_MB=512 check "differential: trades, on the debug kernel" trade 2000 1 10 1
	# These three are on the test kernel, and too slow for its suite.
	check "differential: trades end as move_pages does with room, and follow the rules" trade 1000 50 200 10
	check "differential: a call that doesn't trade is caught" no_exchange_is_caught
	check "differential: ranges that misplace, overwrite or skip a page, or pass their limit, are caught" range_sabotage_is_caught
	exit "$failures"
fi

TOPOLOGY=sparse check "differential: ten nodes, one without memory" compare_both 1 15 8
check "differential: tiered nodes, every status and kind of memory, as arrays and as ranges" compare_both 1000 50 50
check "differential: ends of rounds, aliases, holes, passing references and a full node" follow_rules 1 200 50
check "differential: the end of a round in a tmpfs huge page that is mapped unaligned" compare --family aimed --seed 365 --cases 1
check "differential: trades between full nodes" compare --family aimed --exchange --cases 20 --keep-going
check "differential: a misplaced page, an untrue status, extra copies and a wrong count are caught" sabotage_is_caught
[ "$failures" -eq 0 ]
