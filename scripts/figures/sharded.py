"""Shards of one server process each on loopback, and what they do in a span of time."""

import contextlib
import json
import subprocess
import time
import urllib.request
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from figures.nodes import await_health, free_address, wait_for
from figures.programs import Report, Server, program, serve

# A load has begun when there have been so many commits since its rows were all there.
UNDER_WAY = 200


@dataclass
class Shards:
    nodes: list[Server]
    metrics: list[str]

    def command(self, *arguments: str) -> list[str]:
        addresses = ",".join(node.address for node in self.nodes)
        return [program("sennitdb"), f"--addr={addresses}", *arguments]

    def move(self, prefix: str, to: int) -> None:
        end = prefix[:-1] + chr(ord(prefix[-1]) + 1)
        move = self.command("cluster", "move", f"--start={prefix}", f"--end={end}", f"--to={to}")
        subprocess.run(move, check=True, capture_output=True)

    def totals(self) -> dict[str, float]:
        """Sums over the nodes."""
        sums: dict[str, float] = defaultdict(float)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for address in self.metrics:
            with direct.open(f"http://{address}/metrics", timeout=10) as page:
                for line in page.read().decode().splitlines():
                    if line.startswith("sennitdb_"):
                        name, _, value = line.removeprefix("sennitdb_").rpartition(" ")
                        sums[name] += float(value)
        metrics = dict(sums)
        kinds = ["transaction", "epoch", "upkeep"]
        packets = {it: metrics[f'cluster_shard_packets_total{{kind="{it}"}}'] for it in kinds}
        return packets | {
            "commits": metrics["commits_total"],
            "crossing": metrics["cluster_crossing_commits_total"],
            "keys": metrics["keys"],
            "flushes": metrics["log_flush_duration_seconds_count"],
            "cpu_seconds": sum(node.cpu_seconds() for node in self.nodes),
            "seconds": time.monotonic(),
        }

    def during(self, work: Callable[[], object]) -> Report:
        """By how much each total grows."""
        before = self.totals()
        work()
        grown = {name: total - before[name] for name, total in self.totals().items()}
        return grown | {"commits_per_second": grown["commits"] / grown["seconds"]}

    @contextlib.contextmanager
    def transferring(self, keys: int, *flags: str) -> Iterator[None]:
        """Runs `bench transfer`, whose loading and audit fall outside the context."""

        def has_risen(name: str, to: float) -> bool:
            if bench.poll() is not None:
                raise SystemExit("error: the load has ended early")
            return self.totals()[name] >= to

        command = self.command("bench", "transfer", f"--keys={keys}", "--duration=1h", "--json")
        loaded = self.totals()["keys"] + keys
        with subprocess.Popen([*command, *flags], stdout=subprocess.PIPE) as bench:
            try:
                wait_for("the rows", lambda: has_risen("keys", loaded))
                begun = self.totals()["commits"] + UNDER_WAY
                wait_for("the load", lambda: has_risen("commits", begun))
                yield
            finally:
                bench.terminate()
            printed = bench.communicate()[0]
        if bench.returncode != 0 or not json.loads(printed)["invariants_hold"]:
            raise SystemExit(f"error: the load has failed: {printed.decode()}")


@contextlib.contextmanager
def shards(count: int) -> Iterator[Shards]:
    peers, metrics = ([free_address() for _ in range(count)] for _ in range(2))
    with contextlib.ExitStack() as stack:
        nodes = []
        for shard in range(count):
            flags = [f"--node=n{shard}", f"--shard={shard}", "--pin-workers=false"]
            flags += [f"--peer-listen={peers[shard]}", f"--join={','.join(peers)}"]
            nodes.append(stack.enter_context(serve(*flags, f"--metrics-listen={metrics[shard]}")))
        subprocess.run(nodes[0].command("cluster", "init"), check=True, capture_output=True)
        for node in nodes:
            await_health(node)
        yield Shards(nodes, metrics)
