"""SennitDB beside other stores, and beside itself without isolation."""

import os

from figures.programs import print_table
from figures.rounds import Runs, compare

HEADER = ["case", "contender", "commits/s", "SennitDB's ratio to it"]
PEERS = {"PostgreSQL": "POSTGRES_URL", "Redis": "REDIS_URL", "etcd": "ETCD_URL"}


def on_peers(*names: str) -> dict[str, str]:
    return {name: f"--target {os.environ[PEERS[name]]}" for name in names}


def rows(case: str, runs: dict[str, Runs]) -> list[list[str]]:
    """The first contender is SennitDB's."""
    ours = next(iter(runs.values()))
    return [
        [
            case if theirs is ours else "",
            name,
            theirs.shown(),
            "" if theirs is ours else f"{ours.rate / theirs.rate:.2f}",
        ]
        for name, theirs in runs.items()
    ]


def servers() -> None:
    smallbank = compare("smallbank --keys 30000", {"SennitDB": ""} | on_peers(*PEERS), rounds=7)
    counter = compare(
        "hot-counter --keys 10000", {"`orpe`": "--protocol orpe"} | on_peers("PostgreSQL", "Redis")
    )
    tpcc = compare("tpcc --warehouses 4", {"SennitDB": ""} | on_peers("PostgreSQL"), seconds=4)
    table = rows("SmallBank", smallbank) + rows("`hot-counter`", counter) + rows("TPC-C", tpcc)
    print_table("Other servers", HEADER, table)


def one_session() -> None:
    contenders = {"SennitDB": "", "an empty server": "--target empty"} | on_peers(
        "Redis", "PostgreSQL"
    )
    runs = compare("smallbank --keys 10000 --sessions 1", contenders, seconds=1, rounds=5)
    table = [
        [name, f"{run.latency('p50'):.3f}", f"{run.latency('p99'):.2f}"]
        for name, run in runs.items()
    ]
    print_table("One session", ["SmallBank on", "median ms", "p99 ms"], table)


def overheads() -> None:
    empty = {"SennitDB": "--durability off", "an empty server": "--target empty"}
    empty["unary calls"] = "--durability off --unary"
    levels = {"serializable": "", "snapshot": "--isolation snapshot"}
    table = rows("`transfer`, durability off", compare("transfer", empty, seconds=1, rounds=9))
    table += rows("SmallBank", compare("smallbank --keys 30000", levels, seconds=1, rounds=9))
    print_table("Overheads", HEADER, table)


def embedded() -> None:
    table = []
    for case, workload in {"SmallBank": "smallbank", "YCSB A": "ycsb --mix a"}.items():
        # The libraries block their callers, so they get a thread for each session. Many threads
        # suit them when they flush, and two when they do not.
        for durability, threads in {"sync": 64, "off": 2}.items():
            ours = {"SennitDB": "--target engine --threads 2 --workers 2"}
            peers = {
                f"`{name}`": f"--target {name} --threads {threads} --sessions {threads}"
                for name in ["surrealmx", "fjall"]
            }
            runs = compare(
                f"{workload} --keys 30000 --durability {durability}", ours | peers, seconds=1
            )
            table += rows(f"{case}, durability {durability}", runs)
    print_table("Embedded stores", HEADER, table)


def workers() -> None:
    table = []
    contenders = {"two workers": "--threads 2 --workers 2", "one": "--threads 1 --workers 1"}
    for case, workload in {"SmallBank": "smallbank", "YCSB A": "ycsb --mix a"}.items():
        for durability in ["sync", "off"]:
            common = f"{workload} --keys 30000 --target engine --durability {durability}"
            table += rows(
                f"{case}, durability {durability}", compare(common, contenders, seconds=1)
            )
    print_table("Workers", ["case", "the engine with", "commits/s", "ratio"], table)
