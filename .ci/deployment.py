#!/usr/bin/env python3
"""Checks the metrics of a running server, and the files in deploy/ that cannot be run here.

Its argument is the folder of the programs.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

DEPLOY = Path(__file__).resolve().parent.parent / "deploy"
SERVICE_USER = 61234

MEMORY = {'memory_bytes{part="data"}': "80x40", "memory_limit_bytes": "100x40"}
LOG = {'memory_bytes{part="data"}': "1000x40", "log_bytes": "1000000000x40"}
FLUSHES = {"log_flush_duration_seconds_count": "0+10x40"}
ABORTS = {'aborts_total{rule="deadlock"}': "0+600x40"}
# For each alert: some series, and one more with values that make it fire and values that do not.
ALERTS: dict[str, tuple[dict[str, str], str, str, str]] = {
    "Down": ({}, "up", "0x40", "1x40"),
    "StorageFailed": ({}, "storage_failed", "1x40", "0x40"),
    "MemoryNearlyFull": (MEMORY, 'memory_bytes{part="transactions"}', "15x40", "5x40"),
    "ManyAborts": (ABORTS, "commits_total", "0+300x40", "0+900x40"),
    "OldTransaction": ({}, "oldest_transaction_seconds", "400x40", "20x40"),
    "SlowDisk": (FLUSHES, "log_flush_duration_seconds_sum", "0+2x40", "0+0.1x40"),
    "CheckpointsFailing": (LOG, "checkpoints_total", "3x40", "0+1x40"),
    "ReloadFailed": ({}, "reload_failed", "1x40", "0x40"),
    "LogLinesDropped": ({}, "dropped_log_lines_total", "0+1x40", "7x40"),
    "NodeUnhealthy": ({}, "cluster_healthy", "0x40", "1x40"),
    "NodeUnreachable": ({}, 'cluster_nodes{role="unreachable"}', "1x40", "0x40"),
    "FrequentElections": ({}, "cluster_term", "0+1x40", "3x20 4x20"),
}


def check(*command: str | Path, text: str | None = None) -> None:
    subprocess.run(command, check=True, input=text, text=True)


def scrape(programs: Path, folder: Path) -> str:
    """The metrics of a cluster of one, which has all of a server's, after a load with conflicts."""
    flags = ["--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0", "--log-format=json"]
    flags += ["--node=a", "--peer-listen=127.0.0.1:0", "--protocol=aocc", f"--data-dir={folder}"]
    command = [str(programs / "sennitdb-server"), *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr is not None
            lines = (json.loads(line) for line in server.stderr)
            addresses = (line["address"] for line in lines if "address" in line)
            _, address, metrics = next(addresses), next(addresses), next(addresses)
            check(programs / "sennitdb", "--addr", address, "cluster", "init")
            load = ["bench", "transfer", "--keys=4", "--duration=300ms"]
            check(programs / "sennitdb", "--addr", address, *load)
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"http://{metrics}/metrics", timeout=10) as page:
                return str(page.read().decode())
        finally:
            server.terminate()


def check_served(user: str, queries: str, metrics: str) -> None:
    used = set(re.findall(r"sennitdb_\w+", queries))
    if missing := used - set(re.findall(r"^sennitdb_\w+", metrics, re.M)):
        raise SystemExit(f"{user} uses metrics that are not served: {missing}")


