#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds image and header packages into $DEB_DIR, from the test config or $CONFIG.

# A server must get the backport's latest fixes.
export REFRESH=${REFRESH:-yes}

# shellcheck source=ci/kernel/kbuild.sh
. "$(dirname "$0")/kbuild.sh"

# The version of the distro's package that holds the source, such as 6.8.0-60.63, if one does.
distro_version() {
	local package
	[ "$LINUX" != backports ] || exec cat "$WORK/packages/version"
	package=$(dpkg-query -S "$LINUX" 2>/dev/null) || return 0
	dpkg-query -Wf '${Version}' "${package%%:*}"
}

# The packages' version says which source they hold, and rises with each build.
# Ubuntu's 6.8.0-60 calls itself 6.8.12 in its Makefile. Under that name, GRUB would prefer
# this kernel to all of Ubuntu's later security updates.
name_packages() {
	local version
	version=$(distro_version)
	if [[ $version =~ ^(6\.8\.0-[0-9]+)\. ]]; then
		kmake+=("KERNELRELEASE=${BASH_REMATCH[1]}-move-pages2")
	elif [ "$flavour" = distro ] && [ -z "$version" ]; then
		say "No package of the distro holds this source. GRUB may prefer this kernel to the distro's updates (docs/servers.md)"
	fi
	KDEB_PKGVERSION=${version:-$(kbuild -s kernelversion)-0}+$(date -u +%Y%m%d%H%M%S)
	export KDEB_PKGVERSION
}

# Ubuntu's Kbuild signs only the modules that this script approves, and its source package lacks it.
sign_every_module() {
	local script=debian/scripts/sign-module
	if grep -qsF $script "$tree/scripts/Makefile.modinst" && [ ! -e "$tree/$script" ]; then
		printf '#!/bin/sh\nexit 0\n' | install -D /dev/stdin "$tree/$script"
	fi
}

compare_with_distro() {
	local changes=$DEB_DIR/config-changes.txt
	"$ROOT/ci/kernel/kconfig.py" diff "${configs[0]}" "$out/.config" >"$changes"
	say "$(wc -l <"$changes") options differ from ${configs[0]}: see $changes"
	! grep -q '^CONFIG_DEBUG_INFO_BTF y' "$changes" || say "BTF is among them, so CO-RE BPF programs will not load"
	if [[ ${configs[0]##*/} =~ ^config-([0-9]+\.[0-9]+) && ${BASH_REMATCH[1]} != "$(linux_version "$tree")" ]]; then
		say "That config is for Linux ${BASH_REMATCH[1]}, but the source is $(linux_version "$tree") (docs/servers.md)"
	fi
}

# Prints the files that CONFIG=distro stands for.
distro_config() {
	local newest
	[ "$LINUX" != backports ] || exec ls "$WORK"/packages/usr/src/linux-config-*/config.amd64_none_amd64.xz
	newest=$(compgen -G "$(query entries at-config)" | sort -V | tail -n 1) ||
		die "found no config of the distro's kernel: name its file in CONFIG= (docs/servers.md)"
	echo "$newest"
	[ "$(linux_version "$tree")" = 6.8 ] || echo "$ROOT/ci/kernel/config/distro.config"
}

[ "${CONFIG:-}" != distro ] || CONFIG=$(distro_config | xargs)
if [ -n "${CONFIG:-}" ]; then choose distro; else choose test; fi
mkdir -p "$out" "$DEB_DIR"
"$ROOT/ci/kernel/apply.sh"
configure
[ "$flavour" != distro ] || compare_with_distro
name_packages
sign_every_module

say "Building the packages"
rm -f "$WORK"/*.deb
DEB_BUILD_PROFILES=pkg.linux-upstream.nokerneldbg kbuild_quietly bindeb-pkg
# The kernel trusts the key that Kbuild made for this build's modules. Nobody should hold it.
rm -f "$out/certs/signing_key.pem"

# Not linux-libc-dev, which would replace the distro's, nor the debug symbols.
release=$(cat "$out/include/config/kernel.release")
rm -f "$DEB_DIR"/linux-{image,headers}-*-move-pages2_*.deb
mv "$WORK"/linux-{image,headers}-"$release"_*.deb "$DEB_DIR"
ls "$DEB_DIR"/linux-{image,headers}-"$release"_*.deb
