"""Running the SennitDB programs from a script (Linux)."""

import contextlib
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
PROFILE = os.environ.get("PROFILE", "dist")

Report = dict[str, Any]


def program(name: str) -> str:
    path = TARGET / PROFILE / name
    if not path.exists():
        raise SystemExit(f"error: {path} is missing; run cargo build --profile {PROFILE}")
    return str(path)


def sennitdb(*arguments: str) -> Report:
    """Runs a command with --json, and returns what it printed."""
    command = [program("sennitdb"), *arguments, "--json"]
    return dict(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))


@dataclass
class Server:
    process: "subprocess.Popen[str]"
    address: str
    folder: Path
    start_seconds: float

    def command(self, *arguments: str) -> list[str]:
        return [program("sennitdb"), "--addr", self.address, *arguments]

    def ask(self, *arguments: str) -> Report:
        return sennitdb("--addr", self.address, *arguments)

    def cpu_seconds(self) -> float:
        """Of all its threads, in user and in kernel mode."""
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def memory_mib(self, field: str = "VmRSS") -> float:
        """The resident memory now or, with VmHWM, at its peak."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) / 1024


@contextlib.contextmanager
def serve(
    *flags: str, folder: Path | None = None, listen: str = "127.0.0.1:0", under: Sequence[str] = ()
) -> Iterator[Server]:
    """A server, by default on a free loopback port and with a new data folder."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = folder or Path(scratch)
        quiet = [f"--listen={listen}", "--log-level=error", f"--data-dir={folder}"]
        began = time.monotonic()
        command = [*under, program("sennitdb-server"), *quiet, *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout is not None
                address = process.stdout.readline().removeprefix("listening on ").strip()
                if not address:
                    raise SystemExit("error: the server did not start")
                yield Server(process, address, folder, time.monotonic() - began)
            finally:
                process.terminate()


def print_table(title: str, header: list[str], rows: list[list[str]]) -> None:
    """Prints a Markdown table."""
    lines = ["| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]]
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)
