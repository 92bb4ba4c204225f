#!/usr/bin/env python3
"""Runs `sennitdb verify` on three containers while they are killed, paused and cut off.

The nodes talk to each other over one internal Docker network, and to their clients over another.
So a leader can lose its peers and still be asked. Each round has a new cluster, with the next
protocol, and a history of its own.
"""

import argparse
import contextlib
import json
import random
import secrets
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

NODES = ["a", "b", "c"]
PROTOCOLS = ["adaptive", "ssn", "2pl", "wait-hit", "ssi", "aocc", "sgt", "orpe", "msgt", "rc-ssn"]
FAULTS_PER_ROUND = 20
PATIENCE_SECONDS = 60
# A name that Docker does not know is not looked up anywhere else.
NO_OTHER_DNS = "--dns=127.0.0.1"


def docker(*arguments: str) -> str:
    done = subprocess.run(["docker", *arguments], capture_output=True, text=True, timeout=300)
    if done.returncode != 0:
        raise SystemExit(f"error: docker {' '.join(arguments)}: {done.stderr}")
    return done.stdout


class Cluster:
    def __init__(self, image: str, protocol: str, secret: Path) -> None:
        self.image, self.protocol, self.secret = image, protocol, secret
        self.prefix = f"sennitdb-faults-{secrets.token_hex(4)}"

    def name(self, part: str) -> str:
        return f"{self.prefix}-{part}"

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        networks = [self.name("peers"), self.name("clients")]
        try:
            for network in networks:
                docker("network", "create", "--internal", network)
            for node in NODES:
                self.create(node)
            self.ask("a", "cluster", "init")
            self.wait_until_whole()
            yield
        except BaseException:
            for node in NODES:
                print(f"-- the log of {node}", flush=True)
                subprocess.run(["docker", "logs", "--tail=40", self.name(node)])
            raise
        finally:
            containers = map(self.name, [*NODES, "verify"])
            subprocess.run(["docker", "rm", "-fv", *containers], capture_output=True)
            subprocess.run(["docker", "network", "rm", *networks], capture_output=True)

    def create(self, node: str) -> None:
        container = [f"--name={self.name(node)}", NO_OTHER_DNS, "--no-healthcheck"]
        container += [f"--network={self.name('clients')}", f"--network-alias={node}"]
        container += [f"--volume={self.secret}:/secret:ro"]
        flags = [f"--node={node}", "--peer-listen=0.0.0.0:7743", "--cluster-secret-file=/secret"]
        flags += [f"--peer-advertise=peer-{node}:7743", f"--protocol={self.protocol}", "--insecure"]
        flags += ["--join=" + ",".join(f"peer-{other}:7743" for other in NODES)]
        # So that a node that was away often needs a checkpoint.
        flags += ["--checkpoint-after=256KiB", "--watch-history=0"]
        docker("create", "--pull=never", *container, self.image, *flags)
        self.connect(node, "peers")
        docker("start", self.name(node))

    def connect(self, node: str, network: str) -> None:
        alias = f"peer-{node}" if network == "peers" else node
        docker("network", "connect", f"--alias={alias}", self.name(network), self.name(node))

    def ask(self, node: str, *command: str) -> str:
        """Runs a command in the node's container, until it succeeds."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                return docker("exec", self.name(node), "sennitdb", "--timeout=10s", *command)
            except SystemExit:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def wait_until_whole(self) -> str:
        """Waits until every node votes and has caught up, and returns the leader."""
        for node in NODES:
            self.ask(node, "health")
        for _ in range(PATIENCE_SECONDS):
            nodes = json.loads(self.ask("a", "cluster", "status", "--json"))["nodes"]
            if sorted(node["role"] for node in nodes) == ["follower", "follower", "leader"]:
                return str(next(node["name"] for node in nodes if node["role"] == "leader"))
            time.sleep(0.3)
        raise SystemExit(f"error: the cluster does not become whole: {nodes}")

    def commits(self) -> int:
        nodes = json.loads(self.ask("a", "cluster", "status", "--json"))["nodes"]
        return int(max(node["last_commit"] for node in nodes))

    # Each fault lasts for as long as its context does.

    @contextlib.contextmanager
    def down(self, how: str, *nodes: str) -> Iterator[None]:
        docker(how, *map(self.name, nodes))
        yield
        docker("start", *map(self.name, nodes))

    @contextlib.contextmanager
    def paused(self, node: str) -> Iterator[None]:
        docker("pause", self.name(node))
        yield
        docker("unpause", self.name(node))

    @contextlib.contextmanager
    def cut_off(self, node: str, *networks: str) -> Iterator[None]:
        for network in networks:
            docker("network", "disconnect", self.name(network), self.name(node))
        yield
        for network in networks:
            self.connect(node, network)

    @contextlib.contextmanager
    def wiped(self, node: str) -> Iterator[None]:
        docker("rm", "--force", "--volumes", self.name(node))
        yield
        self.create(node)

    def start_verify(self, seed: int) -> None:
        container = [f"--name={self.name('verify')}", f"--network={self.name('clients')}"]
        container += [NO_OTHER_DNS, "--no-healthcheck", "--entrypoint=sennitdb"]
        command = ["verify", "--addr=" + ",".join(f"{node}:7741" for node in NODES), "--json"]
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


FAULTS: dict[str, Callable[[Cluster, str], contextlib.AbstractContextManager[None]]] = {
    "kill": lambda cluster, node: cluster.down("kill", node),
    "pause": Cluster.paused,
    "cut from peers": lambda cluster, node: cluster.cut_off(node, "peers"),
    "cut from all": lambda cluster, node: cluster.cut_off(node, "peers", "clients"),
    "stop": lambda cluster, node: cluster.down("stop", node),
    "wipe": Cluster.wiped,
    "kill all": lambda cluster, _: cluster.down("kill", *NODES),
}
# The first three are twice as frequent.
DECK = [*FAULTS, *list(FAULTS)[:3]]


def play(cluster: Cluster, faults: list[str], seed: int) -> dict[str, Any]:
    chance = random.Random(seed)
    with cluster.running():
        cluster.start_verify(seed)
        for fault in faults:
            # A fault counts only if it hits a cluster that is committing.
            before, deadline = cluster.commits(), time.monotonic() + PATIENCE_SECONDS
            while cluster.commits() < before + 50:
                if time.monotonic() > deadline:
                    raise SystemExit(f"error: the commits have stopped: {cluster.verdict()}")
            leader = cluster.wait_until_whole()
            victim = leader if chance.random() < 0.6 else chance.choice(NODES)
            with FAULTS[fault](cluster, victim):
                time.sleep(chance.uniform(0.2, 3))
            cluster.wait_until_whole()
        return cluster.verdict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", help="an image built from deploy/Dockerfile")
    parser.add_argument("--faults", type=int, default=len(DECK))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    decks = (random.Random(args.seed + n).sample(DECK, len(DECK)) for n in range(args.faults))
    faults = [fault for deck in decks for fault in deck][: args.faults]
    totals: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        secret = Path(folder, "secret")
        secret.write_text(secrets.token_hex(32))
        secret.chmod(0o644)
        for seed, first in enumerate(range(0, len(faults), FAULTS_PER_ROUND), args.seed):
            cluster = Cluster(args.image, PROTOCOLS[seed % len(PROTOCOLS)], secret)
            report = play(cluster, faults[first : first + FAULTS_PER_ROUND], seed)
            print(f"seed {seed}, {cluster.protocol}: {json.dumps(report)}", flush=True)
            totals.update({name: report[name] for name in ["transactions", "committed", "unknown"]})
    print(f"no anomaly under {len(faults)} faults: {dict(Counter(faults))}, {dict(totals)}")


if __name__ == "__main__":
    main()
