#!/usr/bin/env python3
"""Prints a server's resident memory and data folder size while SmallBank runs on it (Linux).

cargo build --release && scripts/memory.py
"""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROGRAMS = Path(__file__).resolve().parent.parent / "target/release"
SAMPLES = 10
MIB = 1 << 20


def resident_mib(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmRSS:")[1].split()[0]) / 1024


def folder_mib(folder: Path) -> float:
    total = 0
    for path in folder.iterdir():
        # A checkpoint may delete a segment at any moment.
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_size
    return total / MIB


def watch(server: "subprocess.Popen[str]", folder: Path, seconds: int) -> int:
    assert server.stdout is not None
    address = server.stdout.readline().removeprefix("listening on ").strip()
    command = [str(PROGRAMS / "sennitdb"), "--addr", address, "bench", "smallbank"]
    with subprocess.Popen([*command, "--duration", f"{seconds + 2}s"]) as bench:
        print("seconds  resident MiB  folder MiB")
        for sample in range(1, SAMPLES + 1):
            time.sleep(seconds / SAMPLES)
            at, memory = sample * seconds / SAMPLES, resident_mib(server.pid)
            print(f"{at:7.0f}  {memory:12.1f}  {folder_mib(folder):10.1f}", flush=True)
    return bench.returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=300)
    args = parser.parse_args()
    program = PROGRAMS / "sennitdb-server"
    if not program.exists() or args.seconds < 1:
        parser.error("it needs a release build and at least one second")
    with tempfile.TemporaryDirectory() as folder:
        command = [str(program), "--listen=127.0.0.1:0", "--log-level=warn", "--data-dir", folder]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                return watch(server, Path(folder), args.seconds)
            finally:
                server.terminate()


if __name__ == "__main__":
    sys.exit(main())
