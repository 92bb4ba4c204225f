#!/usr/bin/env python3
"""Times restarts with one million and ten million keys, from a checkpoint and a log after it.

cargo build --release && scripts/restart.py
"""

import statistics
import subprocess
import tempfile
from pathlib import Path

from programs import Server, print_table, serve

SIZES = [1_000_000, 10_000_000]
ROUNDS = 3
KEY_AND_VALUE_BYTES = 13 + 8


def load(server: Server, numbers: range) -> None:
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        file.write("key,value\n")
        file.writelines(f"key{number:010},{number:08}\n" for number in numbers)
        file.flush()
        server.ask("import", file.name)


def fill(folder: Path, keys: int) -> None:
    """Leaves every key in the checkpoint, and a tenth of them written again in the log."""
    with serve("--checkpoint-after=1TiB", folder=folder) as server:
        load(server, range(keys))
    # A new segment, so that the checkpoint makes the first one needless.
    with serve("--checkpoint-after=1TiB", folder=folder) as server:
        subprocess.run(server.command("checkpoint"), check=True)
        load(server, range(0, keys, 10))


def restart(folder: Path, keys: int) -> tuple[float, float]:
    with serve("--checkpoint-after=1TiB", folder=folder) as server:
        assert server.ask("status")["keys"] == keys
        return server.start_seconds, server.memory_mib("VmHWM")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for keys in SIZES:
            fill(Path(scratch, str(keys)), keys)
        rounds = [[restart(Path(scratch, str(n)), n) for n in SIZES] for _ in range(ROUNDS)]
    rows = []
    for keys, runs in zip(SIZES, zip(*rounds, strict=True), strict=True):
        seconds, mib = map(statistics.median, zip(*runs, strict=True))
        overhead = mib * 2**20 / keys - KEY_AND_VALUE_BYTES
        figures = [
            f"{seconds:.2f}",
            f"{seconds / keys * 1e6:.2f}",
            f"{mib:,.0f}",
            f"{overhead:.0f}",
        ]
        rows.append([f"{keys:,}", *figures])
    header = ["keys", "seconds", "µs a key", "peak MiB", "bytes a key beyond key and value"]
    print_table("Restart", header, rows)


if __name__ == "__main__":
    main()
