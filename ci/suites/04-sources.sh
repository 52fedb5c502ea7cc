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
[ "$failures" -eq 0 ]
