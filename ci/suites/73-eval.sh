#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The B+-tree and a little of each database experiment: counts and contents, never speed.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

built=$(cargo test --release --no-run --message-format=json-render-diagnostics \
	-p move-pages2-btree -p move-pages2-eval)
failed=0
APPEND=$(no_compaction)
export APPEND

# tests TARGET ARGUMENTS RUNNER...: runs a test program, which must pass at least one test.
tests() {
	local program output
	program=$(jq -r --arg name "$1" \
		'select(.profile.test and .target.name == $name) | .executable | @sh' <<<"$built")
	if ! output=$("${@:3}" "$program --test-threads=1 --color=never $2" 2>&1) ||
		! grep -q '^test result: ok. [1-9]' <<<"$output"; then
		printf '%s\nnot ok eval: %s %s\n' "$output" "$1" "$2"
		failed=1
	fi
	sed -n "s/^test \(.*\) \.\.\. ok$/ok eval: $1::\1/p" <<<"$output"
}

if [ "${1:-}" = on_stock ]; then
	tests cli "--ignored stock::" env TOPOLOGY=sockets IMAGE="$STOCK_IMAGE" ci/guest.sh
	exit $failed
fi

for target in model threads move-pages2-eval cli; do
	tests $target "" bash -c
done
tests threads --ignored env TOPOLOGY=chiplets ci/guest.sh
tests move-pages2-eval --ignored env TOPOLOGY=sockets ci/guest.sh
for topology in tiered sockets single; do
	tests cli "--ignored $topology::" env TOPOLOGY=$topology ci/guest.sh
done
tests cli "--ignored full::" env TOPOLOGY=tiered NODE_MB=192 ci/guest.sh
exit $failed
