#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Sets up the rustc and bindgen that the tree in $WORK/linux needs, unless KMAKE names them.
# Prints the arguments, one a line, that make Kbuild use them.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

# For Linux 6.12 and later, where the distro has none that is new enough
BINDGEN=0.71.1
: "${RUSTUP:=rustup}"

tree=$WORK/linux
exec 3>&1 >&2
use() { printf '%s\n' "$@" >&3; }
named() { [[ " ${KMAKE:-}" == *" $1="* ]]; }

# build_bindgen VERSION ROOT
build_bindgen() {
	[ "$("$2/bin/bindgen" --version 2>/dev/null)" != "bindgen $1" ] || return 0
	"$ROOT/ci/setup.sh" cargo
	say "Building bindgen $1 into $2"
	# It runs for seconds, so more optimisation would cost more time than it saves.
	CARGO_PROFILE_RELEASE_OPT_LEVEL=1 cargo install --locked --force --version "$1" \
		--no-default-features --features runtime --root "$2" bindgen-cli
}

# use_rust PROGRAMS LIBRARY
use_rust() { use {,HOST}RUSTC="$1/rustc" CLIPPY_DRIVER="$1/clippy-driver" RUST_LIB_SRC="$2"; }

rust_from_rustup() {
	local root install=(toolchain install "$1" --profile minimal --component "rust-src,clippy" --no-self-update)
	sysroot() { RUSTUP_AUTO_INSTALL=0 "$RUSTUP" run "$1" rustc --print sysroot; }
	command -v "$RUSTUP" >/dev/null ||
		die "this Linux 6.8 needs rustc $1, and there is no rustup to fetch it." \
			"Install rustup (https://rustup.rs) and try again, or name such a compiler: KMAKE=RUSTC=PATH"
	if ! root=$(sysroot "$1" 2>/dev/null) || [ ! -d "$root/lib/rustlib/src/rust/library" ]; then
		say "Installing Rust $1 with rustup"
		"$RUSTUP" "${install[@]}" ||
			die "rustup could not install Rust $1. Check the network and try again, or name such a compiler: KMAKE=RUSTC=PATH"
		root=$(sysroot "$1")
	fi
	use_rust "$root/bin" "$root/lib/rustlib/src/rust/library"
}

pinned_rust() {
	local programs
	programs=$(query entries "at-rust$1")
	if [ -n "$programs" ]; then
		"$ROOT/ci/setup.sh" "rust$1"
		use_rust "$programs" "/usr/src/rustc-$1/library"
	else
		rust_from_rustup "$1"
	fi
}

pinned_bindgen() {
	local package
	package=$(query entries "bindgen$1")
	if [ -n "$package" ]; then
		"$ROOT/ci/setup.sh" "bindgen$1"
		use BINDGEN="$package"
	else
		build_bindgen "$1" "$BUILD/tools/bindgen-$1"
		use BINDGEN="$BUILD/tools/bindgen-$1/bin/bindgen"
	fi
}

[ "${SETUP:-yes}" != no ] || exit 0
if [ "$(series_for "$tree")" = 6.8 ]; then
	named RUSTC || pinned_rust "$("$tree/scripts/min-tool-version.sh" rustc)"
	named BINDGEN || pinned_bindgen "$("$tree/scripts/min-tool-version.sh" bindgen)"
else
	named RUSTC || "$ROOT/ci/setup.sh" rust
	if ! named BINDGEN && [ -n "$(query distro)" ] && [[ $(query entries rust) != *bindgen* ]]; then
		build_bindgen $BINDGEN "$BUILD/tools"
	fi
fi
