"""The experiments of the protocols' papers, with sessions in place of threads."""

from figures.programs import Report, print_table
from figures.rounds import Runs, by_protocol, compare

CERTIFICATION_RULES = ["exclusion-window", "dangerous-structure"]


def show(title: str, cases: dict[str, dict[str, Runs]]) -> None:
    names = list(next(iter(cases.values())))
    table = [
        [case, *(f"{run.rate:,.0f} ({run.aborts:.1%})" for run in runs.values())]
        for case, runs in cases.items()
    ]
    print_table(title, ["commits/s (aborts)", *names], table)


def cahill() -> None:
    contenders = {"snapshot": "--protocol ssi --isolation snapshot"} | by_protocol(["ssi", "2pl"])
    cases = {
        "SmallBank, 1,000 customers": "smallbank --keys 1000",
        "`sibench`, 100 rows": "sibench",
        "`sibench`, 1,000 rows": "sibench --keys 1000",
    }
    show("Cahill", {case: compare(flags, contenders, 0.8, 5) for case, flags in cases.items()})


def wang() -> None:
    def certification(report: Report) -> float:
        aborts: int = sum(report["aborts"].get(rule, 0) for rule in CERTIFICATION_RULES)
        return 1000 * aborts / int(report["commits"])

    def evaluations(report: Report) -> float:
        return float(report["commits_by_kind"].get("asset-eval", 0) / report["seconds"])

    tracked = "--protocol ssn --set ssn-safe-snapshots=false"
    certifiers = {
        "`ssi`": "--protocol ssi",
        "`ssn`, readers tracked": tracked,
        "`ssn`, safe snapshots for all": "--protocol ssn --set ssn-safe-snapshots=true",
    }
    runs = compare("tpcc --keys 3000 --random-warehouse", certifiers)
    table = [
        [name, f"{run.rate:,.0f}", f"{run.median(certification):.1f}"] for name, run in runs.items()
    ]
    print_table(
        "Wang: aborts", ["TPC-C", "commits/s", "certification aborts in 1,000 commits"], table
    )

    modes = {"on": "--set ssn-stale-after=50", "off": "--set ssn-read-mostly-after=never"}
    runs = compare("asset-eval --protocol ssn --target engine", modes)
    table = [
        [name, f"{run.median(evaluations):,.0f}", f"{run.aborts:.1%}"] for name, run in runs.items()
    ]
    print_table("Wang: long reads", ["read-mostly optimisation", "evaluations/s", "aborts"], table)


def commit_ratio(runs: Runs, kind: str) -> float:
    """The share of a kind's attempts that commit, of those that do not roll back by choice."""

    def ratio(report: Report) -> float:
        commits: int = report["commits_by_kind"].get(kind, 0)
        aborts: int = report["aborts_by_kind"].get(kind, 0)
        return commits / max(commits + aborts, 1)

    return runs.median(ratio)


def wang_tpce() -> None:
    """Section 8.4: Figures 11 and 12, and Table 3. `aocc` stands in for Silo.

    The paper drops a transaction that aborts, so a bias shows in its mix of commits. Here it is
    retried, so a bias shows in the share of its attempts that commit.
    """
    few, many = 8, 60
    ssn = "--protocol ssn --set ssn-safe-snapshots=false"
    schemes = {
        "snapshot": "--protocol ssi --isolation snapshot",
        "`ssi`": "--protocol ssi",
        "`ssn`": f"{ssn} --set ssn-read-mostly-after=never",
        "`aocc`": "--protocol aocc",
    }
    optimised = {
        "`ssn`, read-mostly": f"{ssn} --set ssn-stale-after=200",
        "`ssn`, low threshold": f"{ssn} --set ssn-stale-after=0",
    }
    common = "tpce --keys 300 --target engine --durability off"
    by_sessions = {
        few: compare(f"{common} --sessions {few}", schemes),
        many: compare(f"{common} --sessions {many}", schemes | optimised),
    }
    table = [
        [
            name,
            str(sessions),
            run.shown(),
            f"{run.rate / runs['snapshot'].rate:.0%}",
            f"{run.rate_of('asset-eval'):,.0f}",
            f"{commit_ratio(run, 'asset-eval'):.1%}",
        ]
        for sessions, runs in by_sessions.items()
        for name, run in runs.items()
    ]
    header = ["TPC-EH", "sessions", "commits/s", "of snapshot", "Asset-Evals/s", "that commit"]
    print_table("Wang: TPC-EH", header, table)

    busiest = by_sessions[many]
    kinds = sorted(busiest["snapshot"].reports[0]["commits_by_kind"])
    table = [
        [
            kind,
            *(f"{r.rate_of(kind):,.0f} ({commit_ratio(r, kind):.0%})" for r in busiest.values()),
        ]
        for kind in kinds
    ]
    header = ["commits/s (attempts that commit)", *busiest]
    print_table(f"Wang: TPC-EH by kind, {many} sessions", header, table)


def guo() -> None:
    modes = {mode: f"--set aocc-validation={mode}" for mode in ["adaptive", "local", "global"]}
    common = "ycsb --mix scan --protocol aocc --target engine --durability off --keys 100000"
    show(
        "Guo",
        {
            f"scans of up to {rows:,}": compare(f"{common} --scan-length {rows}", modes, 0.8)
            for rows in [10, 100, 1000]
        },
    )


def waudby() -> None:
    mixed = "ycsb --mix waudby --omega 0.2 --keys 50000"
    graphs = by_protocol(["sgt", "msgt"])
    show(
        "Waudby: mixed levels",
        {f"θ {theta}": compare(f"{mixed} --theta {theta}", graphs, 1) for theta in [0.6, 0.8, 0.9]},
    )
    rivals = by_protocol(["sgt", "wait-hit"])
    sizes = [100, 1000]
    show(
        "Waudby: Wait-Hit",
        {
            f"SmallBank, {n:,} customers": compare(f"smallbank --keys {n}", rivals, 1, 5)
            for n in sizes
        },
    )


def lessner() -> None:
    contenders = {"snapshot": "--protocol ssn --isolation snapshot", "`orpe`": "--protocol orpe"}
    common = "tpcc --mix classes --warehouses 1 --keys 3000"
    capacity = compare(common, contenders, 1)["snapshot"].rate
    table = []
    for load in [0.5, 1, 2]:
        runs = compare(f"{common} --sessions 1000 --rate {load * capacity:.0f}", contenders)
        cells = [f"{run.latency('p50'):,.1f} ({run.aborts:.0%})" for run in runs.values()]
        table.append([f"{load} times snapshot's peak of {capacity:,.0f}/s", *cells])
    print_table("Lessner", ["median ms (aborts) at", *contenders], table)
