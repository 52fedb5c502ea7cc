#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# Installs each product as a user would, builds against it elsewhere, and runs the results.

# shellcheck source=tests/userspace/suite.sh
. "$(dirname "$0")/../../tests/userspace/suite.sh"

PREFIX=/opt/mp2
STRICT=(-Wall -Wextra -Wconversion -pedantic -Werror)

staged() { make -s "$1" DESTDIR="$2" PREFIX="${3:-$PREFIX}"; }

installs() {
	staged install "$out/stage"
	(cd "$out/stage" && find . -type f -printf '%m %P\n' | sort -k2) | diff - <(
		cat <<-EOF
			755 opt/mp2/bin/move-pages2
			644 opt/mp2/include/move_pages2.h
			644 opt/mp2/lib/libmove_pages2_preload.so
			644 opt/mp2/lib/pkgconfig/move_pages2.pc
			644 opt/mp2/share/man/man2/move_pages2.2
		EOF
	)
}

uninstalls() {
	staged install "$scratch/a b"
	[ -x "$scratch/a b$PREFIX/bin/move-pages2" ]
	staged uninstall "$scratch/a b"
	[ -z "$(find "$scratch/a b" -type f)" ]
}

package() { PKG_CONFIG_LIBDIR=$out/stage$PREFIX/lib/pkgconfig pkg-config "$@" move_pages2; }

describes_itself() {
	[ "$(package --variable=preload)" = "$PREFIX/lib/libmove_pages2_preload.so" ]
	[ "move-pages2 $(package --modversion)" = "$("$out/stage$PREFIX/bin/move-pages2" --version)" ]
}

# compile COMPILER ARGUMENT...
compile() {
	local flags
	read -ra flags <<<"$(package --define-variable=prefix="$out/stage$PREFIX" --cflags)"
	"$@" "${STRICT[@]}" "${flags[@]}"
}

# The example is cut out of the page as a reader sees it.
builds_the_example() {
	groff -man -ww -Tascii -P-cbou "$out/stage$PREFIX/share/man/man2/move_pages2.2" >"$out/page" 2>"$scratch/warnings"
	diff /dev/null "$scratch/warnings"
	sed -n '/Program source/,/^SEE ALSO/p' "$out/page" | sed '1d; $d' >"$scratch/example.c"
	compile cc -std=c99 "$scratch/example.c" -o "$out/example"
}

builds_with_the_header() {
	compile cc -std=c11 tests/userspace/header.c -o "$out/header-c"
	compile c++ -x c++ -std=c++17 tests/userspace/header.c -o "$out/header-c++"
}

# A constant with two values would be a redefinition.
meets_the_kernels_header() {
	local kernels=linux-6.8.0/include/uapi/linux/move_pages2.h
	compile cc -std=c99 -fsyntax-only -include move_pages2.h -include $kernels -xc /dev/null
	compile cc -std=gnu17 -fsyntax-only -include $kernels -include move_pages2.h -xc /dev/null
}

# The same sources give the same commit, so cargo's caches serve the next run too.
publish() {
	local when='2000-01-01T00:00Z'
	mkdir "$out/repository"
	cp -r Cargo.toml Cargo.lock LICENSES rust-syscall tools tests "$out/repository"
	cd "$out/repository"
	git init -q -b main && git add .
	GIT_AUTHOR_DATE=$when GIT_COMMITTER_DATE=$when \
		git -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false commit -qm snapshot
}

# Debian 12's newer cargo doesn't fit its git library. Then the oldest one is unpacked and used.
choose_cargo() {
	local oldest
	git_cargo=cargo
	cargo new --quiet --vcs none "$scratch/trial"
	(cd "$scratch/trial" && cargo add --git "file://$out/repository" move-pages2) 2>"$scratch/log" && return
	grep -q git_proxy_options "$scratch/log" || return 0
	git_cargo=$BUILD/tools/old-cargo/usr/bin/cargo
	say "This cargo can't use git sources; using $git_cargo"
	[ ! -x "$git_cargo" ] || return 0
	oldest=$(apt-cache madison cargo-web | awk '{ print $3 }' | sort -V | sed -n 1p)
	(cd "$scratch" && apt-get download -qq -o Acquire::Retries=5 "cargo-web=$oldest")
	mkdir -p "$BUILD/tools"
	dpkg -x "$scratch"/cargo-web_*.deb "$BUILD/tools/old-cargo"
}

# Two versions of cargo in one directory would rebuild each other's work.
git_target() { if [ "$git_cargo" = cargo ]; then dirname "$BIN"; else echo "$BUILD/tools/old-cargo/target"; fi; }

depends_by_git() {
	cargo new --quiet --vcs none --edition 2021 "$scratch/consumer"
	cp Cargo.lock "$scratch/consumer"
	cp rust-syscall/examples/move_buffer.rs "$scratch/consumer/src/main.rs"
	cd "$scratch/consumer"
	"$git_cargo" add --git "file://$out/repository" move-pages2
	"$git_cargo" install --path . --root "$out/cargo" --target-dir "$(git_target)"
}

installs_by_git() {
	cd "$scratch"
	"$git_cargo" install --locked --git "file://$out/repository" move-pages2-cli \
		--root "$out/cargo" --target-dir "$(git_target)"
}

needs_libc_alone() { [ "$(cargo tree -p move-pages2 --prefix none | cut -d' ' -f1 | xargs)" = 'move-pages2 libc' ]; }

prints_what_the_page_shows() {
	"$out/example" 1 | diff - <(sed -n 's/^ *\(page [0-9]:.*\|[0-9] failed\)$/\1/p' "$out/page")
}

patched() {
	check "the man page's example prints what the page shows" prints_what_the_page_shows
	check "the header works in C" "$out/header-c" 1
	check "the header works in C++" "$out/header-c++" 1
	check "the outside project moves pages" exits 0 'on node 2, through move_pages2' "$out/cargo/bin/consumer" 2
	check "cargo's command line moves pages" exits 0 'Recommended: mode 2' \
		"$out/cargo/bin/move-pages2" tune --size 1M --rounds 1 --modes 2 --batches 64
	check "the installed preload library redirects" env EXPECT='2 512' \
		LD_PRELOAD="$out/stage$PREFIX/lib/libmove_pages2_preload.so" "$BIN/move-pages2-userspace-tests" patched settings
	echo 0 >/proc/sys/vm/move_pages2_enabled
	check "the header sees the call switched off" "$out/header-c" 0
}

stock() {
	check "the example names a stock kernel" exits 1 'Function not implemented' "$out/example" 1
	check "the header is harmless on a stock kernel" "$out/header-c" 0
	check "the outside project falls back" exits 0 'on node 2, through move_pages' "$out/cargo/bin/consumer" 2
}

host() {
	check "make install honours DESTDIR and PREFIX" installs
	check "make uninstall removes it all" uninstalls
	check "a relative PREFIX is refused" exits 2 'absolute paths' staged install "$scratch/" here
	check "pkg-config gives the paths and the version" describes_itself
	check "the man page's example compiles" builds_the_example
	check "the header compiles as C and C++" builds_with_the_header
	check "the header agrees with the kernel's" meets_the_kernels_header
	check "the crate depends on libc alone" needs_libc_alone
	check "cargo package" cargo package --allow-dirty -p move-pages2
	(publish)
	choose_cargo
	check "an outside project depends on the crate by git" depends_by_git
	check "cargo install --git" installs_by_git
	in_guest patched
	IMAGE=$STOCK_IMAGE in_guest stock
}

main "$@"
