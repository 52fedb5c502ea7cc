#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Set-up on each kind of system, and LINUX=6.8. Stand-ins take the place of sudo, rustup and
# cargo, and a local server that of kernel.org, so nothing is installed or fetched.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

dir=$(mktemp -d)
server=
trap '[ -z "$server" ] || kill $server; rm -rf "$dir"' EXIT
unset MAKEFLAGS MFLAGS MAKELEVEL MAKEOVERRIDES LINUX SHA256 SETUP KMAKE CONFIG SUITES
export BUILD=$dir/build OS_RELEASE=$dir/os-release RUSTUP=$dir/bin/rustup no_proxy=127.0.0.1

stand_in() { { echo '#!/bin/bash' && cat; } | install -D /dev/stdin "$dir/bin/$1"; }

# A user who is not root, on a system without any package
stand_in id <<<'echo 1000'
stand_in dpkg-query </dev/null
stand_in sudo <<<"echo \"\$*\" >>$dir/calls"
stand_in rustup <<-EOF
	echo "rustup \$*" >>$dir/calls
	case \$1 in
	toolchain) [ ! -e $dir/offline ] && mkdir -p $dir/rust/\$3/lib/rustlib/src/rust/library ;;
	run) ls -d $dir/rust/\$2 ;;
	esac
EOF
stand_in cargo <<-EOF
	echo "cargo \$*" >>$dir/calls
	printf '#!/bin/sh\necho bindgen %s\n' "\$5" | install -D /dev/stdin "\${*: -2:1}/bin/bindgen"
EOF

on() {
	echo "VERSION_CODENAME=$1" >"$OS_RELEASE"
	rm -rf "$BUILD" "$dir"/{rust,offline} && : >"$dir/calls"
	PATH=$dir/bin:$PATH
}

# installs PACKAGE...: each went to apt-get, through sudo.
installs() { for package; do grep "^env .* apt-get install .* $package\( \|$\)" "$dir/calls" || return; done; }
never() { ! grep -E -- "$1" "$dir/calls"; }

# Runs the first step of a target, which is its set-up.
set_up() {
	local step
	read -ra step < <(make -n "$@" | sed -n 1p)
	[ "${step[0]}" = ci/setup.sh ]
	"${step[@]}"
}

# run_needs CODENAME SOURCE PACKAGE...
run_needs() {
	on "$1"
	set_up run 2>&1 | grep '^==> Installing with apt-get: .* qemu-system-x86'
	installs "${@:3}"
	never 'shellcheck|clang-19 |debhelper|lintian| jq'
	# shellcheck disable=SC2016 # make expands it.
	[ "$(make -s --eval='source: ; @echo $(LINUX)' source)" = "$2" ]
}

table_is_whole() { ! awk '/^[^#]/ && NF != 5' ci/packages/table.txt | grep .; }

lists_what_is_missing() {
	on fedora
	stand_in old/rustc <<<'echo rustc 1.63.0'
	mkdir "$dir/few"
	for tool in awk cat dirname grep sed sort tr; do ln -s "$(command -v $tool)" "$dir/few"; done
	fails_with 'This system lacks' env PATH="$dir/bin/old:$dir/few" ci/setup.sh kernel rust guest >"$dir/message"
	grep -x '  rustc 1.78 or later (found 1.63.0)' "$dir/message"
	grep -x '  qemu-system-x86_64 7.2 or later' "$dir/message"
	grep -x '  the C header gelf.h' "$dir/message"
	never .
}

accepts_a_system_with_the_tools() { on fedora && ci/setup.sh guest && never .; }

# A Linux 6.8 that names rustc $1, and has nothing else
new_tree() {
	mkdir -p "$2/scripts" && touch "$2/Kbuild"
	printf 'VERSION = 6\nPATCHLEVEL = 8\n' >"$2/Makefile"
	printf '#!/bin/sh\ncase $%s in rustc) echo %s ;; bindgen) echo 0.65.1 ;; esac\n' 1 "$1" |
		install /dev/stdin "$2/scripts/min-tool-version.sh"
}

toolchain_for() { new_tree "$1" "$dir/work/linux" && WORK=$dir/work ci/kernel/toolchain.sh; }

