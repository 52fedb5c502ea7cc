#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Installs what is missing for the jobs that the arguments name: see packages/table.txt.
# On a system that the table lacks, it installs nothing and lists what is missing.
# With --check first, it does that on any system.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/lib.sh"

install_packages() {
	local missing apt=(as_root env DEBIAN_FRONTEND=noninteractive apt-get) options=(-qq -o DPkg::Lock::Timeout=600 -o Acquire::Retries=5)
	mapfile -t missing < <(comm -23 <(query entries "$@" | sort) \
		<(dpkg-query -Wf '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p' | sort -u))
	[ ${#missing[@]} -gt 0 ] || return 0

	say "Installing with apt-get: ${missing[*]}"
	"${apt[@]}" update "${options[@]}"
	"${apt[@]}" install "${options[@]}" -o Dpkg::Use-Pty=0 -y --no-install-recommends "${missing[@]}"
}

# Prints a line if the tool $1, as the table spells it, is missing or too old.
report_tool() {
	local name=${1%>=*} need='' have
	[[ $1 != *'>='* ]] || need=${1#*>=}
	if [[ $name == *.h ]]; then
		cc -E -include "$name" -xc /dev/null &>/dev/null || echo "  the C header $name"
	elif ! command -v "$name" >/dev/null; then
		echo "  $name${need:+ $need or later}"
	elif [ -n "$need" ]; then
		have=$("$name" --version 2>&1 | grep -oE '[0-9]+(\.[0-9]+)+' | sed -n 1p || true)
		printf '%s\n' "$need" "$have" | sort -CV || echo "  $name $need or later (found ${have:-no version})"
	fi
}

check_tools() {
	local tool missing
	missing=$(query tools "$@" | while read -r tool; do report_tool "$tool"; done)
	[ -z "$missing" ] || die "set-up installs packages on Debian 12, Debian 13 and Ubuntu 24.04 only. This system lacks:
$missing
Install them and try again, or skip this check with SETUP=no (docs/building.md)"
}

[ "${1:-}" != --check ] || { check_tools "${@:2}" && exit; }
[ "${SETUP:-yes}" != no ] || exit 0
if [ -n "$(query distro)" ]; then install_packages "$@"; else check_tools "$@"; fi

# The kernels share most of their objects with earlier builds, and with other checkouts.
if [[ " $* " == *' kernel '* ]] && ccache=$(command -v ccache); then
	mkdir -p "$BUILD/tools/bin"
	for compiler in gcc clang-19; do
		[ -L "$BUILD/tools/bin/$compiler" ] || ! command -v $compiler >/dev/null ||
			ln -s "$ccache" "$BUILD/tools/bin/$compiler"
	done
fi
