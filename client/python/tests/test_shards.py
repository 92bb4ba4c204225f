"""A cluster of two shards, each of which is one real node."""

import http.client
import socket
import subprocess
from contextlib import closing

import pytest
from servers import ENV, PROGRAMS, Proxy, eventually

import sennitdb


@pytest.fixture
def reserve():
    """Gives an address that a server may bind, and that is given to nobody else."""
    sockets = []

    def reserve():
        sockets.append(socket.socket())
        sockets[-1].setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sockets[-1].bind(("127.0.0.1", 0))
        return f"127.0.0.1:{sockets[-1].getsockname()[1]}"

    yield reserve
    for each in sockets:
        each.close()


class Shards:
    def __init__(self, serve, reserve):
        peers, self._metrics, self.nodes = [reserve(), reserve()], [reserve(), reserve()], []
        for shard in range(2):
            flags = [f"--node=n{shard}", f"--shard={shard}", f"--peer-listen={peers[shard]}"]
            flags += [f"--join={peers[0]}", f"--metrics-listen={self._metrics[shard]}"]
            self.nodes.append(serve(*flags, "--log-level=error"))
        self.addresses = [node.address for node in self.nodes]
        init = [PROGRAMS / "sennitdb", "--addr", self.addresses[0], "cluster", "init"]
        subprocess.run(init, env=ENV, capture_output=True, check=True)
        with sennitdb.Client(self.addresses[1]) as last:
            eventually(last.is_serving)

    def _packets(self, address):
        with closing(http.client.HTTPConnection(address)) as connection:
            connection.request("GET", "/metrics")
            lines = connection.getresponse().read().decode().splitlines()
        (line,) = [line for line in lines if 'shard_packets_total{kind="transaction"}' in line]
        return line

    def is_direct(self, db, key, work=None):
        """Whether work on the key troubles no other shard."""
        before = list(map(self._packets, self._metrics))
        (work or work_on)(db, key)
        return list(map(self._packets, self._metrics)) == before


def work_on(db, key):
    def read_and_add(txn):
        ((_, value),) = txn.scan(prefix=key, reverse=True)
        txn.add(key, 1)
        return value

    db.delete_prefix(key)
    db.transact(lambda txn: txn.add(key, 1))
    assert db.transact(read_and_add) == b"1"
    assert (db.get(key), db.count(prefix=key)) == (b"2", 1)


def test_a_client_follows_the_map_through_moves_and_the_loss_of_shards(serve, reserve, connect):
    shards = Shards(serve, reserve)
    db, first, second = map(connect, [shards.addresses, *shards.addresses])
    with db.watch(prefix="z") as watch:
        db.put("z", "0")
        assert second.move_range("m", "", 1) == 1
        second.put("z", "1")
        assert [next(watch).value for _ in range(2)] == [b"0", b"1"]
    assert first.shard_map() == [
        sennitdb.OwnedRange(b"", b"m", 0),
        sennitdb.OwnedRange(b"m", b"", 1),
    ]
    with pytest.raises(sennitdb.FailedPrecondition, match="still owns keys"):
        db.remove_shard(1)
    # It has seen no abort, and finds out by itself.
    eventually(lambda: shards.is_direct(db, "z"))
    assert shards.is_direct(db, "a")
    assert shards.is_direct(connect(shards.addresses), "z")
    assert shards.is_direct(second, "z")
    assert not shards.is_direct(first, "z")

    # The keys that it makes up go to their keeper, and are forgotten there.
    kept = second.status()["idempotency_keys"]
    for _ in range(64):
        db.transact(lambda txn: txn.add("z", 1))
    eventually(lambda: second.status()["idempotency_keys"] <= kept)

    with closing(Proxy(shards.nodes[1])) as proxy:
        cut_off = connect([shards.addresses[0], proxy.address])

        def has_committed():
            proxy.is_refusing = True
            return second.get("once") == b"1"

        proxy.lose_reply(b"once", until=has_committed)
        cut_off.transact(lambda txn: txn.add("once", 1))
        assert (proxy.faults, cut_off.get("once")) == (1, b"1")
        proxy.is_refusing = False

        def has_left_its_detour():
            try:
                return shards.is_direct(cut_off, "z")
            except sennitdb.Unavailable:
                return False

        eventually(has_left_its_detour)

    shards.nodes[0].kill()
    work_on(db, "z")
    work_on(connect(shards.addresses), "z")

    def names_the_shard():
        with pytest.raises(sennitdb.Error) as lost:
            db.transact(lambda txn: txn.get("a"), retry_for=0.2)
        return "needs shard 0" in str(lost.value)

    eventually(names_the_shard)


def test_a_call_on_a_graph_goes_to_the_shard_of_its_vertex(serve, reserve, connect):
    shards = Shards(serve, reserve)
    db = connect(shards.addresses)
    db.create_graph("g")
    graph = db.graph("g")
    graph.put("a", "", "z")
    assert db.move_range(*graph.key_range("m"), 1) == 1
    assert [it.source for it in graph.edges(target="z")] == [b"a"]
    # Shard 1 asks for the definition now and then.
    eventually(lambda: shards.is_direct(graph, "y", lambda graph, it: graph.put(it, "", "z")))
