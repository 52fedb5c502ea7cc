#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Checks of the series' code that need Kbuild. $1 is one of the cases below; distro takes CONFIG.

# shellcheck source=ci/kernel/kbuild.sh
. "$(dirname "$0")/../kernel/kbuild.sh"

ours='move_pages2|pagemove'

if [ "$1" = distro ]; then choose distro; else choose test; fi
mkdir -p "$out"
"$ROOT/ci/kernel/apply.sh"
if [ "$1" = distro ] || ! grep -qsx CONFIG_MOVE_PAGES2=y "$out/.config"; then configure; fi

# Builds the targets, and fails on any diagnostic about one of our files.
build_cleanly() {
	kbuild_quietly "$@"
	! grep -B1 -A12 -E -- "--> .*($ours)|($ours).*: warning" "$out/log"
}

# Runs sed's script $2 on the tree's file $1, until this script ends.
edit_for_now() {
	edited=$tree/$1
	trap 'mv "$edited.orig" "$edited" && touch "$edited"' EXIT
	sed -E -i.orig "$2" "$edited"
	! cmp -s "$edited" "$edited.orig" || die "the edit of $1 changes nothing"
}

case $1 in
clippy)
	rm -f "$out"/{rust/kernel.o,mm/move_pages2/move_pages2.o}
	# A tree that needs Rust 1.80 or later keeps its own settings. The others check for 1.74.
	settings=$ROOT/ci/test/clippy
	! grep -qs '^msrv = "1.[89]' "$tree/.clippy.toml" || settings=$tree
	build_cleanly CLIPPY=1 CLIPPY_CONF_DIR="$settings" mm/move_pages2/
	[ "$(grep -cE 'CLIPPY.* (rust/kernel|mm/move_pages2/move_pages2)\.o' "$out/log")" -eq 2 ]
	;;
rustdoc)
	build_cleanly rustdoc
	ls "$out/Documentation/output/rust/rustdoc/kernel/pagemove/index.html"
	;;
no-panic)
	# Overflow checks are on, so an unchecked sum would show as a call too.
	# Kbuild's limit on stack frames doesn't cover Rust, so hold them under 2 KiB here.
	kbuild_quietly mm/move_pages2/
	objdump -dr "$out"/{rust/kernel.o,mm/move_pages2/move_pages2.o} |
		awk -v ours="$ours" '/>:$/ { name = $2; seen += name ~ ours }
			name ~ /4core9panicking/ { next } # rustc 1.85 leaves one in that nothing calls.
			name ~ ours && /R_X86.*(panic|_fail|unwrap)/ { print name, $3; found = 1 }
			name ~ ours && /sub +\$0x([89a-f]..|....),%rsp/ { print name, $NF; found = 1 }
			END { exit found || !seen }'
	;;
renamed)
	# Swaps the old and the new names, so that the helpers must take the branch that they didn't.
	edit_for_now include/linux/hugetlb.h 's/\bfolio_(isolate_hugetlb)/\1/;t;s/\bisolate_hugetlb/folio_&/
		s/(folio_putback)_active(_hugetlb)/\1\2/;t;s/(folio_putback)(_hugetlb)/\1_active\2/'
	build_cleanly mm/pagemove/
	names=$(nm -uj "$out"/mm/pagemove/built-in.a | grep -E '(isolate|putback.*)_hugetlb' | sort -u)
	[ "$(wc -l <<<"$names")" -eq 2 ]
	for name in $names; do grep -q " $name(" "$edited"; done
	;;
sleep-under-lock)
	edit_for_now mm/move_pages2/large/split.rs '/let mut walker = /a task.resched();'
	kbuild_quietly mm/move_pages2/
	;;
wait-with-folios)
	# The permit was lent while the queues were empty, and is used after the scan has filled them.
	edit_for_now mm/move_pages2/pipeline.rs '/pipeline.place\(/a task.nap(permit, 1);'
	kbuild_quietly mm/move_pages2/
	;;
sequence-type)
	edit_for_now mm/pagemove/compat.h 's/mm->mm_lock_seq/mm->hiwater_rss/g'
	kbuild_quietly mm/pagemove/task.o
	;;
broken-invariant)
	# Queues with no room. The guest's command must see ERANGE, and its kernel must warn only once.
	edit_for_now mm/move_pages2/queue.rs 's/self.method.batch.min\(self.round_len\)/0/'
	kbuild_quietly bzImage
	call="$(printf %q "$BIN/move-pages2-bench") repeat shared move_pages2 --pages 512"
	IMAGE=$out/arch/x86/boot/bzImage APPEND=panic_on_warn=0 "$ROOT/ci/guest.sh" "$call; $call" &>"$out/log" && die "the guest saw no fault"
	grep -a 'out of range\|broken invariant' "$out/log"
	[ "$(grep -ac 'os error 34' "$out/log")" -eq 2 ]
	[ "$(grep -ac '\] move_pages2: broken invariant' "$out/log")" -eq 1 ]
	;;
headers)
	kbuild_quietly headers
	;;
distro)
	mapfile -t helpers < <(cd "$tree" && printf '%s\n' mm/pagemove/*.c && grep -l lru_add_drain_start mm/*.c)
	build_cleanly mm/move_pages2/ mm/{migrate,rmap}.o kernel/seccomp.o "${helpers[@]/%.c/.o}"
	;;
esac
