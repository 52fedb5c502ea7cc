#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Brings $WORK/linux to the state after the first $1 patches (default: all).
#
# git am runs in a small repository of just the files that the series touches.
# Only results that differ are copied over, so that builds stay incremental.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

tree=$WORK/linux pristine=$WORK/pristine
series=patches/$(series_for "$tree")
patches=("$ROOT/$series"/*.patch)
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

# pristine/ keeps each file as it first was. An empty one did not exist.
sed -n 's|^diff --git a/.* b/||p' "${patches[@]}" | while read -r name; do
	[ ! -e "$pristine/$name" ] || continue
	mkdir -p "$(dirname "$pristine/$name")"
	if [ -e "$tree/$name" ]; then cp "$tree/$name" "$pristine/$name"; else touch "$pristine/$name"; fi
done

cp -r "$pristine/." "$stage"
find "$stage" -type f -empty -delete
git() {
	GIT_CONFIG_GLOBAL=/dev/null command git -C "$stage" -c user.name=build -c user.email=build "$@"
}
git init -q
git add -f .
git commit -qm pristine
for patch in "${patches[@]:0:${1:-${#patches[@]}}}"; do
	git am -q "$patch" || die "$series/${patch##*/} does not apply to this Linux $(linux_version "$tree")"
done

find "$pristine" -type f -printf '%P\n' | while read -r name; do
	if [ ! -e "$stage/$name" ]; then
		rm -f "$tree/$name"
	elif ! cmp -s "$stage/$name" "$tree/$name"; then
		install -Dm644 "$stage/$name" "$tree/$name"
	fi
done