def check_dashboard(metrics: str, folder: Path) -> None:
    panels = json.loads((DEPLOY / "grafana-dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    check_served("the dashboard", " ".join(queries), metrics)
    rules = [{"record": "query", "expr": q.replace("$__rate_interval", "1m")} for q in queries]
    (folder / "rules.yml").write_text(json.dumps({"groups": [{"name": "panels", "rules": rules}]}))
    check("promtool", "check", "rules", "--lint=none", folder / "rules.yml")


def check_alerts(metrics: str, folder: Path) -> None:
    rules = DEPLOY / "alerts.yml"
    check("promtool", "check", "rules", rules)
    check_served(rules.name, rules.read_text(), metrics)

    def series(name: str, values: str) -> dict[str, str]:
        name, _, labels = name.rstrip("}").partition("{")
        prefix = "" if name == "up" else "sennitdb_"
        return {"series": f'{prefix}{name}{{job="sennitdb",{labels}}}', "values": values}

    tests = []
    for alert in re.findall(r"alert: SennitDB(\w+)", rules.read_text()):
        others, name, bad, good = ALERTS[alert]
        firing = f'count(ALERTS{{alertname="SennitDB{alert}",alertstate="firing"}})'
        for values, samples in [(bad, [{"labels": "{}", "value": 1}]), (good, [])]:
            inputs = [series(*each) for each in (others | {name: values}).items()]
            expected = [{"expr": firing, "eval_time": "40m", "exp_samples": samples}]
            tests.append({"interval": "1m", "input_series": inputs, "promql_expr_test": expected})
    (folder / "tests.yml").write_text(json.dumps({"rule_files": [str(rules)], "tests": tests}))
    check("promtool", "test", "rules", folder / "tests.yml")


def check_settings(programs: Path) -> None:
    """The programs ignore a variable that they do not know."""
    helps = [[str(programs / name), "--help"] for name in ["sennitdb", "sennitdb-server"]]
    known = b"".join(subprocess.check_output(command) for command in helps).decode()
    files = " ".join(path.read_text() for path in DEPLOY.iterdir() if path.name != ".env")
    name = re.compile(r"SENNITDB_[A-Z_]+")
    if unknown := set(name.findall(files)) - set(name.findall(known)):
        raise SystemExit(f"deploy/ sets variables that no program reads: {unknown}")


def check_unit(programs: Path, folder: Path) -> None:
    unit = (DEPLOY / "sennitdb.service").read_text().replace("/usr/local/bin", str(programs))
    (folder / "sennitdb.service").write_text(re.sub(r"^#(?=\w)", "", unit, flags=re.M))
    verify = ["systemd-analyze", "verify", str(folder / "sennitdb.service")]
    # It only warns of a key or a value that it does not know.
    if complaints := subprocess.check_output(verify, stderr=subprocess.STDOUT, text=True):
        raise SystemExit(complaints)


@contextmanager
def service(programs: Path, data: Path) -> Iterator[str]:
    """A server under a user of its own, as the unit runs it. Gives its address."""
    # That user may have no way to the programs' folder.
    with open(programs / "sennitdb-server", "rb") as program:
        command = [f"/proc/self/fd/{program.fileno()}", "--listen=127.0.0.1:0"]
        with subprocess.Popen(
            [*command, f"--data-dir={data}"],
            stdout=subprocess.PIPE,
            text=True,
            pass_fds=[program.fileno()],
            user=SERVICE_USER,
            group=SERVICE_USER,
            extra_groups=[],
        ) as server:
            try:
                assert server.stdout is not None
                if not (line := server.stdout.readline()):
                    raise SystemExit("the server does not start as the service's user")
                yield line.split()[-1]
            finally:
                server.terminate()


def check_restore(programs: Path, folder: Path) -> None:
    """Runs the manual's steps on a folder laid out as by DynamicUser, behind a symbolic link."""
    if os.geteuid() != 0:
        print("not checked, for want of root: the steps of a restore under systemd")
        return
    data, client = folder / "sennitdb", programs / "sennitdb"
    folder.chmod(0o755)
    (folder / "private/sennitdb").mkdir(mode=0o700, parents=True)
    data.symlink_to("private/sennitdb")
    os.chown(data, SERVICE_USER, SERVICE_USER)
    with service(programs, data) as address:
        check(client, "--addr", address, "put", "day", "monday")
        check(client, "--addr", address, "backup", folder / "monday.backup")
        check(client, "--addr", address, "put", "day", "tuesday")

    manual = (DEPLOY.parent / "docs/operations.md").read_text()
    [steps] = re.findall(r"^systemctl stop sennitdb\n(.*?)^systemctl start", manual, re.M | re.S)
    path = os.environ | {"PATH": f"{programs}:{os.environ['PATH']}"}
    script = steps.replace("/var/lib", str(folder))
    subprocess.run(["sh", "-ec", script], check=True, cwd=folder, env=path)
    with service(programs, data) as address:
        day = subprocess.check_output([str(client), "--addr", address, "get", "day"], text=True)
        if day.strip() != "monday":
            raise SystemExit(f"the restored server has {day!r}")
        check(client, "--addr", address, "put", "day", "wednesday")


def main() -> None:
    programs = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        metrics = scrape(programs, Path(scratch, "data"))
        check("promtool", "check", "metrics", text=metrics)
        check_dashboard(metrics, Path(scratch))
        check_alerts(metrics, Path(scratch))
        check_unit(programs, Path(scratch))
        check_restore(programs, Path(scratch))
    check_settings(programs)
    check("promtool", "check", "config", DEPLOY / "prometheus.yml")
    check("check-jsonschema", "--builtin-schema=vendor.compose-spec", *DEPLOY.glob("compose*.yaml"))
    check("kubernetes-validate", "--strict", *DEPLOY.glob("kubernetes*.yaml"))


if __name__ == "__main__":
    main()
