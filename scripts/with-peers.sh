#!/usr/bin/env bash
# Runs a command beside a private PostgreSQL, Redis and etcd, whose URLs it finds in $POSTGRES_URL,
# $REDIS_URL and $ETCD_URL. PEERS names fewer, as in PEERS=postgres. It may also name etcd3, for
# three members of etcd with the leader at $ETCD3_URL.
#
#   scripts/with-peers.sh sh -c 'sennitdb bench smallbank --target "$POSTGRES_URL"'
#
# The servers come from Debian's packages postgresql, redis-server and etcd-server. Each listens on
# a free loopback port, keeps its data in a temporary folder, flushes every commit, and is removed
# when the command ends.
set -euo pipefail

fail() { echo "error: $*" >&2; exit 2; }
[ $# -gt 0 ] || fail "name a command to run beside the peers"

folder=$(mktemp -d -t sennitdb-peers-XXXXXX)
chmod 711 "$folder"
declare -A started=()
clean_up() {
    [ ! -f "$folder/postgres/data/postmaster.pid" ] || pg_ctl --mode=immediate stop
    for pid in "${started[@]}"; do
        kill -KILL "$pid" && wait "$pid" || true
    done 2>/dev/null
    rm -rf "$folder"
}
trap clean_up EXIT

free_port() {
    python3 -c 'import socket; s = socket.create_server(("127.0.0.1", 0)); print(s.getsockname()[1])'
}
secret() { python3 -c 'import secrets; print(secrets.token_hex(16))'; }
need() { command -v "$1" >/dev/null || fail "$1 is not installed; on Debian, install the package $2"; }

# Starts a server under a name. It has a session of its own, so that Ctrl-C stops only the command.
launch() {
    setsid "${@:2}" >"$folder/$1.log" 2>&1 &
    started[$1]=$!
}

# Waits up to 30 seconds for the line in that server's log that says it is ready.
await() {
    local log=$folder/$1.log
    for _ in $(seq 300); do
        ! grep -qs "$2" "$log" || return 0
        kill -0 "${started[$1]}" 2>/dev/null || break
        sleep 0.1
    done
    fail "$1 did not start: $(tail -n 1 "$log")"
}

# PostgreSQL refuses to run as root.
as_postgres() {
    (cd "$folder/postgres" && if [ "$(id -u)" = 0 ]; then runuser -u postgres -- "$@"; else "$@"; fi)
}
pg_ctl() { as_postgres "$(dirname "$initdb")/pg_ctl" --pgdata=data --silent "$@"; }

start_postgres() {
    initdb=$(command -v initdb || printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -n 1)
    [ -x "$initdb" ] || fail "PostgreSQL is not installed; on Debian, install the package postgresql"
    local port password
    port=$(free_port) password=$(secret)
    mkdir -m 700 "$folder/postgres"
    echo "$password" >"$folder/postgres/password"
    [ "$(id -u)" != 0 ] || chown -R postgres "$folder/postgres"
    as_postgres "$initdb" --pgdata=data --username=bench --pwfile=password --auth=scram-sha-256 \
        --locale=C --no-sync >/dev/null
    cat >>"$folder/postgres/data/postgresql.conf" <<END
listen_addresses = '127.0.0.1'
port = $port
unix_socket_directories = ''
max_connections = 300
fsync = on
synchronous_commit = on
# All data stays in memory, no checkpoint falls in a run, and predicate locks stay fine-grained.
shared_buffers = 2GB
max_wal_size = 16GB
checkpoint_timeout = 1h
max_pred_locks_per_transaction = 4096
max_pred_locks_per_page = 64
# Otherwise each serialization failure is written to the server's log.
log_min_messages = fatal
jit = off
END
    pg_ctl --log=log --wait start || fail "PostgreSQL did not start: $(tail -n 1 "$folder/postgres/log")"
    export POSTGRES_URL="postgres://bench:$password@127.0.0.1:$port/postgres"
}

start_redis() {
    need redis-server redis-server
    local port password
    port=$(free_port) password=$(secret)
    mkdir -m 700 "$folder/redis"
    # No snapshot and no rewrite of the log falls in a run.
    printf '%s\n' "bind 127.0.0.1" "port $port" "requirepass $password" "dir \"$folder/redis\"" \
        "appendonly yes" "appendfsync always" 'save ""' "auto-aof-rewrite-percentage 0" \
        >"$folder/redis/redis.conf"
    launch redis redis-server "$folder/redis/redis.conf"
    await redis "Ready to accept connections"
    export REDIS_URL="redis://:$password@127.0.0.1:$port"
}

# Starts so many members, and exports the leader's URL under the given name.
start_etcd_members() {
    need etcd etcd-server
    local clients=() peers=() members= n
    for n in $(seq "$1"); do
        clients[n]=http://127.0.0.1:$(free_port) peers[n]=http://127.0.0.1:$(free_port)
        members+=,$n=${peers[n]}
    done
    for n in $(seq "$1"); do
        # Each read copies the write buffer, which stays as large as the largest batch ever was.
        launch "$2-$n" etcd --name "$n" --data-dir "$folder/$2-$n" --initial-cluster "${members#,}" \
            --listen-client-urls "${clients[n]}" --advertise-client-urls "${clients[n]}" \
            --listen-peer-urls "${peers[n]}" --initial-advertise-peer-urls "${peers[n]}" \
            --max-txn-ops 100000 --max-request-bytes 10000000 \
            --quota-backend-bytes 8000000000 --backend-batch-limit 500
    done
    for n in $(seq "$1"); do
        await "$2-$n" "serving insecure client requests\|serving client traffic insecurely"
        ! grep -q "became leader" "$folder/$2-$n.log" || export "$2=etcd://${clients[n]#http://}"
    done
}
start_etcd() { start_etcd_members 1 ETCD_URL; }
start_etcd3() { start_etcd_members 3 ETCD3_URL; }

for peer in ${PEERS:-postgres redis etcd}; do
    [[ $peer =~ ^(postgres|redis|etcd3?)$ ]] || fail "PEERS may name postgres, redis, etcd and etcd3, not $peer"
    "start_$peer"
done
"$@"
