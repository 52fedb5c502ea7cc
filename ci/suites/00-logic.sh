#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The parts of the call's loop that need no pages, on the host: tests/logic/.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

cd "$ROOT"
# Not a release build, so that arithmetic is checked for overflow.
tests=(cargo test --locked -p move-pages2-logic --test logic)
"${tests[@]}" --quiet --no-run

# The limit ends a loop that a fault has made endless.
status=0
output=$(timeout 300 "${tests[@]}" -- --color=never 2>&1) || status=$?
[ $status -eq 0 ] || printf '%s\n' "$output" | sed 's/^/# /'
sed -n -e 's/^test cases::\(.*\) \.\.\. ok$/ok logic: \1/p' \
	-e 's/^test cases::\(.*\) \.\.\. FAILED$/not ok logic: \1/p' <<<"$output"
exit $status
