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
	(cd "$out/stage" && find . ! -type d -printf '%m %P\n' | LC_ALL=C sort -k2) | diff - <(
		cat <<-EOF
			755 opt/mp2/bin/move-pages2
			644 opt/mp2/include/libmove_pages2.h
			644 opt/mp2/include/move_pages2.h
			777 opt/mp2/lib/libmove_pages2.so
			644 opt/mp2/lib/libmove_pages2.so.1
			644 opt/mp2/lib/libmove_pages2_preload.so
			644 opt/mp2/lib/pkgconfig/libmove_pages2.pc
			644 opt/mp2/lib/pkgconfig/move_pages2.pc
			644 opt/mp2/share/man/man2/move_pages2.2
		EOF
	)
}

uninstalls() {
	staged install "$scratch/a b"
	[ -x "$scratch/a b$PREFIX/bin/move-pages2" ]
	staged uninstall "$scratch/a b"
	[ -z "$(find "$scratch/a b" ! -type d)" ]
}

staged_config() { PKG_CONFIG_LIBDIR=$out/stage$PREFIX/lib/pkgconfig pkg-config "$@"; }
package() { staged_config "$@" move_pages2; }

describes_itself() {
	[ -z "$(package --libs | xargs)" ]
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

# A constant with two values would be a redefinition, and so would a structure. The kernel's header
# may lie on the search path or not, be installed, or be older than ranges.
meets_the_kernels_header() {
	local tree=$ROOT/linux-6.8.0/include/uapi place kernels compiler
	mkdir -p "$scratch"/{installed,older}/linux
	sed 's/_UAPI//' "$tree/linux/move_pages2.h" >"$scratch/installed/linux/move_pages2.h"
	sed '/^struct/,/^};/d; /RANGE\|VER0/d' "$scratch/installed/linux/move_pages2.h" >"$scratch/older/linux/move_pages2.h"
	for place in "$tree" "$scratch/installed" "$scratch/older"; do
		kernels=$place/linux/move_pages2.h
		for compiler in 'cc -xc -std=c99' 'c++ -xc++' "cc -xc -I$place" "c++ -xc++ -I$place"; do
			read -ra compiler <<<"$compiler"
			compile "${compiler[@]}" -fsyntax-only -include move_pages2.h -include "$kernels" /dev/null
			compile "${compiler[@]}" -fsyntax-only -include "$kernels" -include move_pages2.h /dev/null
		done
	done
}

# Whichever comes first defines the structures, and the other repeats the constants.
has_the_kernels_structures() {
	compile cc -std=c11 -include linux-6.8.0/include/uapi/linux/move_pages2.h -S tests/userspace/header.c -o - |
		diff - <(compile cc -std=c11 -S tests/userspace/header.c -o -)
}

exports_its_header() {
	local library=$out/stage$PREFIX/lib/libmove_pages2.so
	objdump -p "$library" | grep -E '^ +SONAME +libmove_pages2\.so\.1$'
	nm -D --defined-only --format=just-symbols "$library" | sort |
		diff - <(sed -n 's/^[a-z].*[ *]\(mp2_[a-z_]*\)(.*/\1/p' include/libmove_pages2.h | sort)
}

# link COMPILER ARGUMENT...
link() {
	local flags
	read -ra flags <<<"$(PKG_CONFIG_SYSROOT_DIR=$out/stage staged_config --cflags --libs libmove_pages2)"
	"$@" "${STRICT[@]}" -DVERSION="\"$(staged_config --modversion libmove_pages2)\"" "${flags[@]}"
}

# shown LANGUAGE: the block of that kind in the manual's page about the library.
shown() { sed -n "/^\`\`\`$1\$/,/^\`\`\`\$/p" docs/library.md | sed '1d; $d'; }

builds_with_the_library() {
	link cc -std=c11 -pthread tests/userspace/library.c -o "$out/library-c"
	link c++ -x c++ -std=c++17 -pthread tests/userspace/library.c -o "$out/library-c++"
	shown c | link cc -xc -std=c99 - -o "$out/evacuate"
	shown python >"$out/place.py"
}

linked() { LD_LIBRARY_PATH=$out/stage$PREFIX/lib "$@"; }

# places_an_array CALL. The example runs as shown. Then Linux says where the array's pages are.
places_an_array() {
	linked /usr/bin/python3 - "$out/place.py" 2 <<-'EOF' | diff - <(shown console | sed "1d; s/move_pages2$/$1/")
		import ctypes, runpy, sys
		del sys.argv[0]
		table = runpy.run_path(sys.argv[0], run_name="__main__")["table"]
		pages = range(table.ctypes.data, table.ctypes.data + table.nbytes, 4096)
		count, found = len(pages), (ctypes.c_int * len(pages))()
		assert ctypes.CDLL("libnuma.so.1").move_pages(0, count, (ctypes.c_void_p * count)(*pages), None, found, 0) == 0
		assert set(found) == {2} and table.sum() == table.size * (table.size - 1) // 2
	EOF
}

evacuates_a_process() {
	local pid
	mkfifo "$scratch/ready"
	busybox sh -c "echo >$scratch/ready; kill -STOP \$\$" &
	pid=$!
	# shellcheck disable=SC2064
	trap "kill -KILL $pid" EXIT
	read -r <"$scratch/ready"
	rm "$scratch/ready"
	linked "$out/evacuate" $pid 2 | grep '^[1-9][0-9]* pages moved'
	grep -E ' stack .* N2=' /proc/$pid/numa_maps
}

# library 1|0: whether the kernel has the call.
library() {
	local how='through the call'
	[ "$1" = 1 ] || how='through the fallback'
	check "the library works in C, $how" linked "$out/library-c" "$1"
	check "the library works in C++, $how" linked "$out/library-c++" "$1"
	check "the manual's C example moves a process, $how" evacuates_a_process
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
	library 1
	check "the manual's Python example moves a NumPy array" places_an_array move_pages2
	echo 0 >/proc/sys/vm/move_pages2_enabled
	check "the header sees the call switched off" "$out/header-c" 0
}

stock() {
	check "the example names a stock kernel" exits 1 'Function not implemented' "$out/example" 1
	check "the header is harmless on a stock kernel" "$out/header-c" 0
	check "the outside project falls back" exits 0 'on node 2, through move_pages' "$out/cargo/bin/consumer" 2
	library 0
	check "the manual's Python example falls back" places_an_array move_pages
}

host() {
	check "make install honours DESTDIR and PREFIX" installs
	check "make uninstall removes it all" uninstalls
	check "a relative PREFIX is refused" exits 2 'absolute paths' staged install "$scratch/" here
	check "pkg-config gives the paths and the version" describes_itself
	check "the man page's example compiles" builds_the_example
	check "the header compiles as C and C++" builds_with_the_header
	check "the header agrees with the kernel's" meets_the_kernels_header
	check "the header has the kernel's structures" has_the_kernels_structures
	check "the library has its soname, and exports its header's functions alone" exports_its_header
	check "programs build with the library" builds_with_the_library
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
