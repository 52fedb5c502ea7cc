#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# The preload library, under a program that is linked against the system's libnuma.

# shellcheck source=tests/userspace/suite.sh
. "$(dirname "$0")/../../tests/userspace/suite.sh"

tests=$BIN/move-pages2-userspace-tests

library=$(realpath -m "$BIN/libmove_pages2_preload.so")

preloaded() { env LD_PRELOAD="$library" "$@"; }

# sets 'MODE BATCH' VARIABLE=VALUE...: the kernel is given these numbers.
sets() { preloaded EXPECT="$1" "${@:2}" "$tests" patched settings; }

# refuses VARIABLE VALUE: the library says so, and the real function moves the page.
refuses() { exits 0 "$1 is '$2': expected" preloaded "$1=$2" "$tests" off settings; }

# notices COUNT COMMAND...: under EXCHANGE it succeeds, and the library warns so often.
notices() {
	preloaded MOVE_PAGES2_EXCHANGE=1 "${@:2}" 2>"$scratch/said"
	cat "$scratch/said"
	[ "$(grep -c 'may evict memory' "$scratch/said")" -eq "$1" ]
}

# The programs bind their symbols at the start, so that the loader takes no stack of theirs later.
builds_callers() {
	local from=$ROOT/tests/userspace/callers cc=(cc -O2 -Wall -Wextra -Werror -pthread '-Wl,-z,now')
	"${cc[@]}" -fPIE -pie -DWITH_LIBNUMA=1 "$from/places.c" -o "$out/places" -Wl,--no-as-needed -lnuma
	"${cc[@]}" -fPIE -pie -DWITH_LIBNUMA=0 "$from/places.c" -o "$out/places-without-libnuma"
	"${cc[@]}" -fPIC -shared "$from/next.c" -o "$out/next.so"
}

# redirected COMMAND...: it succeeds under the library, and pages go through the call.
redirected() {
	local tracing=/sys/kernel/tracing status=0
	echo >$tracing/trace
	echo 1 >$tracing/events/move_pages2/enable
	preloaded MOVE_PAGES2_BATCH=64 "$@" || status=$?
	echo 0 >$tracing/events/move_pages2/enable
	echo "exit code $status"
	[ $status -eq 0 ]
	grep -q 'entries=[1-9].*batch=64' $tracing/trace
}

safe_in() {
	"$out/places" "$1"
	redirected "$out/places" "$1"
}

places() {
	local place
	for place in in-malloc in-a-handler{,-that-interrupts-mbind} with-a-cancellation-pending \
		cancelled-asynchronously{,-with-a-pidfd} beside-dlopen on-a-small-stack in-many-threads before-constructors; do
		check "libnuma can be called ${place//-/ }" safe_in "$place"
	done
	for place in in-malloc with-a-cancellation-pending on-a-small-stack; do
		check "so it can with async and LIVE: ${place//-/ }" \
			redirected MOVE_PAGES2_MODE=async MOVE_PAGES2_LIVE=1 "$out/places" $place
	done
	check "a program without libnuma sees no allocation" redirected "$out/places-without-libnuma" in-malloc
	check "a bad value is reported without an allocation" exits 0 "MOVE_PAGES2_MODE is 'fast'" \
		preloaded MOVE_PAGES2_MODE=fast "$out/places" in-malloc
	check "a library that is preloaded after it gets what it passes on" exits 42 '' \
		env LD_PRELOAD="$library $out/next.so" "$out/places" in-malloc
}

# all_functions KERNEL
all_functions() {
	local group
	for group in preload preload-remote mbind migrate; do
		counted preloaded "$tests" "$1" $group
	done
}

patched() {
	places
	all_functions patched
	counted preloaded MOVE_PAGES2_LIVE=1 "$tests" patched mbind
	for mode in async sync-light; do
		counted preloaded MOVE_PAGES2_MODE=$mode "$tests" patched $mode
	done
	check "without the library nothing is redirected" "$tests" off settings
	check "the defaults are sync and 512" sets '2 512'
	check "empty variables mean the defaults" sets '2 512' MOVE_PAGES2_MODE= MOVE_PAGES2_BATCH=
	check "a mode by number" sets '0 64' MOVE_PAGES2_MODE=0 MOVE_PAGES2_BATCH=64
	check "a mode by name" sets '1 512' MOVE_PAGES2_MODE=' SYNC_LIGHT'
	check "a huge batch acts as the largest" sets '2 65536' MOVE_PAGES2_BATCH=99999999999
	check "LIVE can be set" sets '1025 512' MOVE_PAGES2_MODE=1 MOVE_PAGES2_LIVE=1
	check "LIVE can be unset" sets '2 512' MOVE_PAGES2_LIVE=0
	check "a word for LIVE is refused" refuses MOVE_PAGES2_LIVE maybe
	check "EXCHANGE can be set" sets '3074 512' MOVE_PAGES2_EXCHANGE=1 MOVE_PAGES2_LIVE=1
	check "a word for EXCHANGE is refused" refuses MOVE_PAGES2_EXCHANGE yes
	counted preloaded MOVE_PAGES2_EXCHANGE=1 "$tests" patched preload-exchange
	check "EXCHANGE is silent where it applies" notices 0 EXPECT='2050 512' "$tests" patched settings
	check "mbind goes without EXCHANGE, and says so once" notices 1 "$out/places" on-a-small-stack
	check "mode 3 is refused" refuses MOVE_PAGES2_MODE 3
	check "an unknown mode is refused" refuses MOVE_PAGES2_MODE fast
	check "a negative batch is refused" refuses MOVE_PAGES2_BATCH -1
	check "the gain can be measured" exits 0 migrate_pages_pid preloaded "$BIN/move-pages2-preload-gain" 16 1 half_placed
	echo 0 >/proc/sys/vm/move_pages2_enabled
	check "without the call, EXCHANGE warns once" notices 1 "$tests" off settings
	counted preloaded "$tests" off preload
	counted preloaded "$tests" off mbind
}

stock() {
	check "on a stock kernel, EXCHANGE warns once" notices 1 "$tests" stock settings
	all_functions stock
}

host() {
	check "the callers build" builds_callers
	in_guest patched
}

on_stock() { IMAGE=$STOCK_IMAGE in_guest stock; }

main "$@"
