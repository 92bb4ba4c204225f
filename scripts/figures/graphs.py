"""The five ways to write an edge, between two shards."""

from figures.programs import print_table
from figures.rounds import Runs, compare

PROTOCOLS = ["transaction", "ordered", "reciprocal", "delta", "none"]
CASES = {
    "one edge of 100,000": "--keys 100000 --edges-per-write 1",
    "four edges of 100,000": "--keys 100000 --edges-per-write 4",
    "two edges of 100": "--keys 100 --edges-per-write 2",
    "two of 100, with hops of 5 ms": "--keys 100 --edges-per-write 2 --hop-delay 5ms",
}


def total(runs: Runs, fault: str) -> str:
    return f"{sum(report[fault] for report in runs.reports):,}"


def edges() -> None:
    contenders = {protocol: f"--edge-protocol {protocol}" for protocol in PROTOCOLS}
    table = []
    for case, flags in CASES.items():
        runs = compare(f"edges --shards 2 {flags}", contenders)
        for protocol, run in runs.items():
            speed = [run.shown(), f"{run.rate / runs['transaction'].rate:.2f}"]
            latency = f"{run.latency('p50'):.1f} ({run.latency('p99'):.0f})"
            faults = [total(run, "half_corrupted_edges"), total(run, "edge_order_violations")]
            table.append([case, f"`{protocol}`", *speed, latency, f"{run.aborts:.0%}", *faults])
    header = ["a write has", "protocol", "writes/s", "ratio", "median ms (p99)", "aborts"]
    print_table("Edges", [*header, "half-corrupted", "order violations"], table)
