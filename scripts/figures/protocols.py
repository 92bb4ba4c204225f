"""Every protocol on every workload."""

import statistics
import sys

from figures.programs import print_table
from figures.rounds import Runs, by_protocol, compare

PROTOCOLS = ["adaptive", "ssn", "rc-ssn", "ssi", "2pl", "aocc", "wait-hit", "sgt", "msgt", "orpe"]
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
    "`contention`": "contention --keys 1000 --mix all",
}
SECONDS = 3
# Three rounds cannot rank protocols that are close, so the default and the best of the others run
# this many more.
MORE_ROUNDS = 4


def beside(runs: Runs, default: Runs) -> float:
    """The median ratio within a round. The machine's speed drifts from one round to the next."""
    pairs = zip(runs.reports, default.reports, strict=False)
    ratios: list[float] = [a["commits_per_second"] / b["commits_per_second"] for a, b in pairs]
    return statistics.median(ratios)


def measure(workload: str) -> dict[str, Runs]:
    runs = compare(workload, by_protocol(PROTOCOLS), SECONDS)
    default, *others = PROTOCOLS
    leaders = sorted(others, key=lambda name: runs[name].rate)[-2:]
    if runs[default].rate < 1.5 * runs[leaders[-1]].rate:
        again = compare(workload, by_protocol([default, *leaders]), SECONDS, MORE_ROUNDS)
        for name, more in again.items():
            runs[name].reports += more.reports
    return runs


def by_kind(case: str, runs: dict[str, Runs]) -> None:
    """The default beside the best of the others."""
    default, *others = PROTOCOLS
    shown = [default, max(others, key=lambda name: runs[name].rate)]

    def cell(name: str, kind: str) -> str:
        return f"{runs[name].rate_of(kind):,.0f} ({runs[name].most_attempts(kind)})"

    kinds = runs[default].reports[0]["commits_by_kind"]
    rows = [[kind, *(cell(name, kind) for name in shown)] for kind in kinds]
    print_table(case, ["commits/s (most attempts)", *(f"`{name}`" for name in shown)], rows)


def protocols() -> None:
    table, shares = [], []
    for case, workload in WORKLOADS.items():
        runs = measure(workload)
        default, *others = runs.values()
        best = max(others, key=lambda run: beside(run, default))
        shares.append([beside(run, default) / beside(best, default) for run in runs.values()])
        cells = [
            f"{100 * share:.0f} ({100 * run.aborts:.0f})"
            for share, run in zip(shares[-1], runs.values(), strict=True)
        ]
        table.append([case, f"{best.rate:,.0f}", *cells, str(default.most_attempts())])
        print(*table[-1], sep=" | ", file=sys.stderr)
    means = [
        f"**{100 * statistics.geometric_mean(column):.0f}**" for column in zip(*shares, strict=True)
    ]
    header = ["workload", "100 is", *(f"`{name}`" for name in PROTOCOLS), "most attempts"]
    print_table("Protocols", header, [*table, ["geometric mean", "", *means, ""]])
    by_kind(case, runs)
