#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# LINUX= with trees, tarballs and URLs, on cut-down copies of the real source.
# Also the other inputs of a build: configs.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT

# tree NAME VERSION: just the files that the series touches, calling itself that version.
tree() {
	cp -r "$WORK/pristine" "$dir/$1"
	find "$dir/$1" -empty -delete
	(cd "$WORK/linux" && cp --parents Kbuild scripts/min-tool-version.sh "$dir/$1")
	printf 'VERSION = %s\nPATCHLEVEL = %s\n' "${2%.*}" "${2#*.}" >"$dir/$1/Makefile"
}
version=$(series_for "$WORK/linux")
tree good "$version"
tree next "${version%.*}.$((${version#*.} + 1))"
tree nameless none
tree broken "$version" && echo '/* rewritten */' >"$dir/broken/mm/migrate.c"
tree pinned 6.8 && printf '#!/bin/sh\necho 1.74.1\n' >"$dir/pinned/scripts/min-tool-version.sh"
tar -C "$dir" -czf "$dir/good.tar.gz" good
head -c 20000 "$dir/good.tar.gz" >"$dir/cut.tar.gz"
sum=$(sha256sum <"$dir/good.tar.gz" | cut -d' ' -f1)

# patched SOURCE [SHA256]
patched() {
	rm -rf "$dir/work"
	(export WORK=$dir/work LINUX=$1 SHA256=${2:-} && ci/kernel/source.sh && ci/kernel/apply.sh) &&
		diff -r linux-6.8.0/mm/move_pages2 "$dir/work/linux/mm/move_pages2"
}

tree_is_untouched() {
	cp -a "$dir/good" "$dir/before" && patched "$dir/good" && diff -r "$dir/before" "$dir/good"
}

next_version_is_tried() {
	patched "$dir/next" 2>"$dir/said"
	grep "is untested, and has no series. Trying the nearest, patches/$version" "$dir/said"
}

# nearest VERSION:SERIES...
nearest() {
	for pair; do
		tree "$pair" "${pair%:*}"
		[ "$(series_for "$dir/$pair")" = "${pair#*:}" ]
	done
}

wrong_compiler() { WORK=$dir/work68 LINUX=$dir/pinned SHA256='' SETUP=no KMAKE='' ci/kernel/build.sh stock; }

nothing_to_do() { [ -z "$(make -s kernel 2>&1)" ]; }

stale_series() {
	mkdir "$dir/copy" && cp -a ci patches linux-6.8.0 "$dir/copy"
	echo '// An edit.' >>"$dir/copy/linux-6.8.0/mm/move_pages2/move_pages2.rs"
	fails_with 'out of date' "$dir/copy/ci/kernel/series.py" --check &&
		"$dir/copy/ci/kernel/series.py" && "$dir/copy/ci/kernel/series.py" --check
}

# merged TEXT: the config that a fragment gives, with TEXT as printf's format.
merged() {
	echo CONFIG_A=y >"$dir/config"
	# shellcheck disable=SC2059
	printf "$1" >"$dir/fragment"
	ci/kernel/kconfig.py merge "$dir/config" "$dir/fragment" && cat "$dir/config"
}

pasted_config() {
	[ "$(merged '\xef\xbb\xbf# CONFIG_A\xc2\xa0is not set \r\nCONFIG_B=m\r\n')" = $'# CONFIG_A is not set\nCONFIG_B=m' ]
}

typed_config() {
	diff <(merged 'CONFIG_A=n# off\nCONFIG_B=y  # note\nCONFIG_C = M\nCONFIG_D="a # \\"b\\"" # "c"\nCONFIG_E=0x1F\t#\n') - <<-'END'
		# CONFIG_A is not set
		CONFIG_B=y
		CONFIG_C=m
		CONFIG_D="a # \"b\""
		CONFIG_E=0x1F
	END
}

malformed_values() {
	local value
	for value in '' on 'y;' 'y m' '"open' '“text”' -mine 1,024 '"a" b'; do
		fails_with 'fragment:1: CONFIG_B is .*: expected y, m, n' merged "CONFIG_B=$value\n"
	done
}

# checked LINE RESULT: Kconfig has made RESULT of a fragment's LINE.
checked() {
	mkdir -p "$dir/options" && printf 'config B\n\tbool\n' >"$dir/options/Kconfig"
	echo "$1" >"$dir/fragment" && echo "$2" >"$dir/config"
	ci/kernel/kconfig.py check "$dir/options" "$dir/config" "$dir/fragment"
}

check "source: a tree is patched in a copy" tree_is_untouched
check "source: a tarball" patched "$dir/good.tar.gz"
check "source: a URL" patched "file://$dir/good.tar.gz" "$sum"
check "source: a URL needs a checksum" fails_with 'SHA256=' patched "file://$dir/good.tar.gz"
check "source: a wrong checksum" fails_with "has the SHA-256 $sum" patched "file://$dir/good.tar.gz" 00
check "source: a cut-off tarball" fails_with 'not a whole tar' patched "$dir/cut.tar.gz"
check "source: not a Linux tree" fails_with 'not the top' patched "$dir/good/mm"
check "source: a Makefile without a version" fails_with 'names no version' patched "$dir/nameless"
check "source: a version without a series tries the nearest" next_version_is_tried
check "source: which series is the nearest" nearest 5.15:6.8 6.9:6.8 6.10:6.12 6.15:6.12 6.17:7.0 7.0:7.0 7.2:7.0 7.3:7.3 7.10:7.3
check "source: a patch that doesn't apply" fails_with "patches/$version/0001.* does not apply" patched "$dir/broken"
check "source: 6.8 with another compiler" fails_with 'rustc 1.74.1 only' wrong_compiler
check "source: a second make kernel builds nothing" nothing_to_do
check "series: an edit that is not in patches/ is noticed" stale_series
check "config: a fragment pasted from a web page" pasted_config
check "config: an empty file is refused" fails_with 'sets no option' merged ''
check "config: a stray line is named" fails_with 'fragment:2: expected' merged 'CONFIG_B=y\nB=y\n'
check "config: comments and spaces around a value" typed_config
check "config: a quoted y is named" fails_with 'fragment:1: CONFIG_B is .*y without quotes' merged 'CONFIG_B="y"\n'
check "config: malformed values are named" malformed_values
check "config: an option with a comment is checked" fails_with 'dropped CONFIG_B' checked 'CONFIG_B=y # note' ''
check "config: a module is checked" fails_with 'dropped CONFIG_B' checked CONFIG_B=m ''
check "config: an option that is kept passes" checked 'CONFIG_B=y # note' CONFIG_B=y
check "config: a value of the wrong type is named" fails_with 'ignored CONFIG_B="64"' checked 'CONFIG_B="64"' CONFIG_B=8
[ "$failures" -eq 0 ]
