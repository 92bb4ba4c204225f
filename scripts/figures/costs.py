"""What a commit costs the server, in counts that a noisy machine leaves alone.

It needs valgrind and perf. Each count is the difference between a short and a long run over the
difference in their commits, so that starting, loading and auditing cancel out.
"""

import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from figures.peers import KEYS
from figures.programs import Server, print_table, serve

WORKLOADS = {
    "`transfer`": "transfer",
    "`transfer`, one call": "transfer --mix=one-call",
    "`smallbank`": "smallbank",
}
SECONDS = [1, 5]
EVENTS = ["raw_syscalls:sys_enter", "sched:sched_switch"]


def commits_in(server: Server, workload: str, seconds: int) -> int:
    server.ask("bench", *workload.split(), f"--keys={KEYS}", f"--duration={seconds}s")
    return int(server.ask("status")["commits"])


def allocations(profile: str) -> int:
    """The calls of the allocator in a callgrind profile whose names are spelled out."""
    calls = re.findall(r"^cfn=mi_(?:m|z|re)alloc_aligned\ncalls=(\d+)", profile, re.MULTILINE)
    return sum(map(int, calls))


def simulated(workload: str, seconds: int) -> list[int]:
    """Commits, instructions, atomic instructions and allocations."""
    with tempfile.NamedTemporaryFile() as file:
        tool = ["valgrind", "--quiet", "--tool=callgrind", "--collect-bus=yes"]
        tool += ["--compress-strings=no", f"--callgrind-out-file={file.name}"]
        with serve(under=tool) as server:
            commits = commits_in(server, workload, seconds)
        profile = Path(file.name).read_text()
    totals = profile.rpartition("\ntotals:")[2].split()
    return [commits, *map(int, totals), allocations(profile)]


def native(workload: str, seconds: int) -> list[int]:
    """Commits, system calls and switches of threads. These depend on the size of the batches."""
    with serve() as server:
        command = ["perf", "stat", "-x,", "-e", ",".join(EVENTS), f"--pid={server.process.pid}"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as perf:
            commits = commits_in(server, workload, seconds)
            server.process.terminate()
            server.process.wait()
            printed = perf.communicate()[1]
    return [commits, *(int(line.split(",")[0]) for line in printed.splitlines())]


def per_commit(count: Callable[[str, int], list[int]], workload: str) -> list[float]:
    short, long = (count(workload, seconds) for seconds in SECONDS)
    commits, *counts = (more - fewer for fewer, more in zip(short, long, strict=True))
    return [total / commits for total in counts]


def costs() -> None:
    table = []
    for name, workload in WORKLOADS.items():
        instructions, *others = per_commit(simulated, workload)
        kernel = [f"{count:.2f}" for count in per_commit(native, workload)]
        table.append(
            [name, f"{round(instructions, -2):,.0f}", *(f"{n:.0f}" for n in others), *kernel]
        )
    header = ["a commit of", "instructions", "atomic ones", "allocations"]
    print_table("Costs", [*header, "system calls", "thread switches"], table)
