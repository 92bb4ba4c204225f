#!/usr/bin/env python3
"""Shows how a server bears 10,000 sessions and twice the arrivals that it can serve.

cargo build --release && scripts/overload.py
"""

import statistics
from collections import defaultdict

from programs import print_table, serve

ROUNDS = 3


def main() -> None:
    results: dict[str, list[list[float]]] = defaultdict(list)
    with serve("--max-memory=256MiB") as server:

        def phase(name: str, sessions: int, rate: float = 0) -> float:
            arrivals = [f"--rate={rate:.0f}"] if rate else []
            timing = ["--warm-up=1s", "--duration=4s"]
            report = server.ask("bench", "smallbank", f"--sessions={sessions}", *arrivals, *timing)
            commits = float(report["commits_per_second"])
            results[name].append([commits, report["latency_ms"]["p99"], server.memory_mib("VmHWM")])
            # Some transactions roll back by the workload's own rules, and were served too.
            return commits + float(report["rollbacks"] / report["seconds"])

        for _ in range(ROUNDS):
            closed = [64, 256, 1000, 10_000]
            capacity = max(phase(f"{n:,} sessions, no pauses", n) for n in closed)
            phase("10,000 sessions, twice the peak rate", 10_000, 2 * capacity)
            phase("then a third of it", 10_000, capacity / 3)

    medians = {
        name: [*map(statistics.median, zip(*runs, strict=True))] for name, runs in results.items()
    }
    peak = max(commits for commits, _, _ in medians.values())
    rows = [
        [name, f"{commits:,.0f}", f"{commits / peak:.0%}", f"{p99:,.0f}", f"{memory:.0f}"]
        for name, (commits, p99, memory) in medians.items()
    ]
    print_table("Overload", ["load", "commits/s", "of the peak", "p99 ms", "peak MiB so far"], rows)


if __name__ == "__main__":
    main()
