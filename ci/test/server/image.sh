#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Makes $1, a disk with Debian 13 and its cloud kernel, which boots through shim and GRUB.

# shellcheck source=ci/test/server/guest.sh
. "$(dirname "$0")/guest.sh"

PACKAGES=linux-image-cloud-amd64,initramfs-tools,zstd,xz-utils,systemd-sysv,udev,kmod,dosfstools,mokutil
PACKAGES+=,grub-efi-amd64,grub-efi-amd64-signed,shim-signed,dmsetup,e2fsprogs,libnuma1,procps

root=$job/root disk=$1.new
trap 'as_root rm -rf --one-file-system "$job"' EXIT
put() { as_root install -D -m "$1" /dev/stdin "$root/$2"; }

say "Installing Debian 13 into $1"
as_root mmdebstrap --quiet --variant=minbase --include=$PACKAGES trixie "$root"
put 644 etc/fstab <<-EOF
	LABEL=root / ext4 defaults 0 0
	PARTLABEL=efi /boot/efi vfat nofail 0 0
EOF
# GRUB passes on the kernel parameters of each boot, which it finds in the first OEM string of the SMBIOS.
put 644 etc/default/grub.d/test.cfg <<-'EOF'
	GRUB_TIMEOUT=0
	GRUB_TERMINAL=console
	GRUB_DISABLE_RECOVERY=true
	GRUB_CMDLINE_LINUX_DEFAULT='$test_parameters'
EOF
put 755 etc/grub.d/05_test <<-'EOF'
	#!/bin/sh
	echo 'smbios --type 11 --get-string 4 --set test_parameters; export test_parameters'
EOF
put 644 etc/systemd/system/job.service <"$ROOT/ci/test/server/job.service"
as_root ln -s ../job.service "$root/etc/systemd/system/multi-user.target.wants"
as_root mkdir -p "$root/boot/efi" "$root/job"

rm -f "$disk" && truncate -s 4G "$disk"
printf '%s\n' 'label: gpt' 'start=1MiB, size=63MiB, type=uefi, name=efi' 'start=64MiB' | sfdisk --quiet "$disk"
as_root mkfs.ext4 -q -L root -E offset=$((64 << 20)) -d "$root" "$disk" 4000M

# The first boot is without a boot loader, and installs one.
cp "$root"/boot/vmlinuz-* "$job/kernel"
as_root cat "$root"/boot/initrd.img-* >"$job/initrd"
new_firmware plain
boot install_grub -kernel "$job/kernel" -initrd "$job/initrd" -append "root=LABEL=root $(parameters)"
mv "$disk" "$1"
