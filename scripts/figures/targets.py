"""SennitDB beside embedded stores, and beside itself without isolation."""

from figures.plots import plot
from figures.programs import print_table
from figures.rounds import Runs, compare

HEADER = ["case", "contender", "commits/s", "SennitDB's ratio to it"]


def rows(case: str, runs: dict[str, Runs]) -> list[list[str]]:
    """The first contender is SennitDB's."""
    ours = next(iter(runs.values()))
    return [
        [
            case if theirs is ours else "",
            name,
            theirs.shown(),
            "" if theirs is ours else f"{ours.rate / theirs.rate:.2f}",
        ]
        for name, theirs in runs.items()
    ]


def overheads() -> None:
    empty = {"SennitDB": "--durability off", "an empty server": "--target empty"}
    empty["unary calls"] = "--durability off --unary"
    levels = {"serializable": "", "snapshot": "--isolation snapshot"}
    table = rows("`transfer`, durability off", compare("transfer", empty, rounds=5))
    table += rows("SmallBank", compare("smallbank --keys 30000", levels, rounds=5))
    print_table("Overheads", HEADER, table)


def embedded() -> None:
    panels = {}
    for case, workload in {"SmallBank": "smallbank", "YCSB A": "ycsb --mix a"}.items():
        # The libraries block their callers, so they get a thread for each session. Many threads
        # suit them when they flush, and two when they do not.
        for durability, threads in {"sync": 64, "off": 2}.items():
            ours = {"SennitDB": "--target engine --threads 2 --workers 2"}
            peers = {
                f"`{name}`": f"--target {name} --threads {threads} --sessions {threads}"
                for name in ["surrealmx", "fjall"]
            }
            common = f"{workload} --keys 30000 --durability {durability}"
            panels[f"{case}, durability {durability}"] = compare(common, ours | peers)
    print_table("Embedded stores", HEADER, [row for it in panels.items() for row in rows(*it)])
    plot("embedded", panels)


def splinters() -> None:
    """More workers than cores, so that each frame is cut as it would be on a large machine."""
    contenders = {f"{count}": f"--workers {count}" for count in [1, 8, 32]}
    table = rows("`transfer`", compare("transfer --keys 10000", contenders, rounds=5))
    print_table("Splinters", ["case", "workers", "commits/s", "one worker's ratio to it"], table)


def workers() -> None:
    table = []
    contenders = {"two workers": "--threads 2 --workers 2", "one": "--threads 1 --workers 1"}
    for case, workload in {"SmallBank": "smallbank", "YCSB A": "ycsb --mix a"}.items():
        for durability in ["sync", "off"]:
            common = f"{workload} --keys 30000 --target engine --durability {durability}"
            table += rows(f"{case}, durability {durability}", compare(common, contenders))
    print_table("Workers", ["case", "the engine with", "commits/s", "ratio"], table)
