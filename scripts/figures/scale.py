"""Large stores, work in the background, overload and time."""

import contextlib
import statistics
import subprocess
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from figures.programs import Report, Server, print_table, serve
from figures.rounds import ROUNDS, interleave

SIZES = [1_000_000, 10_000_000]
RESTARTS = 7
KEY_AND_VALUE_BYTES = 13 + 8
NO_CHECKPOINTS = "--checkpoint-after=1TiB"


def load(server: Server, numbers: range) -> None:
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        file.write("key,value\n")
        file.writelines(f"key{number:010},{number:08}\n" for number in numbers)
        file.flush()
        server.ask("import", file.name)


def fill(folder: Path, keys: int) -> None:
    """Leaves every key in the checkpoint, and a tenth of them written again in the log."""
    with serve(NO_CHECKPOINTS, folder=folder) as server:
        load(server, range(keys))
    # A restart begins a new segment, so that the checkpoint makes the first one needless.
    with serve(NO_CHECKPOINTS, folder=folder) as server:
        subprocess.run(server.command("checkpoint"), check=True)
        load(server, range(0, keys, 10))


def restart(folder: Path, keys: int) -> tuple[float, float]:
    with serve(NO_CHECKPOINTS, folder=folder) as server:
        assert server.ask("status")["keys"] == keys
        return server.start_seconds, server.memory_mib("VmHWM")


def size() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for keys in SIZES:
            fill(Path(scratch, str(keys)), keys)
        rounds = [[restart(Path(scratch, str(n)), n) for n in SIZES] for _ in range(RESTARTS)]
    with serve() as empty:
        empty_mib = empty.memory_mib("VmHWM")
    table = [["0", f"{empty.start_seconds:.2f}", f"{empty_mib:,.0f}", ""]]
    for keys, restarts in zip(SIZES, zip(*rounds, strict=True), strict=True):
        seconds, mib = map(statistics.median, zip(*restarts, strict=True))
        overhead = (mib - empty_mib) * 2**20 / keys - KEY_AND_VALUE_BYTES
        table.append([f"{keys:,}", f"{seconds:.3f}", f"{mib:,.0f}", f"{overhead:.0f}"])
    print_table(
        "Size", ["keys", "restart s", "peak MiB", "bytes a key beyond key and value"], table
    )


@contextlib.contextmanager
def repeating(command: list[str]) -> Iterator[None]:
    """Runs a command over and over, at the lowest priority since it is not the server's work."""
    done = threading.Event()

    def repeat() -> None:
        while not done.is_set():
            subprocess.run(["nice", "-n", "19", *command], check=True, stdout=subprocess.DEVNULL)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def background() -> None:
    with serve(NO_CHECKPOINTS) as server:
        load(server, range(SIZES[0]))

        def transfers(*beside: str) -> Report:
            with repeating(server.command(*beside)) if beside else contextlib.nullcontext():
                return server.ask("bench", "transfer", "--keys=10000", "--duration=2s")

        contenders = {"nothing": (), "checkpoints": ("checkpoint",), "full scans": ("export",)}
        runs = interleave(
            {name: partial(transfers, *beside) for name, beside in contenders.items()}, 5
        )
    usual = runs["nothing"].latency("p99")
    table = [
        [name, f"{run.rate:,.0f}", f"{run.latency('p99'):.2f}", f"{run.latency('p99') / usual:.2f}"]
        for name, run in runs.items()
    ]
    print_table("Background work", ["`transfer` beside", "commits/s", "p99 ms", "ratio"], table)


def overload() -> None:
    results: dict[str, list[list[float]]] = defaultdict(list)
    with serve("--max-memory=256MiB") as server:

        def phase(name: str, sessions: int, rate: float = 0) -> float:
            arrivals = [f"--rate={rate:.0f}"] if rate else []
            timing = ["--warm-up=1s", "--duration=2s"]
            report = server.ask("bench", "smallbank", f"--sessions={sessions}", *arrivals, *timing)
            commits = float(report["commits_per_second"])
            results[name].append([commits, report["latency_ms"]["p99"], server.memory_mib("VmHWM")])
            # Some transactions roll back by the workload's own rules, and were served too.
            return commits + float(report["rollbacks"] / report["seconds"])

        for _ in range(ROUNDS):
            capacity = max(phase(f"{n:,} sessions, no pauses", n) for n in [64, 1000, 10_000])
            phase("10,000 sessions, arrivals at twice the peak", 10_000, 2 * capacity)
            phase("then at a third of it", 10_000, capacity / 3)

    medians = {
        name: [*map(statistics.median, zip(*runs, strict=True))] for name, runs in results.items()
    }
    peak = max(commits for commits, _, _ in medians.values())
    table = [
        [name, f"{commits:,.0f}", f"{commits / peak:.0%}", f"{p99:,.0f}", f"{memory:.0f}"]
        for name, (commits, p99, memory) in medians.items()
    ]
    print_table(
        "Overload",
        ["SmallBank with", "commits/s", "of the peak", "p99 ms", "peak MiB so far"],
        table,
    )


def endurance() -> None:
    table = []
    with serve() as server:
        command = server.command("bench", "smallbank", "--duration=122s")
        with subprocess.Popen(command, stdout=subprocess.DEVNULL):
            for seconds in range(30, 121, 30):
                time.sleep(30)
                status = server.ask("status")
                figures = [server.memory_mib(), status["log_bytes"] / 2**20]
                table.append(
                    [f"{seconds}", f"{status['commits']:,}", *(f"{mib:.0f}" for mib in figures)]
                )
    print_table("Endurance", ["seconds of SmallBank", "commits", "resident MiB", "log MiB"], table)
