#!/usr/bin/env python3
"""Runs SmallBank on SennitDB and on PostgreSQL in interleaved rounds, and prints the medians.

cargo build --release && scripts/with-peers.sh scripts/compare.py
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

PROGRAM = Path(__file__).resolve().parent.parent / "target/release/sennitdb"


def bench(flags: list[str], duration: str) -> dict[str, Any]:
    command = [str(PROGRAM), "bench", "smallbank", "--json", "--duration", duration, *flags]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if done.returncode != 0:
        sys.exit(f"error: the benchmark failed {done.stdout.decode()}")
    report: dict[str, Any] = json.loads(done.stdout)
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--duration", default="10s")
    args = parser.parse_args()
    if not PROGRAM.exists() or "POSTGRES_URL" not in os.environ or args.rounds < 1:
        parser.error("it needs a release build, scripts/with-peers.sh and at least one round")

    targets = [
        ["--target", os.environ["POSTGRES_URL"]],
        ["--target", "local"],
        ["--target", "local", "--unary"],
    ]
    rounds = [[bench(flags, args.duration) for flags in targets] for _ in range(args.rounds)]
    peer = statistics.median(reports[0]["commits_per_second"] for reports in rounds)
    print("| target | commits/s | lowest to highest | ratio | p50 ms | p99 ms |")
    print("| --- | --- | --- | --- | --- | --- |")
    for reports in zip(*rounds, strict=True):
        rates = [report["commits_per_second"] for report in reports]
        rate = statistics.median(rates)
        p50, p99 = (statistics.median(r["latency_ms"][p] for r in reports) for p in ("p50", "p99"))
        print(
            f"| {reports[0]['target']} | {rate:,.0f} | {min(rates):,.0f} to {max(rates):,.0f}"
            f" | {rate / peer:.1f} | {p50:.2f} | {p99:.2f} |"
        )


if __name__ == "__main__":
    main()
