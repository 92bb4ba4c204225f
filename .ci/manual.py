#!/usr/bin/env python3
"""Runs the examples in README.md and docs/, each page in a folder and on a server of its own.

A `console` block is commands after `$ `, each followed by its output, in which `...` matches
anything. `sennitdb-server ... &` replaces the page's server. On a page with a cluster it adds one,
which `kill -9 %N` ends, and free ports stand in for those shown. An `sh` block must succeed, and a
`rust` or `python` block is a program that must. The latter can import the client package and the
modules that .ci/run generates in examples/python. A comment on the line before changes this:

    <!-- file: NAME -->     the block is saved under that name
    <!-- from: PATH -->     the block must be a part of that source file
    <!-- not run: WHY -->
"""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"(?:<!-- ([a-z ]+): (.*) -->\n)?```(\w+)\n((?:.*\n)*?)```")
USUAL_ADDRESS = "127.0.0.1:7741"
PYTHON_PATH = [ROOT / "client/python/src", ROOT / "examples/python"]
CLUSTER_PAGES = ["cluster", "shards"]
CRATES = ["sennitdb_client", "tokio", "futures_util"]


class Fault(Exception):
    """An example that does not do what the page says."""


def build() -> dict[str, Path]:
    """The files of the libraries and programs, by name."""
    command = ["cargo", "test", "--workspace", "--no-run", "--locked", "--message-format=json"]
    printed = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    messages = [json.loads(line) for line in printed.splitlines()]
    built = [m for m in messages if m["reason"] == "compiler-artifact" and not m["profile"]["test"]]
    return {m["target"]["name"]: Path(m["filenames"][0]) for m in built}


class Page:
    def __init__(self, folder: Path, built: dict[str, Path]) -> None:
        self.folder, self.built = folder, built
        self.server: subprocess.Popen[str] | None = None
        self.env = {name: value for name, value in os.environ.items() if "SENNITDB" not in name}
        self.env["PATH"] = f"{built['sennitdb'].parent}:{self.env['PATH']}"
        self.env |= {"SENNITDB_LISTEN": "127.0.0.1:0", "SENNITDB_LOG_LEVEL": "error"}
        self.env["PYTHONPATH"] = os.pathsep.join(map(str, PYTHON_PATH))
        self.env["no_grpc_proxy"] = "127.0.0.1"

    def start(self, command: str) -> "subprocess.Popen[str]":
        return subprocess.Popen(
            shlex.split(command), cwd=self.folder, env=self.env, stdout=subprocess.PIPE, text=True
        )

    def serve(self, command: str) -> str:
        self.stop()
        self.server = self.start(command)
        self.env["SENNITDB_ADDR"] = first_line(self.server, command).split()[-1]
        return f"listening on {USUAL_ADDRESS}\n"

    def stop(self) -> None:
        if self.server:
            self.server.terminate()
            self.server.communicate()

    def shell(self, script: str) -> tuple[int, str]:
        """Runs it in bash, and keeps the variables that it exports."""
        if script.startswith("sennitdb-server ") and script.endswith(" &"):
            return 0, self.serve(script.removesuffix(" &"))
        saved = self.folder / ".variables"
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-ec", f"trap 'env -0 >\"$0\"' EXIT\n{script}", saved],
            cwd=self.folder,
            env=self.env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=120,
        )
        self.env = dict(pair.split("=", 1) for pair in saved.read_text().split("\0") if pair)
        return done.returncode, done.stdout

    def succeed(self, script: str) -> None:
        code, printed = self.shell(script)
        if code != 0:
            raise Fault(f"{script}\nexits with {code}:\n{printed}")

    def console(self, block: str) -> None:
        for command, expected in re.findall(
            r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", block, re.M
        ):
            self.command(command, expected)

    def command(self, command: str, expected: str) -> None:
        code, printed = self.shell(command)
        parts = (re.escape(" ".join(part.split())) for part in expected.split("..."))
        matches = re.fullmatch(".*".join(parts), " ".join(printed.split()))
        if not matches or not (code > 0 if "error: " in expected else code <= 1):
            raise Fault(f"{command}\nexits with {code} and prints:\n{printed}")

    def rust(self, block: str) -> None:
        (self.folder / "main.rs").write_text(
            block.replace(USUAL_ADDRESS, self.env["SENNITDB_ADDR"])
        )
        crates = [f"--extern={name}={self.built[name]}" for name in CRATES]
        rustc = [
            "rustc",
            "--edition=2024",
            "-Dwarnings",
            f"-L{self.built['tokio'].parent}",
            *crates,
        ]
        self.succeed(f"{shlex.join(rustc)} main.rs\n./main")

    def python(self, block: str) -> None:
        (self.folder / "main.py").write_text(
            block.replace(USUAL_ADDRESS, self.env["SENNITDB_ADDR"])
        )
        self.succeed(shlex.join([sys.executable, "main.py"]))

    def follow(self, note: str, argument: str, language: str, block: str) -> bool:
        """Returns whether there was anything to check."""
        runners = {
            "console": self.console,
            "sh": self.succeed,
            "rust": self.rust,
            "python": self.python,
        }
        if note == "file":
            (self.folder / argument).write_text(block)
        elif note == "from":
            if " ".join(block.split()) not in " ".join((ROOT / argument).read_text().split()):
                raise Fault(f"this is not in {argument}:\n{block}")
        elif note == "not run" or language not in runners:
            return False
        else:
            if not self.server:
                self.serve("sennitdb-server")
            runners[language](block)
        return True


