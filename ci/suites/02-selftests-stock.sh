#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The kernel's own selftest for mseal, beside a stock kernel.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

selftests=$WORK/linux/tools/testing/selftests
out=$BUILD/selftests
[ -e "$selftests/mm/mseal_test.c" ] || does_not_apply "this Linux has no mseal"
mkdir -p "$out"
ci/test/kernel-check.sh headers

# mseal_on IMAGE: the result lines. The test's own verdict doesn't matter, only the comparison.
mseal_on() { IMAGE=$1 ci/guest.sh "$out/mseal_test; true" >"$out/log" && grep -E '^(not )?ok' "$out/log"; }

mseal() {
	gcc -O1 -w -isystem "$WORK/test/usr/include" -I"$WORK/linux/tools/include" \
		-o "$out/mseal_test" "$selftests/mm/mseal_test.c" &&
		mseal_on "$STOCK_IMAGE" >"$out/stock.log" && mseal_on "$IMAGE" >"$out/patched.log" &&
		diff "$out/stock.log" "$out/patched.log" &&
		[ "$(grep -v SKIP "$out/patched.log" | grep -c '^ok')" -ge 50 ]
}

check "kselftest: mseal gives the same results as on a stock kernel" mseal
[ "$failures" -eq 0 ]
