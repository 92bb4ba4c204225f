"""Shards: what they cost a transaction that stays on one and one that crosses, and a move."""

import time
from collections.abc import Callable

from figures.peers import KEYS, ROUNDS, SECONDS, SESSIONS
from figures.programs import Report, print_table
from figures.rounds import Runs, interleave
from figures.scale import load
from figures.sharded import Shards, shards

WARM_UP_SECONDS = 0.5
MOVED_KEYS = 1_000_000
# With so many sessions, transfers among fewer accounts would mostly measure their conflicts.
LOADS = [64, 256, 1000, 2000]
LOADED_KEYS = 100_000
BENCH = "~bench/"
PACKETS = ["transaction", "epoch", "upkeep"]


def transfers(
    count: int,
    crossing: float | None = None,
    owner: int = 0,
    sessions: int = SESSIONS,
    keys: int = KEYS,
) -> Callable[[], Report]:
    """With a share of crossings the accounts are on all shards, and otherwise on their `owner`."""
    flags = [] if crossing is None else ["--spread", f"--crossing={crossing}"]

    def run() -> Report:
        with shards(count) as cluster:
            if owner:
                cluster.move(BENCH, owner)
            with cluster.transferring(keys, f"--sessions={sessions}", *flags):
                time.sleep(WARM_UP_SECONDS)
                return cluster.during(lambda: time.sleep(SECONDS)) | {"workload": "transfer"}

    return run


def per_commit(runs: Runs, total: str) -> float:
    return runs.median(lambda report: report[total] / report["commits"])


def one_shard() -> None:
    contenders = {
        "a cluster of one node": transfers(1),
        "shard 0 of three": transfers(3),
        "shard 1 of three": transfers(3, owner=1),
        "all of three shards, none crossing": transfers(3, crossing=0),
    }
    runs, table, sent = interleave(contenders, ROUNDS), [], 0
    usual = per_commit(next(iter(runs.values())), "cpu_seconds")
    for name, run in runs.items():
        cpu = per_commit(run, "cpu_seconds")
        packets = int(sum(report["transaction"] + report["epoch"] for report in run.reports))
        upkeep = run.median(lambda report: report["upkeep"] / report["seconds"])
        figures = [f"{cpu * 1e6:.1f}", f"{cpu / usual:.2f}", str(packets), f"{upkeep:,.0f}"]
        table.append([name, run.shown(), *figures])
        sent += packets
    header = ["`transfer` on", "commits/s", "µs of all nodes' CPU a commit", "ratio"]
    header += ["packets for transactions and epochs, in all rounds", "packets of upkeep a second"]
    print_table("Transactions on one shard", header, table)
    if sent:
        raise SystemExit("error: transactions that stay on one shard have caused packets")


def crossing() -> None:
    contenders = {"one shard": transfers(1)}
    contenders |= {f"three, {it:.0%} crossing": transfers(3, it) for it in [0, 0.1, 1]}
    runs = interleave(contenders, ROUNDS)
    table = [
        [
            name,
            run.shown(),
            f"{run.rate / runs['one shard'].rate:.2f}",
            f"{per_commit(run, 'crossing'):.1%}",
            *(f"{per_commit(run, total):.3f}" for total in [*PACKETS, "flushes"]),
        ]
        for name, run in runs.items()
    ]
    header = ["`transfer` on", "commits/s", "ratio", "commits that crossed"]
    header += ["packets a commit: transactions", "epochs", "upkeep", "flushes a commit"]
    print_table("Crossing", header, table)


def crossing_by_load() -> None:
    contenders = {}
    for sessions in LOADS:
        contenders[f"one {sessions}"] = transfers(1, sessions=sessions, keys=LOADED_KEYS)
        contenders[f"three {sessions}"] = transfers(3, 0.1, sessions=sessions, keys=LOADED_KEYS)
    runs = list(interleave(contenders, ROUNDS).values())
    ones, threes = runs[::2], runs[1::2]
    peaks = [max(each, key=lambda run: run.rate) for each in [ones, threes]]
    rows = zip([f"{sessions:,}" for sessions in LOADS], ones, threes, strict=True)
    table = [
        [name, one.shown(), three.shown(), f"{three.rate / one.rate:.2f}"]
        for name, one, three in [*rows, ("the best for each", peaks[0], peaks[1])]
    ]
    header = ["sessions", "commits/s on one shard", "on three, 10% crossing", "ratio"]
    print_table("Crossing under more load", header, table)


def there_and_back(cluster: Shards, prefix: str) -> Callable[[], Report]:
    def move_twice() -> None:
        cluster.move(prefix, 1)
        cluster.move(prefix, 0)

    def run() -> Report:
        usual = cluster.during(lambda: time.sleep(SECONDS))["commits_per_second"]
        report = cluster.during(move_twice)
        return report | {"workload": "moving", "usual": usual}

    return run


def moving() -> None:
    with shards(2) as cluster:
        load(cluster.nodes[0], range(MOVED_KEYS))
        with cluster.transferring(MOVED_KEYS, f"--sessions={SESSIONS}"):
            ranges = {"keys that nobody uses": "key", "the accounts of the load": BENCH}
            runs = interleave({name: there_and_back(cluster, it) for name, it in ranges.items()})
    table = [
        [
            name,
            f"{run.median(lambda report: 2 * MOVED_KEYS / report['seconds']):,.0f}",
            f"{run.median(lambda report: report['usual']):,.0f}",
            run.shown(),
            f"{run.median(lambda report: report['commits_per_second'] / report['usual']):.0%}",
        ]
        for name, run in runs.items()
    ]
    header = [f"a move of {MOVED_KEYS:,}", "keys/s", "commits/s before", "meanwhile", "share"]
    print_table("Moving", header, table)
