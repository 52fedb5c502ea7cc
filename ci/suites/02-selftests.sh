#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The series' kselftest.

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

check "kselftest: move_pages2" ours
[ "$failures" -eq 0 ]
