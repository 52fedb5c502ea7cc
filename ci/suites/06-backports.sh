#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# LINUX=backports, with the real apt on a small signed archive in a directory.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

command -v apt-get >/dev/null || does_not_apply "this system has no apt"
dir=$(mktemp -d)
export GNUPGHOME=$dir/gnupg
trap 'gpgconf --kill gpg-agent; rm -rf "$dir"' EXIT
unset SHA256 REFRESH
export LINUX=backports WORK=$dir/work DEBIAN_MIRROR=file:$dir/archive DEBIAN_KEYRING=$dir/archive.gpg

mkdir -m 700 "$GNUPGHOME"
for key in archive stranger; do
	gpg -q --batch --passphrase '' --quick-generate-key $key ed25519 2>/dev/null
	gpg --export $key >"$dir/$key.gpg"
done

# package NAME VERSION [FIELD]: packs $dir/root into the archive, and prints its entry.
package() {
	local deb=$1_$2_all.deb
	mkdir -p "$dir/root/DEBIAN"
	printf '%s\n' "Package: $1" "Version: $2" 'Architecture: all' 'Maintainer: test' 'Description: test' "${@:3}" |
		tee "$dir/root/DEBIAN/control"
	dpkg-deb --root-owner-group --build "$dir/root" "$deb" >/dev/null
	printf 'Filename: %s\nSize: %s\nSHA256: %.64s\n\n' "$deb" "$(stat -c %s "$deb")" "$(sha256sum "$deb")"
	rm -r "$dir/root"
}

# release VERSION...: an archive with a source and a config of each. The tree's Kbuild holds its version.
release() (
	suite=dists/trixie-backports list=main/binary-$(dpkg --print-architecture)/Packages
	rm -rf "$dir/archive" && mkdir -p "$dir/archive/$suite/${list%/*}" && cd "$dir/archive"
	for version; do
		IFS=. read -r major minor _ <<<"$version"
		name=linux-source-$major.$minor
		mkdir -p "$dir/root/usr/src" "$dir/$name"
		echo "$version" >"$dir/$name/Kbuild"
		printf 'VERSION = %s\nPATCHLEVEL = %s\n' "$major" "$minor" >"$dir/$name/Makefile"
		tar -C "$dir" -cJf "$dir/root/usr/src/$name.tar.xz" "$name"
		# Neither size nor time tells two versions apart.
		truncate -s 1K "$dir/root/usr/src/$name.tar.xz" && touch -d 2026-01-01 "$dir/root/usr/src/$name.tar.xz"
		package "$name" "$version"
		install -D /dev/null "$dir/root/usr/src/${name/source/config}/config.amd64_none_amd64.xz"
		package "${name/source/config}" "$version"
		package linux-source "$version" "Depends: $name"
	done >"$suite/$list"
	cd $suite
	printf 'Codename: trixie-backports\nDate: %s\nNotAutomatic: yes\nSHA256:\n %.64s %s %s\n' \
		"$(date -Ru)" "$(sha256sum "$list")" "$(stat -c %s "$list")" "$list" |
		gpg --clearsign --local-user archive >InRelease
)

afresh() { rm -rf "$WORK" && release "$@"; }
source_is() { ci/kernel/source.sh && [ "$(<"$WORK/linux/Kbuild")" = "$1" ]; }

newest_is_taken() {
	afresh 7.2.12-1 7.3.10-1 7.3.8-1
	source_is 7.3.10-1
	ls "$WORK/packages/usr/src/linux-config-7.3/config.amd64_none_amd64.xz"
}

works_offline_afterwards() {
	afresh 7.3.8-1 && source_is 7.3.8-1
	rm -r "$dir/archive"
	source_is 7.3.8-1
	REFRESH=yes fails_with 'REFRESH=no keeps to 7.3.8-1' ci/kernel/source.sh
	source_is 7.3.8-1
}

refresh_takes_only_what_is_newer() {
	afresh 7.3.8-1 && source_is 7.3.8-1
	touch "$WORK/linux/built"
	REFRESH=yes source_is 7.3.8-1
	ls "$WORK/linux/built"
	release 7.3.8-1 7.4.2-1
	source_is 7.3.8-1
	REFRESH=yes source_is 7.4.2-1 2>"$dir/said"
	grep 'Linux 7.4 is untested' "$dir/said"
}

# refused MESSAGE COMMAND...: after the command, nothing is taken.
refused() {
	afresh 7.3.8-1
	"${@:2}"
	fails_with "$1" ci/kernel/source.sh
	[ ! -e "$WORK/packages" ]
}
damage() { truncate -s -1 "$dir"/archive/linux-source-7.3_*.deb; }

check "backports: the newest source comes with its config" newest_is_taken
check "backports: later builds need no network" works_offline_afterwards
check "backports: a refresh takes only what is newer" refresh_takes_only_what_is_newer
check "backports: another key's archive is refused" refused 'could not read' export DEBIAN_KEYRING="$dir/stranger.gpg"
check "backports: a damaged package is refused" refused 'could not download' damage
check "backports: an archive without a source is named" refused 'has no linux-source' release
check "backports: missing keys have a remedy" refused "pass the source's tarball" export DEBIAN_KEYRING="$dir/none"
[ "$failures" -eq 0 ]
