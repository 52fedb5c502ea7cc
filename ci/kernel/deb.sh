#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds image and header packages into $BUILD/deb, from the test config or $CONFIG.

# shellcheck source=ci/kernel/kbuild.sh
. "$(dirname "$0")/kbuild.sh"

if [ -n "${CONFIG:-}" ]; then choose distro; else choose test; fi
mkdir -p "$out" "$BUILD/deb"
"$ROOT/ci/kernel/apply.sh"
configure

say "Building the packages"
rm -f "$WORK"/*.deb
kbuild_quietly bindeb-pkg

# Not linux-libc-dev, which would replace the distro's, nor the debug symbols.
release=$(cat "$out/include/config/kernel.release")
rm -f "$BUILD/deb"/linux-{image,headers}-"$release"_*.deb
mv "$WORK"/linux-{image,headers}-"$release"_*.deb "$BUILD/deb"
ls "$BUILD/deb"/linux-{image,headers}-"$release"_*.deb
