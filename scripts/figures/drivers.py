"""Holds the load generator's best forms to the peers' own tools.

redis-benchmark and pgbench call the script or the function that `sennitdb bench` does, on the same
server, with the same rows and as many calls in flight. A slow driver would flatter SennitDB.
"""

import csv
import os
import re
import subprocess
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

from figures.peers import KEYS, ROUNDS, SECONDS, SESSIONS, Peer, url
from figures.programs import ROOT, Report, print_table
from figures.rounds import interleave

TOLERANCE = 0.15
PROCEDURES = ROOT / "client/bench/workload/procedures"
PREFIX = "~bench/theirs/"
SCHEMA = "sennitdb_bench_theirs"
RANDOM_ROW = f"{PREFIX}a__rand_int__"
TWO_ROWS = rf"""
\set one random(0, {KEYS - 1})
\set other (:one + random(1, {KEYS - 1})) % {KEYS}
"""


@dataclass
class Work:
    # For each table, its count of rows and their value, in which `id` is the row's number.
    tables: dict[str, tuple[int, str]]
    # What follows EVALSHA's digest. redis-benchmark draws only rows, so amounts are their mean.
    redis: list[str]
    pgbench: str


WORK = {
    "smallbank": Work(
        {"a": (KEYS, "id"), "c": (KEYS, "10000"), "s": (KEYS, "10000")},
        ["2", RANDOM_ROW, RANDOM_ROW, "__rand_int__", "250"],
        TWO_ROWS
        + r"""\set kind random(0, 4)
\set amount random(1, 500) * CASE WHEN :kind = 2 AND random(0, 1) = 0 THEN -1 ELSE 1 END
SELECT smallbank(:one, :other, :kind, :amount)""",
    ),
    "transfer": Work(
        {"a": (KEYS, "10000")},
        ["2", RANDOM_ROW, RANDOM_ROW, "50"],
        TWO_ROWS
        + r"""\set low least(:one, :other)
\set high greatest(:one, :other)
\set amount random(1, 100)
SELECT transfer(:low, :high, :amount)""",
    ),
    "hot-counter": Work(
        {"a": (KEYS, "0"), "n": (1, "1000000000000")},
        ["2", RANDOM_ROW, f"{PREFIX}n{0:012}"],
        TWO_ROWS + r"\set counter 0" + "\nSELECT hot_counter(:one, :counter)",
    ),
}


def procedure(workload: str, language: str) -> str:
    return (PROCEDURES / f"{workload.replace('-', '_')}.{language}").read_text()


def run(*command: str, text: str = "") -> str:
    options = {"PGOPTIONS": f"-c search_path={SCHEMA} -c client_min_messages=warning"}
    done = subprocess.run(
        command, input=text, env=os.environ | options, capture_output=True, text=True
    )
    if done.returncode != 0:
        raise SystemExit(f"error: {command[0]} failed: {done.stdout}{done.stderr}")
    return done.stdout.strip()


def as_report(workload: str, rate: float) -> Report:
    return {"workload": workload, "commits_per_second": rate, "rollbacks": 0, "seconds": SECONDS}


def redis_benchmark(workload: str, ours: Peer) -> Report:
    address, work = urlsplit(url("Redis")), WORK[workload]
    login = ["-h", str(address.hostname), "-p", str(address.port), "-a", str(address.password)]
    cli = partial(run, "redis-cli", "-e", *login)
    call = ["EVALSHA", cli("SCRIPT", "LOAD", procedure(workload, "lua")), *work.redis]

    def for_each_row(command: str) -> None:
        for table, (rows, value) in work.tables.items():
            key = f"string.format('{PREFIX}{table}%012d', id)"
            arguments = command.format(key=key, value=value)
            cli("EVAL", f"for id = 0, {rows - 1} do redis.call({arguments}) end", "0")

    def rate_over(calls: float) -> float:
        flags = f"--csv -c 1 -P {ours.clients} -r {KEYS} -n {calls:.0f}".split()
        printed = run("redis-benchmark", *login, *flags, *call)
        return float(next(csv.DictReader(printed.splitlines()))["rps"])

    for_each_row("'SET', {key}, {value}")
    try:
        # It takes a count and not a time, so the warm-up sizes the run, with some to spare.
        return as_report(workload, rate_over(1.15 * SECONDS * rate_over(200 * SESSIONS)))
    finally:
        for_each_row("'DEL', {key}")


def pgbench(workload: str, ours: Peer) -> Report:
    work = WORK[workload]
    psql = partial(run, "psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", url("PostgreSQL"))
    loads = "".join(
        f"INSERT INTO {table} SELECT id, {value} FROM generate_series(0, {rows - 1}) id;"
        f"VACUUM ANALYZE {table};"
        for table, (rows, value) in work.tables.items()
    )
    psql(text=f"CREATE SCHEMA {SCHEMA};\n{procedure(workload, 'sql')}{loads}")
    try:
        flags = f"--no-vacuum --protocol=prepared --client={ours.clients} --time={SECONDS}".split()
        printed = run("pgbench", *flags, "--file=-", url("PostgreSQL"), text=work.pgbench)
        return as_report(workload, float(re.findall(r"tps = ([\d.]+)", printed)[0]))
    finally:
        psql(text=f"DROP SCHEMA {SCHEMA} CASCADE")


def calls(report: Report) -> float:
    """The tools cannot tell a call that rolled back from one that committed."""
    return float(report["commits_per_second"] + report["rollbacks"] / report["seconds"])


def drivers() -> None:
    table, misses = [], []
    for peer, tool in {"Redis": redis_benchmark, "PostgreSQL": pgbench}.items():
        name = tool.__name__.replace("_", "-")
        for workload in WORK:
            # It runs first, so the tool gets the count of clients that it has found.
            ours = Peer(peer, "best", workload)
            runs = interleave({"sennitdb": ours, name: partial(tool, workload, ours)}, ROUNDS)
            mine, theirs = (each.median(calls) for each in runs.values())
            holds = abs(mine / theirs - 1) <= TOLERANCE
            figures = [f"{mine:,.0f}", f"{theirs:,.0f}", f"{mine / theirs:.2f}"]
            table.append([f"`{name}`", f"`{workload}`", ours.clients, *figures])
            if not holds:
                misses.append(f"{workload} on {peer}")
    header = ["tool", "workload", "clients", "our calls/s", "the tool's", "ratio"]
    print_table("The drivers beside the peers' own tools", header, table)
    if misses:
        raise SystemExit(f"error: not within {TOLERANCE:.0%} of the tool: {', '.join(misses)}")
