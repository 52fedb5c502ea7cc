#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The series' kselftest, and the kernel's own one for mseal beside a stock kernel.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

selftests=$WORK/linux/tools/testing/selftests
out=$BUILD/selftests
mkdir -p "$out"
ci/test/kernel-check.sh headers

ours() {
	env -u MAKEFLAGS make -s -C "$selftests/move_pages2" OUTPUT="$out" \
		KHDR_INCLUDES="-isystem $WORK/test/usr/include" USERCFLAGS=-Werror &&
		ci/guest.sh "$out/move_pages2_test" | tee "$out/ours.log" &&
		grep -E 'pass:[1-9][0-9]* fail:0 xfail:0 xpass:0 skip:0 error:0' "$out/ours.log"
}

# mseal_on IMAGE: the result lines. The test's own verdict doesn't matter, only the comparison.
mseal_on() { IMAGE=$1 ci/guest.sh "$out/mseal_test; true" >"$out/log" && grep -E '^(not )?ok' "$out/log"; }

mseal() {
	gcc -O1 -w -isystem "$WORK/test/usr/include" -I"$WORK/linux/tools/include" \
		-o "$out/mseal_test" "$selftests/mm/mseal_test.c" &&
		mseal_on "$STOCK_IMAGE" >"$out/stock.log" && mseal_on "$IMAGE" >"$out/patched.log" &&
		diff "$out/stock.log" "$out/patched.log" &&
		[ "$(grep -v SKIP "$out/patched.log" | grep -c '^ok')" -ge 50 ]
}

check "kselftest: move_pages2" ours
if [ -e "$selftests/mm/mseal_test.c" ]; then
	check "kselftest: mseal gives the same results as on a stock kernel" mseal
fi
[ "$failures" -eq 0 ]
