"""Every protocol on every workload."""

import statistics

from figures.programs import print_table
from figures.rounds import by_protocol, compare

PROTOCOLS = ["ssn", "rc-ssn", "ssi", "2pl", "aocc", "wait-hit", "sgt", "msgt", "orpe"]
WORKLOADS = {
    "SmallBank": "smallbank --keys 20000",
    "TATP": "tatp --keys 5000",
    "YCSB E, short scans": "ycsb --mix e --keys 10000",
    "SmallBank, 10 hot customers": "smallbank --keys 10000 --hot-spot 10 --hot-share 0.9",
    "`transfer`, 10 keys": "transfer --keys 10",
    "`hot-counter`": "hot-counter --keys 10000",
    "YCSB, ten skewed rows": "ycsb --mix waudby --keys 10000",
    "TPC-C": "tpcc --keys 3000",
    "`sibench`": "sibench",
    "`asset-eval`": "asset-eval --keys 5000",
}


def rank(title: str, names: list[str], rounds: int) -> None:
    table, shares = [], []
    for case, workload in WORKLOADS.items():
        runs = compare(workload, by_protocol(names), seconds=0.6, rounds=rounds).values()
        best = max(run.rate for run in runs)
        shares.append([run.rate / best for run in runs])
        cells = [f"{100 * run.rate / best:.0f} ({100 * run.aborts:.0f})" for run in runs]
        table.append([case, f"{best:,.0f}", *cells])
    means = [
        f"**{100 * statistics.geometric_mean(column):.0f}**" for column in zip(*shares, strict=True)
    ]
    header = ["workload", "best commits/s", *(f"`{name}`" for name in names)]
    print_table(title, header, [*table, ["geometric mean", "", *means]])


def protocols() -> None:
    rank("Protocols", PROTOCOLS, rounds=5)


def finalists() -> None:
    """Five rounds cannot tell the best four apart."""
    rank("The best four", ["rc-ssn", "sgt", "msgt", "orpe"], rounds=15)
