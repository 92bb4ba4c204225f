#!/usr/bin/env bash
# Runs a command beside a private PostgreSQL, whose URL it finds in $POSTGRES_URL.
#
#   scripts/with-peers.sh sh -c 'sennitdb bench smallbank --target "$POSTGRES_URL"'
#
# The server comes from Debian's postgresql package. It listens on a free loopback port, keeps its
# data in a temporary folder, flushes every commit, and is removed when the command ends.
set -euo pipefail

fail() { echo "error: $*" >&2; exit 2; }
[ $# -gt 0 ] || fail "name a command to run, as in: $0 scripts/compare.py"

initdb=$(command -v initdb || printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -n 1)
[ -x "$initdb" ] || fail "PostgreSQL is not installed; on Debian, install the package postgresql"
pg_ctl=$(dirname "$initdb")/pg_ctl

folder=$(mktemp -d -t sennitdb-peers-XXXXXX)
# PostgreSQL refuses to run as root.
as_owner() { (cd "$folder" && if [ "$(id -u)" = 0 ]; then runuser -u postgres -- "$@"; else "$@"; fi); }
clean_up() {
    [ ! -f "$folder/postgres/postmaster.pid" ] ||
        as_owner "$pg_ctl" --pgdata=postgres --mode=immediate --silent stop
    rm -rf "$folder"
}
trap clean_up EXIT

free_port() {
    python3 -c 'import socket; s = socket.create_server(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

port=$(free_port)
password=$(python3 -c 'import secrets; print(secrets.token_hex(16))')
echo "$password" >"$folder/password"
[ "$(id -u)" != 0 ] || chown -R postgres "$folder"
as_owner "$initdb" --pgdata=postgres --username=bench --pwfile=password --auth=scram-sha-256 \
    --locale=C --no-sync >/dev/null
cat >>"$folder/postgres/postgresql.conf" <<END
listen_addresses = '127.0.0.1'
port = $port
unix_socket_directories = ''
max_connections = 300
fsync = on
synchronous_commit = on
# All data stays in memory, no checkpoint falls in a run, and predicate locks stay fine-grained.
shared_buffers = 1GB
max_wal_size = 8GB
checkpoint_timeout = 1h
max_pred_locks_per_transaction = 1024
# SennitDB finds a deadlock at once, so PostgreSQL should not have to wait a second for it.
deadlock_timeout = 10ms
# Otherwise each serialization failure is written to the server's log.
log_min_messages = fatal
jit = off
END
as_owner "$pg_ctl" --pgdata=postgres --log=postgres.log --silent --wait start ||
    fail "PostgreSQL did not start: $(tail -n 1 "$folder/postgres.log")"

POSTGRES_URL="postgres://bench:$password@127.0.0.1:$port/postgres" "$@"
