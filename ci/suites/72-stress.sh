#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A short stress run, and proof that its checks can fail.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

# Each node has three memory blocks, so that one of them can go offline.
export NODE_MB=384 TOPOLOGY=tiered

stress() { ci/guest.sh "$(printf '%q ' "$BIN/move-pages2-stress" "$@")"; }

# caught FAULT MESSAGE [OPTION...]
caught() { check "stress: sabotage is caught: $1" fails_with "$2" stress --seconds 0 --sabotage "$1" "${@:3}"; }

if [ "${1:-}" = on_debug ]; then
	# KASAN's shadow takes 256 MiB of node 0.
	IMAGE=$DEBUG_IMAGE NODE_MB=512 check "stress: plain settings" stress --seconds 36 --settings plain
	IMAGE=$DEBUG_IMAGE NODE_MB=512 check "stress: distro settings" stress --seconds 36 --settings distro --seed 2
	IMAGE=$DEBUG_IMAGE NODE_MB=512 check "stress: trades between full nodes" stress --seconds 36 --exchange --seed 4
	# These are on the test kernel, and too slow for its suite.
	check "stress: trades, with distro settings" stress --seconds 10 --exchange --settings distro --seed 5
	caught room "never borrowed a frame" --exchange
	caught charge "cgroup is still charged: anon"
	caught miscount "counts .* anonymous pages of node .*, and there are"
	caught overcount "more pages counted than done.* by another process"
	caught target-write "a target's page changed"
	exit "$failures"
fi

check "stress: the test kernel" stress --seconds 10 --settings distro --seed 3
caught lost-write "Small slot 0, page .* holds"
caught pool-write "pool's page .* lost a write"
caught crowd-write "a crowded Small page holds"
caught undercount "a range miscounted"
caught soft-dirty "lost a soft-dirty bit"
caught snapshot "snapshot changed"
caught stale-read "stale read"
caught leak "did not come back"
caught hang "hung for" --patience 5
[ "$failures" -eq 0 ]
