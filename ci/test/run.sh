#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs suites of ci/suites/.
#
#   run.sh [--list]          those that need the test kernel alone
#   run.sh [--list] WORD...  those with one of the words in their names
#
# A name ends in -debug, -stock or -generic if the suite needs that kernel too.
# A suite prints "ok NAME" or "not ok NAME" for each test.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

cd "$ROOT"
list=
[ "${1:-}" != --list ] || { list=yes && shift; }
mapfile -t suites < <(printf '%s\n' ci/suites/*.sh | LC_ALL=C sort |
	if [ $# -eq 0 ]; then grep -vE -e '-(debug|stock|generic|packaging|postgresql|redis)\.sh'; else grep -F -f <(printf '%s\n' "$@"); fi)
[ -z "$list" ] || exec echo "${suites[@]}"
[ ${#suites[@]} -gt 0 ] || die "no suite in ci/suites has that in its name: $*"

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

# The contract's long suites keep one CPU busy, so the others below number 70 run beside them.
# Those from 70 on need both CPUs.
long=() short=() alone=()
for suite in "${suites[@]}"; do
	case ${suite##*/} in
	*-contract.sh | *-contract-debug.sh | *-contract-generic.sh) long+=("$suite") ;;
	[0-6]*) short+=("$suite") ;;
	*) alone+=("$suite") ;;
	esac
done
run_each() { for suite; do run "$suite"; done; }
if [ ${#short[@]} -gt 0 ]; then
	run_each "${long[@]}" >"$logs/.beside" 2>&1 &
	run_each "${short[@]}"
	wait && cat "$logs/.beside"
else
	run_each "${long[@]}"
fi
run_each "${alone[@]}"

passed=$(cat "$logs"/* | grep -c '^ok ' || true)
failed=$(cat "$logs"/* | grep -c '^not ok ' || true)
grep -h '^not ok ' "$logs"/* || true
echo "$passed passed, $failed failed"
[ "$failed" -eq 0 ] && [ "$passed" -gt 0 ]
