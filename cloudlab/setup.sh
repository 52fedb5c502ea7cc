#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# Builds Ubuntu 24.04's kernel with the series, installs it and reboots into it.
# CloudLab runs this at every boot. After a failure, running it again is safe.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../ci/lib.sh"

SCRATCH=/mydata/move-pages2
LOG=/var/log/move-pages2-setup.log
REBOOTED=/var/lib/move-pages2/rebooted

build_tools() {
	say "Building the tools"
	PATH=$(query entries at-cargo):$PATH cargo build --release --locked \
		--manifest-path "$ROOT/Cargo.toml" --target-dir "$SCRATCH/target" \
		-p move-pages2-cli -p move-pages2-eval -p move-pages2-bench
	install -D -t /usr/local/bin "$SCRATCH"/target/release/move-pages2{,-eval,-bench}
}

build_kernel() {
	say "Building the kernel"
	rm -rf "$SCRATCH/deb"
	make -C "$ROOT" deb-kernel BUILD="$SCRATCH" CONFIG=distro
}

# Installing a kernel regenerates GRUB's menu. Its entries' ids stay the same from then on.
boot_by_default() {
	local submenu entry
	submenu=$(sed -n "s/.*'\(gnulinux-advanced-[^']*\)'.*/\1>/p" /boot/grub/grub.cfg)
	entry=$(grep -om1 "gnulinux-$1-advanced-[^']*" /boot/grub/grub.cfg) || die "GRUB has no entry for $1"
	mkdir -p /etc/default/grub.d
	echo "GRUB_DEFAULT='$submenu$entry'" >/etc/default/grub.d/zz-move-pages2.cfg
	update-grub
}

install_kernel() {
	local image=("$SCRATCH"/deb/linux-image-*-move-pages2_*.deb) release
	[ -f "${image[0]}" ] || die "the build left no image package in $SCRATCH/deb"
	release=${image[0]##*/linux-image-}
	DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 install -y --no-install-recommends \
		"$SCRATCH"/deb/linux-{image,headers}-*.deb
	boot_by_default "${release%%_*}"
}

main() {
	if [[ $(uname -r) == *-move-pages2 ]]; then
		/usr/local/bin/move-pages2 probe
		say "Ready: run move-pages2-eval"
		return
	fi
	[ ! -e "$REBOOTED" ] ||
		die "the node came back on $(uname -r), not on the new kernel. See its console log; to try again, remove $REBOOTED"
	mountpoint -q "${SCRATCH%/*}" || die "the profile's scratch disk is not mounted at ${SCRATCH%/*}"

	BUILD=$SCRATCH "$ROOT/ci/setup.sh" kernel source cargo
	build_tools
	build_kernel
	install_kernel

	install -D /dev/null "$REBOOTED"
	say "Rebooting"
	systemctl reboot
}

[ "$(id -u)" -eq 0 ] || die "run this as root"
grep -qx VERSION_CODENAME=noble /etc/os-release || die "this is for Ubuntu 24.04 only"
exec 8>>"$LOG"
flock -n 8 || die "set-up is running already: see $LOG"
{
	trap 'say "Set-up failed. After fixing the cause, run: sudo $0"' EXIT
	main
	trap - EXIT
} 2>&1 8>&- | tee -a "$LOG"
