# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# What every script here starts with.

set -euo pipefail

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export ROOT

say() { printf '==> %s\n' "$*" >&2; }

die() {
	printf 'error: %s\n' "$*" >&2
	exit 1
}

as_root() {
	if [ "$(id -u)" -ne 0 ]; then
		command -v sudo >/dev/null || die "that needs root, and there is no sudo: run this as root"
		set -- sudo "$@"
	fi
	"$@"
}

# Looks something up in the table of what each distro needs.
query() { "$ROOT/ci/packages/query.sh" "$@"; }

# Prints the version of the Linux tree $1, such as 6.8.
linux_version() {
	sed -nE '1,9s/^(VERSION|PATCHLEVEL) = //p' "$1/Makefile" | paste -sd.
}

# Prints the series in patches/ that is nearest to the Linux tree $1, and of two the later.
# A major version has 20 releases. A link counts as a version, and stands for its target.
series_for() {
	local series
	for series in "$ROOT"/patches/*/; do basename "$series"; done | sort -V |
		awk -F. -v tree="$(linux_version "$1")" 'BEGIN { split(tree, is) }
			{ far = (($1 - is[1]) * 20 + $2 - is[2]) ^ 2 }
			NR == 1 || far <= least { least = far; nearest = $0 }
			END { print nearest }' |
		(cd "$ROOT/patches" && xargs realpath --relative-to=.)
}

# For suites: runs a command as the test named $1, and shows its output only if it fails.
# Every step of a function counts, not just the last.
failures=0 check_prefix=
check() {
	local log status
	log=$(mktemp)
	set +e
	(
		set -e
		"${@:2}"
	) >"$log" 2>&1
	status=$?
	set -e
	if [ $status -eq 0 ]; then
		echo "ok $check_prefix$1"
	else
		sed 's/^/# /' "$log"
		echo "not ok $check_prefix$1"
		failures=$((failures + 1))
	fi
	rm "$log"
}

# Ends a suite that has nothing to test on this source, for the reason $1. It counts as no pass.
does_not_apply() {
	echo "# does not apply: $1"
	exit 0
}

# Succeeds if the command after $1 fails with a message that matches $1.
fails_with() {
	local output
	output=$("${@:2}" 2>&1) && { printf '%s\nbut it succeeded\n' "$output" && return 1; }
	echo "$output"
	grep -qE -- "$1" <<<"$output"
}

# Succeeds if the JSON on standard input passes the filter $1. Plain jq -e would accept no input.
satisfies() { jq -en "input | $1"; }

# Prints the kernel parameters for suites that count pages.
no_compaction() { sed -n 's/^[a-z]/sysctl.&/p' "$ROOT/tests/support/no-compaction.conf" | paste -sd' '; }
