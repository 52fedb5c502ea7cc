#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Takes the packages in $DEB_DIR through docs/servers.md, on a copy of a Debian 13 disk.

# shellcheck source=ci/test/server/guest.sh
. "$(dirname "$0")/guest.sh"

check_prefix='server: '
disk=$job/disk pristine=$BUILD/server/debian-13.img

prepare_files() {
	mkdir "$files"/{bin,signed,unsigned}
	cp "$BIN"/move-pages2-{tests,stress} "$files/bin"
	cp "$DEB_DIR"/*.deb "$files/unsigned"
	cp "$DEB_DIR"/linux-*.deb "$files/signed"
	openssl req -new -x509 -newkey rsa:2048 -nodes -days 3650 -subj /CN=move_pages2/ \
		-keyout "$job/mok.key" -out "$job/mok.pem" 2>/dev/null
	openssl x509 -in "$job/mok.pem" -outform DER -out "$files/mok.der"
}

sign() { make -s -C "$ROOT" sign DEB_DIR="$files/signed" KEY="$1" CERT="$job/mok.pem"; }

wrong_key_is_refused() {
	openssl genpkey -algorithm RSA -out "$job/other.key"
	fails_with 'is not the key of' sign "$job/other.key"
}

# appears PATTERN: waits for that on the console, as long as the machine is on.
appears() {
	until grep -aqE "$1" "$job/console"; do
		[ ! -e "$job/off" ] || grep -aqE "$1" "$job/console" || return
		sleep 0.2
	done
}

# at_console FUNCTION: starts the machine, and types what the function prints.
at_console() {
	rm -f "$job/off" && : >"$job/console"
	"$1" | { start true "${@:2}" || true; touch "$job/off"; }
}

# answer PATTERN KEY...
answer() {
	local key
	appears "$1"
	for key in "${@:2}"; do sleep 1 && printf '%b' "$key"; done
}

# shim's dialogue after mokutil --import
confirm_key() {
	local down='\e[B'
	answer 'Press any key to perform MOK management' ' '
	answer 'Enroll MOK' "$down" '\r'
	answer 'View key 0' "$down" '\r'
	answer 'Enroll the key' "$down" '\r'
	answer 'Password' 'password\r'
	answer 'Reboot' '\r'
}

see_refusal() {
	appears 'bad shim signature|Linux version' || true
	kill "$(cat "$job/pid")"
	grep -aq 'bad shim signature' "$job/console"
}

follow_the_guide() {
	check "the tools' package is lintian-clean" lintian --fail-on error,warning "$DEB_DIR"/move-pages2-tools_*.deb
	check "make sign refuses a key that is not the certificate's" wrong_key_is_refused
	check "make sign" sign "$job/mok.key"
	rm "$files"/signed/linux-headers-*

	new_firmware secure
	boot install_unsigned
	check "shim enrols the key" at_console confirm_key
	# On a snapshot, so that GRUB's choice for the next boot lasts.
	check "Secure Boot refuses the unsigned kernel" at_console see_refusal -snapshot -pidfile "$job/pid"

	# Lockdown would deny the tests their access to debugfs.
	mv "$job/variables" "$job/enrolled"
	new_firmware plain
	boot use_unsigned

	new_firmware secure
	mv "$job/enrolled" "$job/variables"
	boot use_signed
	boot go_back
}

[ -f "$pristine" ] || "$ROOT/ci/test/server/image.sh" "$pristine"
cp --sparse=always "$pristine" "$disk"
prepare_files
follow_the_guide | tee "$job/results"

failed=$(grep -c '^not ok ' "$job/results" || true)
grep '^not ok ' "$job/results" || true
echo "$(grep -c '^ok ' "$job/results") passed, $failed failed"
[ "$failed" -eq 0 ]
