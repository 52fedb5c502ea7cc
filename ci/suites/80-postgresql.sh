#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# examples/postgresql: a table's buffers move back and forth under pgbench.

# shellcheck source=tests/userspace/suite.sh
. "$(dirname "$0")/../../tests/userspace/suite.sh"

: "${PGBENCH_SECONDS:=20}"
export PGHOST=/dev/shm PGUSER=postgres PGDATABASE=postgres PGDATA=/dev/shm/data
PATH=$(pg_config --bindir):$PATH
table="'pgbench_accounts'"

# as_postgres CAPABILITIES COMMAND...
as_postgres() { env -C / setpriv --reuid postgres --regid postgres --init-groups --inh-caps "$1" --ambient-caps "$1" "${@:2}"; }
sql() { psql -XqAt -v ON_ERROR_STOP=1 -c "$1"; }
is() { sql "$2" | tee /dev/stderr | grep -qx -- "$1"; }

# start HUGE_PAGES CAPABILITIES
start() {
	[ ! -e $PGDATA/postmaster.pid ] || as_postgres -all pg_ctl -s stop
	as_postgres "$2" pg_ctl -s -l $PGDATA/log -t 600 start \
		-o "-k $PGHOST -c listen_addresses= -c jit=off -c shared_buffers=64MB -c huge_pages=$1"
	sql "select pg_prewarm($table)" >/dev/null
}

moves_to() {
	is t "select failed = 0 and placed > 3000 from move_buffers($table, $1)"
	is "$1" "select string_agg(node::text, ',') from buffer_nodes($table)"
}

only_a_granted_role_may_move() {
	sql 'create role clerk login'
	PGUSER=clerk fails_with 'permission denied for function' sql "select move_buffers($table, 1)"
	sql 'grant execute on function move_buffers to clerk'
	PGUSER=clerk is 0 "select failed from move_buffers($table, 1)"
}

bad_input_is_refused() {
	fails_with 'node 9 does not exist' sql "select move_buffers($table, 9)"
	fails_with 'has no shared buffers' sql "select move_buffers('pg_roles', 1)"
	fails_with 'not move_pages2 or move_pages' sql "select move_buffers($table, 1, 'fast')"
	fails_with CAP_SYS_NICE sql "select move_buffers($table, 1, 'move_pages')"
}

# under_load METHOD: leaves its figures in $scratch/figures.
under_load() {
	local pgbench node=2
	pgbench -n -c 2 -T "$PGBENCH_SECONDS" >"$scratch/pgbench" &
	pgbench=$!
	# shellcheck disable=SC2094 # It is a pipe, through which each move waits for the one before.
	while kill -0 $pgbench 2>/dev/null; do
		echo "select * from move_buffers($table, $((node ^= 1)), '$1');" && read -r -u 3
	done 3<"$scratch/answers" | psql -XqAt -v ON_ERROR_STOP=1 | tee "$scratch/moves" >"$scratch/answers"
	wait $pgbench
	grep -x 'number of failed transactions: 0 .*' "$scratch/pgbench"
	awk -F'|' -v tps="$(sed -n 's/^tps = \([^ ]*\).*/\1/p' "$scratch/pgbench")" '{ placed += $1; failed += $2; time += $3 }
		END { printf "%.0f pages/s, %.0f transactions/s; %d moves left %d pages behind\n", placed / time, tps, NR, failed
			exit NR < 2 || failed > placed / 100 }' "$scratch/moves" | tee "$scratch/figures"
}

is_consistent() {
	is t 'select (select sum(abalance) from pgbench_accounts) = sum(delta) and (select sum(bbalance) from pgbench_branches) = sum(delta)
		and (select sum(tbalance) from pgbench_tellers) = sum(delta) from pgbench_history'
	pg_amcheck --heapallindexed --relation 'pgbench*' postgres
}

guest() {
	make -s -C "$out" -f "$ROOT/examples/postgresql/Makefile" with_llvm=no install
	mkfifo "$scratch/answers"
	echo 160 >/proc/sys/vm/nr_hugepages
	as_postgres -all initdb --no-sync --no-instructions --auth=trust --locale=C >/dev/null
	as_postgres -all pg_ctl -s -l $PGDATA/log -t 600 start -o "-k $PGHOST -c listen_addresses="
	pgbench -i -q 2>/dev/null
	sql 'create extension pg_move_pages2; create extension amcheck; create extension pg_prewarm'
	check "only a role that was granted it may move" only_a_granted_role_may_move
	check "bad input is refused" bad_input_is_refused
	for huge in off on; do
		for method in move_pages2:-all move_pages:+sys_nice; do
			start $huge "${method#*:}"
			check "huge_pages=$huge: no transaction fails beside ${method%:*}" under_load "${method%:*}"
			echo "# huge_pages=$huge, ${method%:*}: $(cat "$scratch/figures")"
			[ "${method%:*}" = move_pages ] || check "huge_pages=$huge: the buffers arrive without a capability" moves_to 1
			check "huge_pages=$huge: the balances add up and amcheck is clean after ${method%:*}" is_consistent
		done
	done
}

host() {
	check "the extension builds without a warning" \
		make -s -C "$out" -f "$ROOT/examples/postgresql/Makefile" with_llvm=no COPT=-Werror
	NODE_MB=512 in_guest guest
}

main "$@"
