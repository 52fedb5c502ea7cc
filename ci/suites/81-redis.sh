#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# The distro's Redis is moved under load, and while it saves. With "bench", it measures such moves.

# shellcheck source=tests/userspace/suite.sh
. "$(dirname "$0")/../../tests/userspace/suite.sh"

PATH=$BIN:$PATH
KEYS=250000 home=/dev/shm/redis group=/sys/fs/cgroup/redis.service
socket=$home/socket

ask() { redis-cli -e -s $socket "$@"; }
# info SECTION FIELD
info() { ask info "$1" | sed -n "s/^$2:\(calls=\)\?\([^,\r]*\).*/\2/p"; }
await() { for _ in {1..3000}; do "$@" 2>/dev/null && return || sleep 0.2; done && false; }

# Starts it on CPU 0, with values of 1,000 bytes that all differ.
start() {
	mkdir $home $group
	(
		echo $BASHPID >$group/cgroup.procs
		exec taskset -c 0 redis-server --port 0 --unixsocket $socket --dir $home --logfile log --save '' \
			--enable-debug-command yes --busy-reply-threshold 3600000
	) &
	redis=$!
	disown
	await ask ping >/dev/null
	ask eval "for key = 0, $KEYS - 1 do redis.call('set', 'key:' .. key, string.rep(redis.sha1hex(key), 25)) end" 0 >/dev/null
}

# One load writes each value over itself. The other counts in database 1.
start_load() {
	local benchmark=(redis-benchmark -s "$socket" -q -l -c 4)
	"${benchmark[@]}" -r $KEYS eval "local key = 'key:' .. tonumber(ARGV[1])
		return redis.call('setrange', key, 0, redis.call('get', key))" 0 __rand_int__ >/dev/null &
	load=($!)
	"${benchmark[@]}" -r 10000 --dbnum 1 incr count:__rand_int__ >/dev/null &
	load+=($!)
	await is_busy
}

is_busy() { [[ $(info commandstats cmdstat_setrange) && $(info commandstats cmdstat_incr) ]]; }
is_alone() { [ "$(info clients connected_clients)" -eq 1 ]; }
has_saved() { [ "$(info persistence rdb_bgsave_in_progress)" -eq 0 ]; }

# is_on NODE PID: that node has 99% of the process's memory, which is at least 250 MiB.
is_on() {
	grep -oE ' N[0-9]+=[0-9]+' "/proc/$2/numa_maps" | awk -F= -v node=" N$1" '{ all += $2 } $1 == node { there += $2 }
		END { print there, "of", all, "pages"; exit all < 64000 || there < all * 0.99 }'
}

# moves NODE ARGUMENT...: as an operator would, threads first. Writes are served meanwhile.
moves() {
	local before pid
	while read -r pid; do taskset -a -p -c "$1" "$pid"; done <$group/cgroup.procs
	before=$(info commandstats cmdstat_setrange)
	move-pages2 move --to "$1" --json "${@:2}" | tee "$scratch/report"
	satisfies '.call == "move_pages2" and .moved_bytes > 250 * 1048576' <"$scratch/report"
	[ "$(info commandstats cmdstat_setrange)" -gt "$before" ]
	is_on "$1" "$redis"
}

names_the_shared_pages() {
	move-pages2 where --cgroup redis --json | satisfies '(.processes | length) == 2 and
		.total.shared_bytes > 100 * 1048576 and .total.bytes < ([.processes[].memory.bytes] | add) - 100 * 1048576'
	exits 7 'add --flags shared' move-pages2 move "$redis" --to 2
}

moves_with_its_child() {
	moves 1 --cgroup redis --flags shared,live
	is_on 1 "$child"
}

moves_while_the_child_writes() {
	kill -CONT "$child"
	moves 0 --cgroup redis --flags shared
	satisfies '(.processes | length) == 2' <"$scratch/report"
	await has_saved
	[ "$(info persistence rdb_last_bgsave_status)" = ok ]
}

every_write_counts() {
	local sum
	kill "${load[@]}"
	await is_alone
	[ "$(info stats total_error_replies)" -eq 0 ]
	sum=$(ask -n 1 eval "local sum = 0
		for _, key in ipairs(redis.call('keys', '*')) do sum = sum + redis.call('get', key) end return sum" 0)
	[ "$sum" -eq "$(info commandstats cmdstat_incr)" ]
}

has_its_digest() { ask -n 1 flushdb && ask debug digest | tee /dev/stderr | grep -qx "$digest"; }
reloads() { ask debug reload nosave && has_its_digest; }

guest() {
	start
	digest=$(ask debug digest | grep -xE '[0-9a-f]{40}')
	start_load
	check "it moves under load" moves 1 "$redis" --flags shared
	check "it moves back with LIVE, at a rate" moves 0 "$redis" --flags shared,live --rate 64M
	ask bgsave >/dev/null
	child=$(grep -vx "$redis" $group/cgroup.procs)
	kill -STOP "$child"
	check "while it saves, the pages that it shares with its child are named" names_the_shared_pages
	check "they move for both processes" moves_with_its_child
	check "it moves while the child writes the file" moves_while_the_child_writes
	check "no request failed, and no write was lost" every_write_counts
	check "the digest is the same" has_its_digest
	check "so is that of the file" reloads
}

measure() {
	start
	migratepages "$redis" all 2
	move-pages2-redis-bench $socket "$redis" $KEYS "$1"
}

host() { NODE_MB=768 in_guest guest; }
bench() { NODE_MB=768 in_guest measure "$1"; }

main "$@"
