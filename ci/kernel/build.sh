#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds $WORK/images/$1/bzImage, where $1 is test, debug, stock or generic.
# The stock kernel is the test kernel without the series, and the generic kernel is the test kernel
# without the fast paths. Both share its objects.

# shellcheck source=ci/kernel/kbuild.sh
. "$(dirname "$0")/kbuild.sh"

choose "$1"
image=$WORK/images/$1
series=("$ROOT/patches/$(series_for "$tree")"/*.patch)
[ "$1" != stock ] || series=()

stamp=$({ cat "$WORK/source.stamp" "${configs[@]}" "${series[@]}" && rustc_version && echo "${kmake[*]}"; } | cksum)
[ ! -f "$image/bzImage" ] || [ "$(cat "$image/stamp")" != "$stamp" ] || exit 0

say "Building the $1 kernel (5 to 20 minutes the first time on 2 cores)"
mkdir -p "$out" "$image"
"$ROOT/ci/kernel/apply.sh" ${#series[@]}
# kernel-check.sh takes a config that it finds there for the test kernel's.
[ "$1" != generic ] || trap 'rm -f "$out/.config"' EXIT
configure
kbuild_quietly bzImage
echo "$stamp" >"$image/stamp.new"
install -m644 "$out/arch/x86/boot/bzImage" "$image/bzImage"
mv "$image/stamp.new" "$image/stamp"
say "Built $image/bzImage"
