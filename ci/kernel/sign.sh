#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Signs the kernel and the modules inside the image package in $DEB_DIR, which it replaces.
#
#   sign.sh KEY CERTIFICATE

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

key=${1:-} certificate=${2:-}
[[ -n $key && -n $certificate ]] || die "give KEY= and CERT=, both PEM files (docs/servers.md)"
public=$(openssl x509 -in "$certificate" -noout -pubkey 2>/dev/null) || die "$certificate is no certificate"

packages=("$DEB_DIR"/linux-image-*-move-pages2_*.deb)
package=${packages[0]} headers=$DEB_DIR/linux-headers-${packages[0]##*/linux-image-}
[[ -f $package && -f $headers ]] || die "no image and header packages in $DEB_DIR: run make deb"
[ ${#packages[@]} -eq 1 ] || die "$DEB_DIR has several image packages: keep one"

dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT
umask 022

# A copy without a passphrase, so that it is asked for once and not for each module.
openssl pkey -in "$key" -out "$dir/key" || die "$key is no private key"
[ "$(openssl pkey -in "$dir/key" -pubout)" = "$public" ] || die "$key is not the key of $certificate"
openssl x509 -in "$certificate" -out "$dir/certificate"

sign_image() {
	if sbverify --list "$1" 2>/dev/null | grep '^signature' >/dev/null; then sbattach --remove "$1"; fi
	sbsign --key "$dir/key" --cert "$dir/certificate" --output "$1" "$1"
	sbverify --cert "$dir/certificate" "$1" >&2
}

# Stripping also removes an earlier signature. The kernel's own xz decoder needs these options.
sign_module() {
	local plain=${1%.ko*}.ko pack=(true)
	case $1 in
	*.xz) unxz "$1" && pack=(xz --check=crc32 --lzma2=dict=1MiB) ;;
	*.zst) unzstd -q --rm "$1" && pack=(zstd -q --rm) ;;
	*.gz) gunzip "$1" && pack=(gzip -n) ;;
	esac
	strip --strip-debug "$plain"
	"$sign_file" "$hash" "$dir/key" "$dir/certificate" "$plain"
	"${pack[@]}" "$plain"
}

dpkg-deb --raw-extract "$package" "$dir/image"
hash=$(sed -n 's/^CONFIG_MODULE_SIG_HASH="\(.*\)"/\1/p' "$dir"/image/boot/config-*)
if [ -z "$hash" ] || ! grep -qx CONFIG_EFI_STUB=y "$dir"/image/boot/config-*; then
	die "this kernel lacks CONFIG_EFI_STUB or CONFIG_MODULE_SIG: give make deb the distro's CONFIG="
fi
dpkg-deb --fsys-tarfile "$headers" | tar -C "$dir" -x --wildcards '*/scripts/sign-file'
sign_file=$(echo "$dir"/usr/src/*/scripts/sign-file)

find "$dir/image" -type f \( -name '*.ko' -o -name '*.ko.*' \) >"$dir/modules"
say "Signing the image and $(wc -l <"$dir/modules") modules"
sign_image "$dir"/image/boot/vmlinuz-*
export -f sign_module
export dir hash sign_file
# shellcheck disable=SC2016 # The inner shell expands it.
xargs -r -d '\n' -n 50 -P "$(nproc)" bash -ec 'for module; do sign_module "$module"; done' - <"$dir/modules"

(cd "$dir/image" && find . -path ./DEBIAN -prune -o -type f -printf '%P\0' | xargs -0 md5sum >DEBIAN/md5sums)
dpkg-deb --root-owner-group -z1 --build "$dir/image" "$dir/signed.deb" >/dev/null
mv "$dir/signed.deb" "$package"
echo "$package"
