"""A cluster in Docker containers, and the faults that can befall it.

The nodes talk to each other over one internal Docker network, and to their clients over another.
So a leader can lose its peers and still be asked. On a third, the nodes of a shard that is cut off
from the other shards still reach each other.
"""

import contextlib
import json
import random
import secrets
import string
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

REPLICAS = 3
PATIENCE_SECONDS = 60
# A name that Docker does not know is not looked up anywhere else.
NO_OTHER_DNS = "--dns=127.0.0.1"


def docker(*arguments: str, text: str = "") -> str:
    command = ["docker", *arguments]
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=300)
    if done.returncode != 0:
        raise SystemExit(f"error: docker {' '.join(arguments)}: {done.stderr}")
    return done.stdout


class Cluster:
    def __init__(self, image: str, shards: int, flags: list[str], secret: Path) -> None:
        self.image, self.flags, self.secret = image, flags, secret
        self.nodes = list(string.ascii_lowercase[: shards * REPLICAS])
        self.shards = [self.nodes[n * REPLICAS :][:REPLICAS] for n in range(shards)]
        self.addresses = ",".join(f"{node}:7741" for node in self.nodes)
        self.moves = 0
        self.prefix = f"sennitdb-faults-{secrets.token_hex(4)}"

    def name(self, part: str) -> str:
        return f"{self.prefix}-{part}"

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        networks = [self.name(network) for network in ["peers", "clients", "island"]]
        try:
            for network in networks:
                docker("network", "create", "--internal", network)
            for node in self.nodes:
                self.create(node)
            self.ask("a", "cluster", "init")
            self.wait_until_whole()
            yield
        except BaseException:
            for node in self.nodes:
                print(f"-- the log of {node}", flush=True)
                subprocess.run(["docker", "logs", "--tail=40", self.name(node)])
            raise
        finally:
            containers = map(self.name, [*self.nodes, "verify"])
            subprocess.run(["docker", "rm", "-fv", *containers], capture_output=True)
            subprocess.run(["docker", "network", "rm", *networks], capture_output=True)

    def create(self, node: str) -> None:
        container = [f"--name={self.name(node)}", NO_OTHER_DNS, "--no-healthcheck"]
        container += [f"--network={self.name('clients')}", f"--network-alias={node}"]
        container += [f"--volume={self.secret}:/secret:ro"]
        flags = [f"--node={node}", "--peer-listen=0.0.0.0:7743", "--cluster-secret-file=/secret"]
        flags += [f"--peer-advertise=peer-{node}:7743", "--insecure", *self.flags]
        flags += [f"--shard={self.nodes.index(node) // REPLICAS}"]
        flags += ["--join=" + ",".join(f"peer-{other}:7743" for other in self.nodes)]
        # So that a node that was away often needs a checkpoint.
        flags += ["--checkpoint-after=256KiB", "--watch-history=0"]
        docker("create", "--pull=never", *container, self.image, *flags)
        self.connect(node, "peers")
        docker("start", self.name(node))

    def connect(self, node: str, network: str) -> None:
        alias = node if network == "clients" else f"peer-{node}"
        docker("network", "connect", f"--alias={alias}", self.name(network), self.name(node))

    def ask(self, node: str, *command: str, text: str = "") -> str:
        """Runs a command in the node's container, until it succeeds."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                return docker(
                    "exec", "-i", self.name(node), "sennitdb", "--timeout=10s", *command, text=text
                )
            except SystemExit:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def status(self) -> dict[str, Any]:
        return dict(json.loads(self.ask("a", "cluster", "status", "--json")))

    def wait_until_whole(self) -> list[str]:
        """Waits until every node votes and has caught up, and returns each shard's leader."""
        for node in self.nodes:
            self.ask(node, "health")
        for _ in range(PATIENCE_SECONDS):
            nodes = self.status()["nodes"]
            roles = [
                sorted(node["role"] for node in nodes if node["name"] in it) for it in self.shards
            ]
            if all(it == ["follower", "follower", "leader"] for it in roles):
                return sorted(node["name"] for node in nodes if node["role"] == "leader")
            time.sleep(0.3)
        raise SystemExit(f"error: the cluster does not become whole: {nodes}")

    def commits(self) -> list[int]:
        """Of each shard."""
        last = {node["name"]: node["last_commit"] for node in self.status()["nodes"]}
        return [max(last.get(node, 0) for node in shard) for shard in self.shards]

    # Each fault lasts for as long as its context does.

    @contextlib.contextmanager
    def down(self, how: str, *nodes: str) -> Iterator[None]:
        docker(how, *map(self.name, nodes))
        yield
        docker("start", *map(self.name, nodes))

    @contextlib.contextmanager
    def paused(self, *nodes: str) -> Iterator[None]:
        docker("pause", *map(self.name, nodes))
        yield
        docker("unpause", *map(self.name, nodes))

    @contextlib.contextmanager
    def cut_off(self, node: str, *networks: str) -> Iterator[None]:
        for network in networks:
            docker("network", "disconnect", self.name(network), self.name(node))
        yield
        for network in networks:
            self.connect(node, network)

    @contextlib.contextmanager
    def marooned(self, *nodes: str) -> Iterator[None]:
        """They keep their clients and each other."""
        for node in nodes:
            self.connect(node, "island")
        with contextlib.ExitStack() as cuts:
            for node in nodes:
                cuts.enter_context(self.cut_off(node, "peers"))
            yield
        for node in nodes:
            docker("network", "disconnect", self.name("island"), self.name(node))

    @contextlib.contextmanager
    def moving(self, chance: random.Random) -> Iterator[None]:
        """Moves a range to and fro. Its last move, which may have been cut short, is run again."""
        shards = self.status()["shards"]
        owned = [(it, shard["shard"]) for shard in shards for it in shard["ranges"] if it["end"]]
        keys, owner = chance.choice(owned)
        other = chance.choice([n for n in range(len(self.shards)) if n != owner])
        move = ["cluster", "move", "--escapes", f"--start={keys['start']}", f"--end={keys['end']}"]
        # No fault befalls the container of `verify`.
        client = ["exec", self.name("verify"), "sennitdb", f"--addr={self.addresses}"]
        is_over = threading.Event()

        def to_and_fro() -> None:
            while not is_over.is_set():
                for to in [other, owner]:
                    with contextlib.suppress(SystemExit):
                        docker(*client, "--timeout=10s", *move, f"--to={to}")
                        self.moves += 1

        with ThreadPoolExecutor(1) as thread:
            mover = thread.submit(to_and_fro)
            try:
                yield
            finally:
                is_over.set()
        mover.result()
        self.ask("a", *move, f"--to={owner}")

    @contextlib.contextmanager
    def wiped(self, node: str) -> Iterator[None]:
        docker("rm", "--force", "--volumes", self.name(node))
        yield
        self.create(node)

    def start_verify(self, seed: int) -> None:
        container = [f"--name={self.name('verify')}", f"--network={self.name('clients')}"]
        container += [NO_OTHER_DNS, "--no-healthcheck", "--entrypoint=sennitdb"]
        command = ["verify", f"--addr={self.addresses}", "--json"]
        command += ["--spread"] if len(self.shards) > 1 else []
        command += [f"--seed={seed}", "--sessions=8", "--transactions=3000000", "--duration=20m"]
        docker("run", "--pull=never", "--detach", *container, self.image, *command)

    def verdict(self) -> dict[str, Any]:
        """On a signal, `verify` stops its load and judges what it has seen."""
        name = self.name("verify")
        subprocess.run(["docker", "kill", "--signal=INT", name], capture_output=True)
        code = docker("wait", name).strip()
        printed = subprocess.run(["docker", "logs", name], capture_output=True, text=True)
        if code != "0":
            raise SystemExit(f"error: verify exits with {code}: {printed.stdout}{printed.stderr}")
        return dict(json.loads(printed.stdout))
