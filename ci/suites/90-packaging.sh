#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# make deb, the contract's tests on the image out of the package, and the code under
# Debian's own config. Nothing is installed.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT
export DEB_DIR=$dir/deb

unpack() {
	make -s deb DEB_DIR="$DEB_DIR" >"$dir/packages" && xargs -I{} dpkg-deb -x {} "$dir" <"$dir/packages" &&
		ls "$dir"/boot/vmlinuz-*-move-pages2 \
			"$dir"/usr/src/linux-headers-*-move-pages2/include/uapi/linux/move_pages2.h
}

# The preload library stays out of the linker's path.
holds_the_library() {
	local libraries=$dir/usr/lib/x86_64-linux-gnu
	dpkg-deb -I "$DEB_DIR"/move-pages2-tools_*.deb triggers | grep -x 'activate-noawait ldconfig'
	dpkg-deb -I "$DEB_DIR"/move-pages2-tools_*.deb shlibs | grep '^libmove_pages2 1 '
	ls -L "$libraries"/{libmove_pages2.so,libmove_pages2.so.1,pkgconfig/{,lib}move_pages2.pc} \
		"$dir"/usr/include/{,lib}move_pages2.h "$dir/usr/lib/move-pages2/libmove_pages2_preload.so"
}

contract() { IMAGE=$(echo "$dir"/boot/vmlinuz-*) ci/guest.sh "$BIN/move-pages2-tests"; }

under_debians_config() {
	CONFIG="/usr/src/linux-config-6.12/config.amd64_none_amd64.xz ci/kernel/config/distro.config" \
		ci/test/kernel-check.sh distro
}

check "deb: image and header packages with a release name of their own" unpack
check "deb: the tools' package is lintian-clean" lintian --fail-on error,warning "$DEB_DIR"/move-pages2-tools_*.deb
check "deb: the tools' package holds the library, and has ldconfig run" holds_the_library
check "deb: the packaged image passes the contract's tests" contract
[[ $(linux_version "$WORK/linux") == 6.8 ]] || check "Debian's config: the code compiles" under_debians_config
[ "$failures" -eq 0 ]
