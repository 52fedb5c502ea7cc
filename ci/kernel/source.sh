#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Puts a private copy of a Linux source into $WORK/linux, unless it is there.
# LINUX is a tree, a tarball, a URL or "backports". SHA256 is a URL's or tarball's checksum.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

: "${SHA256:=}"
source=$LINUX release=

check_sha256() {
	local sum
	sum=$(sha256sum <"$1" | cut -d' ' -f1)
	[ "$sum" = "${SHA256,,}" ] || die "$LINUX has the SHA-256 $sum, not $SHA256. Check both, and fetch it again"
}

if [ "$source" = backports ]; then
	"$ROOT/ci/kernel/backports.sh"
	source=$(echo "$WORK"/packages/usr/src/linux-source-*.tar.*)
	release=$(<"$WORK/packages/version")
elif [[ $source == *://* ]]; then
	[ -n "$SHA256" ] || die "a URL needs a checksum: add SHA256=..."
	source=$WORK/download-$SHA256
	if [ ! -f "$source" ]; then
		say "Downloading $LINUX"
		mkdir -p "$WORK"
		curl -fL -# --connect-timeout 30 --speed-limit 100 --speed-time 60 -o "$WORK/partial" "$LINUX" ||
			die "could not download $LINUX. Try again, or fetch it another way and pass LINUX=FILE SHA256=$SHA256"
		check_sha256 "$WORK/partial"
		mv "$WORK/partial" "$source"
	fi
fi

[ -e "$source" ] || die "no Linux source at $source. LINUX= takes 6.8, backports, a tree, a tarball or a URL"
if [ -d "$source" ]; then
	[ -z "$SHA256" ] || die "SHA256 is for a tarball or a URL, and $source is a directory"
	[ -f "$source/Kbuild" ] || die "$source is not the top of a Linux source tree"
	stamp=$(cd "$source" && find . -name .git -prune -o ! -type d -printf '%p %s %T@\n' | sort | cksum)
else
	stamp="$(stat -Lc '%s %Y' "$source") $SHA256$release"
fi
[ "$(cat "$WORK/source.stamp" 2>/dev/null)" != "$stamp" ] || exit 0

say "Copying the source from $LINUX"
rm -rf "$WORK"/{source.stamp,linux,unpack,pristine,test,debug,distro,images}
mkdir -p "$WORK/unpack"
if [ -d "$source" ]; then
	tar -C "$source" --exclude=.git -c . | tar -C "$WORK/unpack" -x
else
	[ -z "$SHA256" ] || check_sha256 "$source"
	tar -C "$WORK/unpack" -xf "$source" || die "$LINUX is not a whole tar archive"
fi

top=$(find "$WORK/unpack" -maxdepth 2 -name Kbuild -printf '%d %h\n' | sort | sed -n '1s/^. //p')
[ -n "$top" ] || die "$LINUX holds no Linux source tree"
version=$(linux_version "$top")
[[ $version =~ ^[0-9]+\.[0-9]+$ ]] || die "the Makefile in $LINUX names no version of Linux"
[ ! -e "$top/mm/move_pages2" ] || die "$LINUX has the series already: give an unpatched tree"
mv "$top" "$WORK/linux"
rm -rf "$WORK/unpack"

# Kbuild refuses a tree that was built in place.
if [ -e "$WORK/linux/.config" ] || [ -d "$WORK/linux/include/config" ]; then
	make -s -C "$WORK/linux" mrproper
fi
series=$(series_for "$WORK/linux")
[ "$series" = "$version" ] || say "Linux $version is untested, and has no series. Trying the nearest, patches/$series"
echo "$stamp" >"$WORK/source.stamp"
