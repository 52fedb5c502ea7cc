# shellcheck shell=bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# What the user-space suites share. A suite defines `host`, and ends with `main "$@"`.

# shellcheck source=ci/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../../ci/lib.sh"

suite=$(basename "$0" .sh)
suite=${suite#*-}
suite=${suite%-stock}
check_prefix="$suite: "
# The tests know their machines, whatever the caller has chosen for other guests.
unset TOPOLOGY NODE_MB

# exits CODE TEXT COMMAND...: the command exits with CODE, and prints TEXT on either stream.
exits() {
	local status=0 output
	output=$("${@:3}" 2>&1) || status=$?
	printf '%s\nexit code %s; expected %s and: %s\n' "$output" "$status" "$1" "$2"
	[[ $status -eq $1 && $output == *"$2"* ]]
}

# Runs a command that prints its own test lines.
counted() { "$@" || failures=1; }

# in_guest FUNCTION ARGUMENT...: runs a function of this suite in a guest.
in_guest() {
	TOPOLOGY=${TOPOLOGY:-tiered} NODE_MB=${NODE_MB:-256} APPEND="$(no_compaction) ${APPEND:-}" \
		counted "$ROOT/ci/guest.sh" "$(printf '%q ' env BIN="$BIN" BUILD="$BUILD" "$0" "$@")"
}

# $out is for what the host leaves for a guest, and $scratch for all else.
main() {
	out=$(realpath -m "$BUILD/$suite-suite")
	scratch=$(mktemp -d)
	trap 'rm -rf "$scratch"' EXIT
	if [ $# -eq 0 ]; then
		rm -rf "$out" && mkdir -p "$out"
		set -- host
	fi
	"$@"
	return $failures
}
