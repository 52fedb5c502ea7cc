#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# LINUX= with trees, tarballs and URLs, on cut-down copies of the real source.
# Also the other inputs of a build: configs.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT

# tree NAME MINOR: just the files that the series touches, calling itself 6.MINOR.
tree() {
	cp -r "$WORK/pristine" "$dir/$1"
	find "$dir/$1" -empty -delete
	(cd "$WORK/linux" && cp --parents Kbuild scripts/min-tool-version.sh "$dir/$1")
	printf 'VERSION = 6\nPATCHLEVEL = %s\n' "$2" >"$dir/$1/Makefile"
}
minor=$(linux_version "$WORK/linux" | cut -d. -f2)
tree good "$minor"
tree old 1
tree broken "$minor" && echo '/* rewritten */' >"$dir/broken/mm/migrate.c"
tree pinned 8 && printf '#!/bin/sh\necho 1.74.1\n' >"$dir/pinned/scripts/min-tool-version.sh"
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
check "source: a version without a series" fails_with 'is Linux 6.1\. ' patched "$dir/old"
check "source: a patch that doesn't apply" fails_with '0001.* does not apply' patched "$dir/broken"
check "source: 6.8 with another compiler" fails_with 'rustc 1.74.1 only' wrong_compiler
check "source: a second make kernel builds nothing" nothing_to_do
check "series: an edit that is not in patches/ is noticed" stale_series
check "config: a fragment pasted from a web page" pasted_config
check "config: an empty file is refused" fails_with 'sets no option' merged ''
check "config: a stray line is named" fails_with 'fragment:2: expected' merged 'CONFIG_B=y\nB=y\n'
[ "$failures" -eq 0 ]
