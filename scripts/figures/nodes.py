"""A cluster of server processes on loopback."""

import contextlib
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from figures.programs import Server, serve

FOUNDERS = ["a", "b", "c"]
NEWCOMER = "d"
PATIENCE_SECONDS = 300
# Linux gives out ports from 32768 on, so another socket could get one of those before its server.
PORTS = iter(range(20_000, 32_768))


def free_address() -> str:
    """Another one each time."""
    for port in PORTS:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"127.0.0.1:{port}"
    raise SystemExit("error: no port is free")


def wait_for(what: str, has_come: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not has_come():
        if time.monotonic() > deadline:
            raise SystemExit(f"error: waited in vain for {what}")
        time.sleep(0.1)


def await_health(node: Server) -> None:
    wait_for(
        f"the node at {node.address} to become healthy",
        lambda: subprocess.run(node.command("health"), capture_output=True).returncode == 0,
    )


class Cluster:
    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        self.folder, self.stack = folder, stack
        self.ports = {name: (free_address(), free_address()) for name in [*FOUNDERS, NEWCOMER]}
        self.addresses = ",".join(self.ports[name][0] for name in FOUNDERS)
        self.nodes: dict[str, Server] = {}

    def start(self, name: str) -> Server:
        clients, peers = self.ports[name]
        flags = [f"--node={name}", f"--peer-listen={peers}", "--pin-workers=false"]
        flags += ["--join=" + ",".join(self.ports[other][1] for other in FOUNDERS)]
        node = serve(*flags, folder=self.folder / name, listen=clients)
        self.nodes[name] = self.stack.enter_context(node)
        return self.nodes[name]

    def run(self, name: str, *arguments: str) -> None:
        subprocess.run(self.nodes[name].command(*arguments), check=True, capture_output=True)

    def await_health(self, *names: str) -> None:
        for name in names:
            await_health(self.nodes[name])

    def leader(self) -> str:
        self.await_health(*FOUNDERS)
        nodes = self.nodes["a"].ask("cluster", "status")["nodes"]
        return str(next(node["name"] for node in nodes if node["role"] == "leader"))

    def discard(self, name: str) -> None:
        self.run("a", "cluster", "remove", name)
        process = self.nodes.pop(name).process
        process.kill()
        process.wait()
        shutil.rmtree(self.folder / name)


@contextlib.contextmanager
def cluster(data: Path | None = None) -> Iterator[Cluster]:
    """Three nodes, which take over the folder of a single server if one is given."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        nodes = Cluster(Path(scratch), stack)
        if data:
            data.rename(nodes.folder / "a")
        for name in FOUNDERS:
            nodes.start(name)
        nodes.run("a", "cluster", "init")
        nodes.await_health(*FOUNDERS)
        yield nodes