class ClusterPage(Page):
    def __init__(self, folder: Path, built: dict[str, Path]) -> None:
        super().__init__(folder, built)
        self.jobs: list[subprocess.Popen[str]] = []
        self.addresses: dict[str, str] = defaultdict(free_address)

    def serve(self, command: str) -> str:
        self.jobs.append(self.start(command))
        return first_line(self.jobs[-1], command)

    def stop(self) -> None:
        for job in self.jobs:
            job.kill()
            job.communicate()

    def shell(self, script: str) -> tuple[int, str]:
        if not script.startswith("kill -9 %"):
            return super().shell(script)
        for number in re.findall(r"%(\d+)", script):
            self.jobs[int(number) - 1].kill()
            self.jobs[int(number) - 1].wait()
        return 0, ""

    def command(self, command: str, expected: str) -> None:
        """A reader would also look again until the nodes had caught up."""
        for _ in range(100 if re.search("cluster status|--stale|health", command) else 0):
            try:
                return super().command(command, expected)
            except Fault:
                time.sleep(0.2)
        super().command(command, expected)

    def follow(self, note: str, argument: str, language: str, block: str) -> bool:
        if note:
            return super().follow(note, argument, language, block)
        if language != "console":
            return False
        self.console(re.sub(r"127\.0\.0\.1:\d+", lambda it: self.addresses[it[0]], block))
        return True


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def first_line(server: "subprocess.Popen[str]", command: str) -> str:
    assert server.stdout is not None
    if not (line := server.stdout.readline()):
        raise Fault(f"{command} did not start")
    return str(line)


def main() -> int:
    built, faults = build(), 0
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        with tempfile.TemporaryDirectory() as folder:
            page = (ClusterPage if path.stem in CLUSTER_PAGES else Page)(Path(folder), built)
            try:
                checked = sum(page.follow(*block) for block in BLOCK.findall(path.read_text()))
                print(f"{path.name}: {checked} blocks")
            except Fault as fault:
                print(f"{path.name}: {fault}")
                faults += 1
            finally:
                page.stop()
        for target in re.findall(r"\]\((?!http)([^)#]+)", path.read_text()):
            if not (path.parent / target).exists():
                print(f"{path.name}: the link to {target} is broken")
                faults += 1
    return min(faults, 1)


if __name__ == "__main__":
    sys.exit(main())
