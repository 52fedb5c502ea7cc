#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# Packages what `make install` installs as move-pages2-tools, into $DEB_DIR.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../ci/lib.sh"

dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT
unset MAKEFLAGS MFLAGS MAKELEVEL MAKEOVERRIDES
umask 022

mkdir "$dir/source"
cp -r "$ROOT/packaging/debian" "$dir/source"
cd "$dir/source"
# The version rises with each build, so that apt takes a new package for an upgrade.
cat >debian/changelog <<EOF
move-pages2-tools ($("$BIN/move-pages2" --version | cut -d' ' -f2)+$(date -u +%Y%m%d%H%M%S)) unstable; urgency=medium

  * Built by make deb.

 -- $(sed -n 's/^Maintainer: //p' debian/control)  $(date -R)
EOF
sed 's/^$/./; s/^/ /' "$ROOT/LICENSES/MIT.txt" >>debian/copyright

dpkg-buildpackage --build=binary --no-sign >"$dir/log" 2>&1 || { cat "$dir/log" >&2 && die "packaging the tools failed"; }
mkdir -p "$DEB_DIR"
rm -f "$DEB_DIR"/move-pages2-tools_*.deb
mv "$dir"/move-pages2-tools_*.deb "$DEB_DIR"
ls "$DEB_DIR"/move-pages2-tools_*.deb
