"""A cluster of three real nodes, whose leader is killed, frozen and moved."""

import json
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from servers import ENV, PROGRAMS, eventually

import sennitdb


class Cluster:
    def __init__(self, serve):
        sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(3)]
        peers = [f"127.0.0.1:{each.getsockname()[1]}" for each in sockets]
        self.nodes = {}
        for name, peer, reserved in zip("abc", peers, sockets, strict=True):
            reserved.close()
            flags = ["--node", name, "--peer-listen", peer, "--join", ",".join(peers)]
            self.nodes[name] = serve(*flags, "--log-level=error")
        self.addresses = [node.address for node in self.nodes.values()]
        self.ask("init")
        self.whole()

    def ask(self, *words):
        command = [PROGRAMS / "sennitdb", "--addr", ",".join(self.addresses), "cluster", *words]
        return subprocess.run(command, env=ENV, capture_output=True, text=True).stdout

    def roles(self):
        nodes = json.loads(self.ask("status", "--json"))["nodes"]
        return {node["name"]: node["role"] for node in nodes}

    def whole(self):
        """Waits until all three vote, and returns the leader's name."""

        def leader():
            roles = self.roles()
            if sorted(roles.values()) == ["follower", "follower", "leader"]:
                return next(name for name, role in roles.items() if role == "leader")

        return eventually(leader)


@pytest.fixture
def cluster(serve):
    return Cluster(serve)


def test_transact_and_watch_go_on_exactly_once_through_failovers(cluster, connect):
    db, is_over, done = connect(cluster.addresses), threading.Event(), [0] * 4
    watch = db.watch(prefix="n")

    def step(txn):
        txn.put("n", str(int(txn.get("n") or 0) + 1))

    def work(place):
        while not is_over.is_set():
            db.transact(step)
            done[place] += 1

    def goes_on():
        before = sum(done)
        eventually(lambda: sum(done) > before + 70)

    with ThreadPoolExecutor(4) as threads:
        workers = [threads.submit(work, place) for place in range(4)]
        try:
            goes_on()
            leader = cluster.nodes[cluster.whole()]
            leader.kill()
            goes_on()
            leader.start()
            leader = cluster.nodes[cluster.whole()]
            leader.process.send_signal(signal.SIGSTOP)
            goes_on()
            leader.process.send_signal(signal.SIGCONT)
            cluster.ask("lead", "b" if cluster.whole() == "a" else "a")
            goes_on()
        finally:
            is_over.set()
        for worker in workers:
            worker.result()
    total = sum(done)
    assert int(db.get("n")) == total
    assert [int(next(watch).value) for _ in range(total)] == list(range(1, total + 1))
    assert db.status()["idempotency_keys"] < total / 2


def test_stale_reads_go_on_without_a_majority(cluster, connect):
    db, stale = connect(",".join(cluster.addresses)), connect(cluster.addresses, stale=True)
    db.put("k", "v")
    eventually(lambda: connect(cluster.addresses[2], stale=True).get("k") == b"v")
    with pytest.raises(sennitdb.FailedPrecondition, match="read-only"):
        stale.put("k", "w")
    cluster.nodes["a"].kill()
    cluster.nodes["b"].kill()
    assert stale.transact(lambda txn: txn.get("k")) == b"v"
    with pytest.raises(sennitdb.Unavailable, match=r"no majority.*cannot reach a, b"):
        db.transact(lambda txn: txn.get("k"), retry_for=4)


def test_single_servers_are_not_taken_for_a_cluster(serve, connect):
    with pytest.raises(sennitdb.InvalidArgument, match="no node of a cluster"):
        connect([serve().address, serve().address])
    with pytest.raises(sennitdb.InvalidArgument, match="not HOST:PORT"):
        connect([])


def test_a_write_of_an_edge_that_finds_no_node_has_a_known_outcome(cluster, connect):
    db = connect(cluster.addresses, connect_timeout=1)
    db.create_graph("g")
    graph = db.graph("g", retry_for=0.1)
    graph.put("ann", "follows", "bob")
    for node in cluster.nodes.values():
        node.kill()
    # This one may still go out on the old connection.
    with pytest.raises((sennitdb.Unavailable, sennitdb.OutcomeUnknown)):
        graph.put("ann", "follows", "cy")
    with pytest.raises(sennitdb.Unavailable):
        graph.put("ann", "follows", "cy")