# from_ubuntu VERSION RUSTC PACKAGE...
from_ubuntu() {
	on noble
	toolchain_for "$1" | tee "$dir/arguments"
	installs "${@:3}" bindgen-0.65
	grep -x "RUSTC=$2" "$dir/arguments"
	grep -x "RUST_LIB_SRC=/usr/src/rustc-$1/library" "$dir/arguments"
	grep -x BINDGEN=bindgen-0.65 "$dir/arguments"
	never '^(rustup|cargo)'
}

named_tools_stay() { on trixie && [ -z "$(KMAKE='RUSTC=mine BINDGEN=mine' toolchain_for 1.74.1)" ] && never .; }

serve() {
	mkdir -p "$dir/www/v6.x"
	new_tree 1.74.1 "$dir/linux-6.8"
	tar -C "$dir" -cJf "$dir/www/v6.x/linux-6.8.tar.xz" linux-6.8
	sum=$(sha256sum <"$dir/www/v6.x/linux-6.8.tar.xz" | cut -d' ' -f1)
	exec 3< <(exec python3 -u -m http.server --bind 127.0.0.1 --directory "$dir/www" 0 2>"$dir/requests")
	server=$!
	read -r _ _ _ _ _ port _ <&3
}

# The steps of `make run LINUX=6.8` up to the compilation. The tools' PATH would hide the stand-ins.
prepare() {
	make -s LINUX=6.8 KERNEL_MIRROR="http://127.0.0.1:$port" "$@" prepare \
		--eval="prepare: ; @export PATH='$PATH'; ci/kernel/source.sh && ci/kernel/toolchain.sh"
}

from_rustup() {
	on trixie
	prepare SHA256="$sum" | tee "$dir/arguments"
	grep '^rustup toolchain install 1.74.1 .*rust-src' "$dir/calls"
	grep '^cargo install .*--version 0.65.1 .*bindgen-cli' "$dir/calls"
	grep -x "RUSTC=$dir/rust/1.74.1/bin/rustc" "$dir/arguments"
	grep -x "BINDGEN=$BUILD/tools/bindgen-0.65.1/bin/bindgen" "$dir/arguments"

	: >"$dir/calls"
	prepare SHA256="$sum" | diff - "$dir/arguments"
	never 'install'
	[ "$(grep -c 'GET /v6.x/linux-6.8.tar.xz' "$dir/requests")" -eq 1 ]
}

# refused MESSAGE VARIABLE...
refused() { on trixie && fails_with "$1" prepare "${@:2}"; }
offline() { on trixie && touch "$dir/offline" && fails_with 'could not install Rust 1.74.1. Check' prepare SHA256="$sum"; }

check "set-up: each row of the table has every column" table_is_whole
debian=/usr/src/linux-source-6.12.tar.xz
check "set-up: make run on Debian 12" run_needs bookworm $debian linux-source-6.12 rustc-web cargo-web
check "set-up: make run on Debian 13" run_needs trixie $debian linux-source-6.12 rustc bindgen cargo
check "set-up: make run on Ubuntu 24.04" run_needs noble /usr/src/linux-source-6.8.0.tar.bz2 linux-source-6.8.0 cargo-1.91
check "set-up: another system is told what it lacks" lists_what_is_missing
check "set-up: another system that has the tools goes on" accepts_a_system_with_the_tools
check "set-up: Ubuntu's 6.8 gets Ubuntu's rustc" from_ubuntu 1.75.0 /usr/bin/rustc rustc rust-src
check "set-up: so does kernel.org's" from_ubuntu 1.74.1 /usr/lib/rust-1.74/bin/rustc rustc-1.74 rust-1.74-src
check "set-up: tools that KMAKE names are left alone" named_tools_stay
serve
check "LINUX=6.8: the source, rustc and bindgen are fetched once" from_rustup
check "LINUX=6.8: another tarball is refused" refused "has the SHA-256 $sum, not c969dea4.*965f3"
check "LINUX=6.8: a failed download has a remedy" refused 'could not download.*LINUX=FILE' KERNEL_MIRROR="http://127.0.0.1:$port/gone"
check "LINUX=6.8: a missing rustup has a remedy" refused 'no rustup.*Install rustup' SHA256="$sum" RUSTUP="$dir/none"
check "LINUX=6.8: a failing rustup has a remedy" offline
[ "$failures" -eq 0 ]
