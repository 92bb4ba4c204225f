"""Three replicas: what they cost, and what a change of leader or a join does to clients."""

import contextlib
import os
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

from figures.nodes import FOUNDERS, NEWCOMER, Cluster, cluster
from figures.peers import ROUNDS, SECONDS, Peer, bench
from figures.programs import Report, Server, print_table, serve
from figures.rounds import interleave
from figures.scale import load

ETCD = "ETCD3_URL"
FAILOVER_KEYS = 1_000_000
JOINING_KEYS = 5_000_000
EVENTS = 15
WRITERS = 8


def replicas() -> None:
    def on_three() -> Report:
        with cluster() as nodes:
            return bench("smallbank", f"--addr={nodes.addresses}")

    def on_one() -> Report:
        with serve() as server:
            return bench("smallbank", f"--addr={server.address}")

    etcd = os.environ[ETCD]
    runs = interleave(
        {
            "three SennitDB replicas": on_three,
            "one SennitDB server": on_one,
            "three etcd members, interactive": Peer("etcd", "interactive", "smallbank", at=etcd),
            "three etcd members, batched": Peer("etcd", "best", "smallbank", at=etcd),
        },
        2 * ROUNDS - 1,
    )
    ours = next(iter(runs.values()))
    table = [
        [name, run.shown(), f"{run.latency('p50'):.1f}", f"{ours.rate / run.rate:.2f}"]
        for name, run in runs.items()
    ]
    header = ["`smallbank` on", "commits/s", "median ms", "the replicas' ratio to it"]
    print_table("Replicas", header, table)


@contextlib.contextmanager
def filled(keys: int) -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory() as scratch:
        with serve(folder=Path(scratch, "data")) as server:
            load(server, range(keys))
        with cluster(Path(scratch, "data")) as nodes:
            yield nodes


def outage(nodes: Cluster, event: Callable[[str], None]) -> tuple[float, int]:
    """The longest time without a commit around an event at the leader, and the failed calls.

    A writer that fails goes on, so the counters are checked only if none did.
    """
    import sennitdb  # Only this section needs the package.

    leader, moments, failures = nodes.leader(), list[float](), list[Exception]()
    prefix, end = f"count/{time.time_ns()}/", time.monotonic() + 4.5

    def write(db: sennitdb.Client, key: str) -> None:
        while time.monotonic() < end:
            try:
                db.transact(lambda txn: txn.put(key, str(int(txn.get(key) or 0) + 1)))
                moments.append(time.monotonic())
            except sennitdb.Error as error:
                failures.append(error)

    with sennitdb.Client(nodes.addresses) as db:
        with ThreadPoolExecutor(WRITERS) as threads:
            writers = [threads.submit(write, db, f"{prefix}{n}") for n in range(WRITERS)]
            time.sleep(random.uniform(0.5, 1))
            event(leader)
        for writer in writers:
            writer.result()
        counted = sum(int(value) for _, value in db.scan(prefix=prefix))
    if not failures and counted != len(moments):
        raise SystemExit(f"error: {len(moments)} commits have counted to {counted}")
    moments = sorted([*moments, end])
    return max(b - a for a, b in pairwise(moments)), len(failures)


def failover() -> None:
    with filled(FAILOVER_KEYS) as nodes:

        def hand_over(leader: str) -> None:
            nodes.run(leader, "cluster", "lead", FOUNDERS[FOUNDERS.index(leader) - 1])

        events: dict[str, Callable[[str], None]] = {
            "`kill -9`": lambda leader: nodes.nodes[leader].process.kill(),
            "SIGTERM": lambda leader: nodes.nodes[leader].process.terminate(),
            "`cluster lead`": hand_over,
        }
        results: dict[str, list[tuple[float, int]]] = {name: [] for name in events}
        for _ in range(EVENTS):
            for name, event in events.items():
                results[name].append(outage(nodes, event))
                for node in FOUNDERS:
                    if nodes.nodes[node].process.poll() is not None:
                        nodes.start(node)
    table = []
    for name, outcomes in results.items():
        seconds, failures = zip(*outcomes, strict=True)
        figures = [statistics.median(seconds), max(seconds)]
        table.append([name, *(f"{it * 1000:,.0f}" for it in figures), str(sum(failures))])
    header = ["the leader gets", "median ms without a commit", "longest", "failed `transact` calls"]
    print_table("Failover", header, table)


def rate_during(leader: Server, work: Callable[[], object]) -> tuple[float, float]:
    """Commits a second, and the seconds."""
    before, began = leader.ask("status")["commits"], time.monotonic()
    work()
    commits, seconds = leader.ask("status")["commits"] - before, time.monotonic() - began
    return commits / seconds, seconds


def join(nodes: Cluster) -> list[float]:
    def add_node() -> None:
        nodes.start(NEWCOMER)
        nodes.await_health(NEWCOMER)

    leader = nodes.nodes[nodes.leader()]
    usual, _ = rate_during(leader, lambda: time.sleep(SECONDS))
    resident = leader.memory_mib()
    # This starts the peak afresh.
    Path(f"/proc/{leader.process.pid}/clear_refs").write_text("5")
    rate, seconds = rate_during(leader, add_node)
    peaks = [node.memory_mib("VmHWM") for node in [leader, nodes.nodes[NEWCOMER]]]
    nodes.discard(NEWCOMER)
    return [seconds, usual, rate, 100 * rate / usual, resident, *peaks]


def joining() -> None:
    with filled(JOINING_KEYS) as nodes:
        command = nodes.nodes[nodes.leader()].command("bench", "smallbank", "--keys=10000")
        with subprocess.Popen([*command, "--duration=30m"], stdout=subprocess.DEVNULL) as bank:
            try:
                time.sleep(SECONDS)
                rounds = [join(nodes) for _ in range(ROUNDS)]
            finally:
                bank.terminate()
        if bank.returncode != 0:
            raise SystemExit("error: SmallBank has failed")
    header = ["seconds to join", "commits/s before", "meanwhile", "%"]
    header += ["leader's MiB before", "its peak", "newcomer's peak"]
    medians = [f"{statistics.median(column):,.0f}" for column in zip(*rounds, strict=True)]
    print_table("Joining", header, [medians])
