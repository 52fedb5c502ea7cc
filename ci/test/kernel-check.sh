#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Checks of the series' code that need Kbuild: clippy, no-panic, headers, or distro (with CONFIG).

# shellcheck source=ci/kernel/kbuild.sh
. "$(dirname "$0")/../kernel/kbuild.sh"

ours='move_pages2|migrate|fixed_vec|user_array'

if [ "$1" = distro ]; then choose distro; else choose test; fi
mkdir -p "$out"
"$ROOT/ci/kernel/apply.sh"
if [ "$1" = distro ] || ! grep -qsx CONFIG_MOVE_PAGES2=y "$out/.config"; then configure; fi

# Builds the targets, and fails on any diagnostic about one of our files.
build_cleanly() {
	kbuild_quietly "$@"
	! grep -B1 -A12 -E -- "--> .*($ours)|($ours).*: warning" "$out/log"
}

case $1 in
clippy)
	rm -f "$out"/{rust/kernel.o,mm/move_pages2/move_pages2.o}
	build_cleanly CLIPPY=1 CLIPPY_CONF_DIR="$ROOT/ci/test/clippy" mm/move_pages2/
	[ "$(grep -cE 'CLIPPY.* (rust/kernel|mm/move_pages2/move_pages2)\.o' "$out/log")" -eq 2 ]
	;;
no-panic)
	# Overflow checks are on, so an unchecked sum would show as a call too.
	# Kbuild's limit on stack frames doesn't cover Rust, so hold them under 2 KiB here.
	kbuild_quietly mm/move_pages2/
	objdump -dr "$out"/{rust/kernel.o,mm/move_pages2/move_pages2.o} |
		awk -v ours="$ours" '/>:$/ { name = $2; seen += name ~ ours }
			name ~ ours && /R_X86.*(panic|_fail|unwrap)/ { print name, $3; found = 1 }
			name ~ ours && /sub +\$0x([89a-f]..|....),%rsp/ { print name, $NF; found = 1 }
			END { exit found || !seen }'
	;;
headers)
	kbuild_quietly headers
	;;
distro)
	mapfile -t glue < <(cd "$ROOT/linux-6.8.0" && printf '%s\n' mm/rust_migrate/*.c)
	build_cleanly mm/move_pages2/ mm/{migrate,rmap}.o "${glue[@]/%.c/.o}"
	;;
esac
