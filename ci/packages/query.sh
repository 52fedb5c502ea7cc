#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Reads table.txt.
#
#   query.sh distro          this system's codename, if the table has a column for it
#   query.sh entries JOB...  what that column holds for these jobs
#   query.sh tools JOB...    the tools to look for on any other system

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

table=$ROOT/ci/packages/table.txt
distro=$(sed -n 's/^VERSION_CODENAME=//p' "${OS_RELEASE:-/etc/os-release}" 2>/dev/null | tr -d '"' || true)
column=$(awk -v distro="$distro" '/^# for +tool / { for (i = 4; i <= NF; i++) if ($i == distro) print i - 1 }' "$table")

# cells COLUMN JOB...
cells() {
	awk -v column="$1" -v jobs=" ${*:2} " 'NF && index(jobs, " " $1 " ") {
		for (i = column; $i == "\""; i--);
		if ($i != "-") print $i
	}' "$table" | tr , '\n' | awk '!seen[$0]++'
}

case ${1:-} in
distro) [ -z "$column" ] || echo "$distro" ;;
entries) [ -z "$column" ] || cells "$column" "${@:2}" ;;
tools) cells 2 "${@:2}" ;;
*) die "expected distro, entries or tools, not '${1:-}'" ;;
esac
