#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What run.sh does inside the server, one function a boot. It follows docs/servers.md.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../../lib.sh"

[ "$ROOT" = /job ] || die "this changes the system, so it runs only in the guest of make test-server"
grep -qFf /job/parameters /proc/cmdline || die "the kernel lacks the test's parameters, so its warnings would go unseen: $(</proc/cmdline)"
export DEBIAN_FRONTEND=noninteractive
check_prefix='server: '

release_of() { printf '%s\n' /boot/vmlinuz-*"$1" | cut -d- -f2-; }
distro=$(release_of -cloud-amd64)

next_boot() { grub-reboot "Advanced options for Debian GNU/Linux>Debian GNU/Linux, with Linux $1"; }
runs() { uname -r | grep -- "$1\$"; }
secure_boot_is_on() { mokutil --sb-state | grep -x 'SecureBoot enabled'; }

install_grub() {
	mkfs.vfat /dev/disk/by-partlabel/efi
	mount /boot/efi
	grub-install --target=x86_64-efi --uefi-secure-boot --no-nvram --removable
	update-grub
}

installs() {
	apt-get install -y /job/unsigned/*.deb
	ls /boot/{vmlinuz,initrd.img}-*-move-pages2 /usr/src/linux-headers-*-move-pages2/include/uapi/linux/move_pages2.h
	ls /usr/include/move_pages2.h /usr/share/man/man2/move_pages2.2.gz /usr/lib/move-pages2/libmove_pages2_preload.so
	ldconfig -p | grep -F libmove_pages2.so.1
}

# Empty files stand in for the next update, and for Ubuntu's kernels.
updates_go_first() {
	local ours update others
	ours=$(release_of -move-pages2)
	[[ $ours =~ ^(6\.12\.)([0-9]+) ]]
	update=${BASH_REMATCH[1]}$((BASH_REMATCH[2] + 1))+deb13-cloud-amd64
	others=(6.8.0-61-generic 6.8.0-60-move-pages2 6.8.0-60-generic)
	[ "$update" = "$distro" ] || others+=("$update")
	touch "${others[@]/#//boot/vmlinuz-}"
	grub-mkconfig | sed -n "s/.*menuentry 'Debian GNU.Linux, with Linux \([^']*\)'.*/\1/p" | tee /tmp/order
	rm "${others[@]/#//boot/vmlinuz-}"
	[ "$(grep -Fx -e "$update" -e "$ours" /tmp/order | xargs)" = "$update $ours" ]
	[ "$(grep '^6\.8\.' /tmp/order | xargs)" = "${others[*]:0:3}" ]
}

update_warns() { run-parts --regex move-pages2 --arg "$distro" /etc/kernel/postinst.d 2>&1 | grep 'gets no updates'; }

install_unsigned() {
	check "Debian's kernel boots" runs "$distro"
	check "Secure Boot is on" secure_boot_is_on
	check "the three packages install" installs
	check "probe says that Debian's kernel lacks the call" fails_with 'move_pages2' move-pages2 probe
	check "GRUB prefers a later kernel of the distro" updates_go_first
	sed 's/^/# GRUB: /' /tmp/order
	check "installing a kernel of the distro warns that ours is stale" update_warns
	printf 'password\npassword\n' | mokutil --import /job/mok.der
	next_boot "$(release_of -move-pages2)"
}

has_booted_well() {
	runs -move-pages2
	[ -d /sys/firmware/efi ]
	# The root disk's driver is a module, so it came from the initramfs.
	grep '^virtio_scsi ' /proc/modules
	modprobe dm_mod
	systemctl --failed --no-legend | diff /dev/null -
}

has_btf() { grep -aq move_pages2 /sys/kernel/btf/vmlinux && [ -e /sys/kernel/btf/virtio_scsi ]; }

contract() { /job/bin/move-pages2-tests | sed -u "s/^\(not \)\?ok /&$check_prefix/"; }

# The tests need their pages to stay put and small, and their disks left alone. The stress test
# switches the distro's settings on again.
quieten() {
	sysctl -q kernel.numa_balancing=0
	echo madvise >/sys/kernel/mm/transparent_hugepage/enabled
	udevadm control --stop-exec-queue
	export DM_DISABLE_UDEV=1
}

use_unsigned() {
	check "our kernel boots through UEFI and GRUB, with systemd, an initramfs and modules" has_booted_well
	check "the kernel and its modules have BTF" has_btf
	check "probe finds the call" move-pages2 probe
	quieten
	contract || echo "not ok ${check_prefix}the contract's tests"
	check "the stress test" /job/bin/move-pages2-stress --seconds 30 --settings distro
	udevadm control --start-exec-queue

	echo vm.move_pages2_enabled=2 >/etc/sysctl.d/move-pages2.conf
	check "the signed package installs over the unsigned one" apt-get install -y --reinstall /job/signed/*.deb
	next_boot "$(release_of -move-pages2)"
}

modules_have_our_signature() {
	find "/lib/modules/$(uname -r)/kernel" -name '*.ko*' | shuf -n 20 | xargs modinfo -F signer | uniq -c | grep -x ' *20 move_pages2'
	[ "$(cat /sys/module/module/parameters/sig_enforce)" = Y ] || grep -F '[integrity]' /sys/kernel/security/lockdown
}

unsigned_module_is_refused() {
	local module
	module=$(modinfo -n dummy)
	# Without the mark at its end, a module counts as unsigned.
	xzcat "$module" | head -c -1 >/tmp/dummy.ko
	fails_with 'Key was rejected|Operation not permitted' insmod /tmp/dummy.ko
	insmod "$module"
}

moves_pages() {
	[ "$(sysctl -n vm.move_pages2_enabled)" = 2 ]
	move-pages2 probe
	move-pages2 tune --size 1M --rounds 1 --modes 2 --batches 64
}

use_signed() {
	check "Secure Boot is still on" secure_boot_is_on
	check "the signed kernel boots and loads its modules" has_booted_well
	check "the modules have the user's signature, and need one" modules_have_our_signature
	check "an unsigned module is refused" unsigned_module_is_refused
	check "the call moves pages under lockdown, with vm.move_pages2_enabled=2" moves_pages
	next_boot "$distro"
}

purges() {
	apt-get purge -y 'linux-image-*-move-pages2' 'linux-headers-*-move-pages2' move-pages2-tools
	rm /etc/sysctl.d/move-pages2.conf
	find /boot /etc /usr -xdev -name '*move[-_]pages2*' | diff /dev/null -
	grep -F "vmlinuz-$distro" /boot/grub/grub.cfg
	! grep -F move-pages2 /boot/grub/grub.cfg
}

go_back() {
	check "Debian's kernel boots again" runs "$distro"
	check "purging leaves nothing behind" purges
}

"$@"
