# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Configuring and building the tree in $WORK/linux, for the scripts that source this.

# shellcheck source=ci/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../lib.sh"

tree=$WORK/linux

# The project's make must not leak its variables and flags into the kernel's.
unset MAKEFLAGS MFLAGS MAKELEVEL MAKEOVERRIDES

# Lets ccache recognise an object wherever the checkout is and whenever the source was unpacked.
export CCACHE_BASEDIR=$WORK CCACHE_NOHASHDIR=1 CCACHE_DEPEND=1
export CCACHE_SLOPPINESS=include_file_mtime,include_file_ctime,time_macros

mkdir -p "$WORK"
exec 9>"$WORK/lock"
flock -n 9 || { say "Waiting for another build in $WORK" && flock 9; }
"$ROOT/ci/kernel/source.sh"

toolchain=$("$ROOT/ci/kernel/toolchain.sh")
mapfile -t kmake < <(grep . <<<"$toolchain")
read -ra chosen <<<"${KMAKE:-}"
kmake+=("${chosen[@]}")

# Sets $out and $configs for the test, stock, generic or debug kernel, or for $CONFIG.
choose() {
	out=$WORK/test
	configs=("$ROOT/ci/kernel/config/test.config" "$ROOT/Kconfig.fragment")
	! grep -qs '!ARCH_HAS_PREEMPT_LAZY' "$tree/kernel/Kconfig.preempt" ||
		configs+=("$ROOT/ci/kernel/config/lazy-preemption.config")
	case $1 in
	generic) configs+=("$ROOT/ci/kernel/config/generic.config") ;;
	debug)
		out=$WORK/debug
		configs+=("$ROOT/ci/kernel/config/debug.config")
		kmake=(CC=clang-19 "${kmake[@]}")
		;;
	distro)
		out=$WORK/distro
		read -ra configs <<<"${CONFIG:?}"
		configs+=("$ROOT/Kconfig.fragment")
		;;
	esac
	flavour=$1
}

kbuild() { make -C "$tree" O="$out" -j"$(nproc)" "${kmake[@]}" "$@" 9>&-; }

progress() {
	local steps=0 step
	while IFS= read -r step; do
		[[ $step =~ ^\ \ [A-Z] ]] || continue
		((++steps % 100)) || echo "    $steps steps, now ${step##* }" >&2
	done
}

# Runs kbuild with its output in a log, and shows a count of the steps.
kbuild_quietly() {
	kbuild "$@" 2>&1 | tee "$out/log" | progress && return
	tail -n 60 "$out/log" >&2
	die "the build failed; see $out/log"
}

rustc_version() {
	local rustc
	rustc=$(printf '%s\n' RUSTC=rustc "${kmake[@]}" | sed -n 's/^RUSTC=//p' | tail -n 1)
	"$rustc" --version | cut -d' ' -f2 || die "there is no Rust compiler '$rustc'"
}

check_toolchain() {
	local have need
	have=$(rustc_version) need=$("$tree/scripts/min-tool-version.sh" rustc)
	[ "$(series_for "$tree")" != 6.8 ] || [ "$have" = "$need" ] ||
		die "this Linux $(linux_version "$tree") builds with rustc $need only, not $have. Name that one in KMAKE, or leave RUSTC and SETUP unset (docs/building.md)"
	kbuild -s rustavailable >/dev/null || die "the Rust toolchain does not fit this kernel: see above"
}

# Key files that a distro's config names are not in its source.
forget_missing_keys() {
	local option file
	for option in SYSTEM_TRUSTED_KEYS SYSTEM_REVOCATION_KEYS; do
		file=$(sed -n "s/^CONFIG_$option=\"\(.*\)\"/\1/p" "$out/.config")
		[ -z "$file" ] || (cd "$tree" && [ -e "$file" ]) && continue
		say "Leaving CONFIG_$option empty: there is no $file"
		"$tree/scripts/config" --file "$out/.config" --set-str $option ""
	done
}

configure() {
	local config required=("${configs[@]}")
	check_toolchain
	if [ "$flavour" = distro ]; then
		required=("$ROOT/Kconfig.fragment")
		: >"$out/.config"
	else
		kbuild -s tinyconfig >/dev/null
	fi
	# Of two lines for one option, the later counts.
	for config in "${configs[@]}"; do
		[ -f "$config" ] || die "no config file $config"
		"$ROOT/ci/kernel/kconfig.py" merge "$out/.config" "$config"
	done
	forget_missing_keys
	kbuild -s olddefconfig
	"$ROOT/ci/kernel/kconfig.py" check "$tree" "$out/.config" "${required[@]}"
}
