#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs ci/suites/*.sh, or those whose names contain one of the arguments.
# The packaging suite is slow, and runs only when it is named.
# A suite prints "ok NAME" or "not ok NAME" for each test.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

cd "$ROOT"
logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT

run() {
	local log=$logs/${1##*/} errors=$logs/.errors-${1##*/} start=$SECONDS
	echo "==> $1"
	if ! { "$1" </dev/null 2>&1 >&3 3>&- | tee "$errors" >&2; } 3>&1 | tee "$log"; then
		grep -q '^not ok ' "$log" ||
			echo "not ok $1: $(grep -am1 '^error: ' "$errors" || echo it ended with an error)" | tee -a "$log"
	fi
	grep -qE '^((not )?ok |# does not apply: )' "$log" || echo "not ok $1: it ran no test" | tee -a "$log"
	echo "==> $1 took $((SECONDS - start)) s"
}

mapfile -t suites < <(printf '%s\n' ci/suites/*.sh |
	if [ $# -eq 0 ]; then grep -v packaging; else grep -F -f <(printf '%s\n' "$@"); fi)
[ ${#suites[@]} -gt 0 ] || die "no suite in ci/suites has that in its name: $*"

# The debug kernel's long suite keeps one CPU busy, so those before it run beside it.
# Those after it need both CPUs.
beside=$(printf '%s\n' "${suites[@]}" | grep contract-debug.sh || true)
[ -z "$beside" ] || run "$beside" >"$logs/.beside" 2>&1 &
for suite in "${suites[@]}"; do
	if [ "$suite" = "$beside" ]; then wait && cat "$logs/.beside"; else run "$suite"; fi
done

passed=$(cat "$logs"/* | grep -c '^ok ' || true)
failed=$(cat "$logs"/* | grep -c '^not ok ' || true)
grep -h '^not ok ' "$logs"/* || true
echo "$passed passed, $failed failed"
[ "$failed" -eq 0 ] && [ "$passed" -gt 0 ]
