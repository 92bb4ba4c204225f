#!/usr/bin/env python3
"""Checks the metrics of a running server, and the files in deploy/ that cannot be run here.

Its argument is the folder of the programs.
"""

import json
import re
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

DEPLOY = Path(__file__).resolve().parent.parent / "deploy"


def check(*command: str | Path, text: str | None = None) -> None:
    subprocess.run(command, check=True, input=text, text=True)


def scrape(programs: Path, folder: Path) -> str:
    """The metrics after a load with conflicts."""
    flags = ["--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0", "--log-format=json"]
    command = [str(programs / "sennitdb-server"), *flags, "--protocol=aocc", f"--data-dir={folder}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr is not None
            address, metrics = (json.loads(server.stderr.readline())["address"] for _ in range(2))
            load = ["bench", "transfer", "--keys=4", "--duration=300ms"]
            check(programs / "sennitdb", "--addr", address, *load)
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"http://{metrics}/metrics", timeout=10) as page:
                return str(page.read().decode())
        finally:
            server.terminate()


def check_dashboard(metrics: str, folder: Path) -> None:
    panels = json.loads((DEPLOY / "grafana-dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    used = set(re.findall(r"sennitdb_\w+", " ".join(queries)))
    if missing := used - set(re.findall(r"^sennitdb_\w+", metrics, re.M)):
        raise SystemExit(f"the dashboard uses metrics that are not served: {missing}")
    rules = [{"record": "query", "expr": q.replace("$__rate_interval", "1m")} for q in queries]
    (folder / "rules.yml").write_text(json.dumps({"groups": [{"name": "panels", "rules": rules}]}))
    check("promtool", "check", "rules", "--lint=none", folder / "rules.yml")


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


def main() -> None:
    programs = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        metrics = scrape(programs, Path(scratch, "data"))
        check("promtool", "check", "metrics", text=metrics)
        check_dashboard(metrics, Path(scratch))
        check_unit(programs, Path(scratch))
    check_settings(programs)
    check("promtool", "check", "config", DEPLOY / "prometheus.yml")
    check("check-jsonschema", "--builtin-schema=vendor.compose-spec", DEPLOY / "compose.yaml")
    check("kubernetes-validate", "--strict", DEPLOY / "kubernetes.yaml")


if __name__ == "__main__":
    main()
