#!/usr/bin/env python3
"""Prints a server's resident memory and data folder size while SmallBank runs on it (Linux).

cargo build --release && scripts/memory.py
"""

import argparse
import contextlib
import subprocess
import sys
import time
from pathlib import Path

from programs import serve

SAMPLES = 10


def folder_mib(folder: Path) -> float:
    total = 0
    for path in folder.iterdir():
        # A checkpoint may delete a segment at any moment.
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_size
    return total / 2**20


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=300)
    seconds = parser.parse_args().seconds
    if seconds < 1:
        parser.error("it needs at least one second")
    with serve() as server:
        load = server.command("bench", "smallbank", f"--duration={seconds + 2}s")
        with subprocess.Popen(load) as bench:
            print("seconds  resident MiB  folder MiB")
            for sample in range(1, SAMPLES + 1):
                time.sleep(seconds / SAMPLES)
                at, memory = sample * seconds / SAMPLES, server.memory_mib()
                print(f"{at:7.0f}  {memory:12.1f}  {folder_mib(server.folder):10.1f}", flush=True)
    return bench.returncode


if __name__ == "__main__":
    sys.exit(main())
