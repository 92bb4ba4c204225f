"""SennitDB beside PostgreSQL, Redis and etcd, each interactive and in its best form."""

import os
from collections.abc import Callable
from functools import partial

from figures.plots import plot
from figures.programs import Report, print_table, sennitdb
from figures.rounds import Runs, interleave

URLS = {"PostgreSQL": "POSTGRES_URL", "Redis": "REDIS_URL", "etcd": "ETCD_URL"}
BEST_FORMS = {"PostgreSQL": "a function", "Redis": "a pipelined script", "etcd": "batched"}
KEYS = 10_000
SESSIONS = 64
SECONDS = 3
ROUNDS = 5


def url(peer: str) -> str:
    return os.environ[URLS[peer]]


def bench(workload: str, *flags: str) -> Report:
    size = [f"--keys={KEYS}", f"--sessions={SESSIONS}"]
    return sennitdb("bench", workload, *size, "--warm-up=300ms", f"--duration={SECONDS}s", *flags)


class Peer:
    """One form of a peer. Its first run finds its best count of clients for the others."""

    def __init__(self, name: str, form: str, workload: str, *flags: str, at: str = "") -> None:
        self.command = [workload, f"--target={at or url(name)}", f"--form={form}", *flags]
        # A pipeline and a batch only gain from having every session in them.
        batches = form == "best" and name != "PostgreSQL"
        self.clients = str(SESSIONS) if batches else "best"

    def __call__(self) -> Report:
        report = bench(*self.command, f"--clients={self.clients}")
        self.clients = str(report["clients"])
        return report


def contenders(workload: str, peers: list[str], *flags: str) -> dict[str, Callable[[], Report]]:
    entered: dict[str, Callable[[], Report]] = {
        "SennitDB, interactive": lambda: bench(workload, "--target=local", *flags)
    }
    for peer in peers:
        entered[f"{peer}, interactive"] = Peer(peer, "interactive", workload, *flags)
        entered[f"{peer}, {BEST_FORMS[peer]}"] = Peer(peer, "best", workload, *flags)
    return entered


def print_beside(workload: str, entered: dict[str, Callable[[], Report]]) -> dict[str, Runs]:
    runs = interleave(entered, ROUNDS)
    ours = next(iter(runs.values()))
    table = [
        [
            name,
            str(theirs.reports[0]["clients"]),
            theirs.shown(),
            "" if theirs is ours else f"{ours.rate / theirs.rate:.1f}",
        ]
        for name, theirs in runs.items()
    ]
    header = [f"`{workload}` on", "clients", "commits/s", "SennitDB's ratio to it"]
    print_table(f"Other servers: {workload}", header, table)
    return runs


def servers() -> None:
    runs = print_beside("smallbank", contenders("smallbank", list(URLS)))
    plot("smallbank", {"smallbank": runs})


def best_forms() -> None:
    panels = {}
    for workload in ["transfer", "hot-counter"]:
        entered = contenders(workload, ["PostgreSQL", "Redis"])
        del entered["PostgreSQL, interactive"], entered["Redis, interactive"]
        if workload == "transfer":
            one_call = ["transfer", "--target=local", "--mix=one-call"]
            entered["SennitDB, one call"] = partial(bench, *one_call)
        panels[workload] = print_beside(workload, entered)
    plot("best-forms", panels)


def one_session() -> None:
    runs = interleave(contenders("smallbank", ["PostgreSQL", "Redis"], "--sessions=1"))
    table = [
        [name, f"{run.latency('p50'):.2f}", f"{run.latency('p99'):.2f}"]
        for name, run in runs.items()
    ]
    print_table("One session", ["`smallbank` on", "median ms", "p99 ms"], table)
