#!/usr/bin/env python3
"""Runs `sennitdb verify` on containers while they are killed, paused and cut off.

Each round has a new cluster, with the next protocol, and a history of its own. With --shards the
keys are on all shards, the commit mode changes too, whole shards fail, and ranges move meanwhile.
"""

import argparse
import contextlib
import json
import math
import random
import secrets
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from container_cluster import PATIENCE_SECONDS, Cluster

PROTOCOLS = ["adaptive", "ssn", "2pl", "wait-hit", "ssi", "aocc", "sgt", "orpe", "msgt", "rc-ssn"]
SPANNING_PROTOCOLS = ["adaptive", "wait-hit", "2pl"]
COMMIT_MODES = ["multi", "epoch"]
FEWEST_PER_ROUND, MOST_PER_ROUND = 4, 20
# Rows that no transaction touches. They make a move take several steps, and must all survive it.
BALLAST = "".join(f"ballast/{number:05}\t{number}\n" for number in range(3000))

Lasting = contextlib.AbstractContextManager[None]

# Each is given a node.
FAULTS: dict[str, Callable[[Cluster, str], Lasting]] = {
    "kill": lambda cluster, node: cluster.down("kill", node),
    "pause": Cluster.paused,
    "cut from peers": lambda cluster, node: cluster.cut_off(node, "peers"),
    "cut from all": lambda cluster, node: cluster.cut_off(node, "peers", "clients"),
    "stop": lambda cluster, node: cluster.down("stop", node),
    "wipe": Cluster.wiped,
    "kill all": lambda cluster, _: cluster.down("kill", *cluster.nodes),
}
# Each is given the nodes of a shard.
SHARD_FAULTS: dict[str, Callable[[Cluster, list[str]], Lasting]] = {
    "kill": lambda cluster, nodes: cluster.down("kill", *nodes),
    "pause": lambda cluster, nodes: cluster.paused(*nodes),
    "cut off": lambda cluster, nodes: cluster.marooned(*nodes),
}
# The first three are twice as frequent.
DECK = [*FAULTS, *list(FAULTS)[:3]]
SHARD_DECK = [
    *DECK,
    *(f"{how}: {it}" for how in SHARD_FAULTS for it in ["shard 0", "a later shard"]),
]


def strike(cluster: Cluster, fault: str, leaders: list[str], chance: random.Random) -> Lasting:
    how, _, which = fault.partition(": ")
    if which:
        nodes = cluster.shards[0] if which == "shard 0" else chance.choice(cluster.shards[1:])
        return SHARD_FAULTS[how](cluster, nodes)
    return FAULTS[how](cluster, chance.choice(leaders if chance.random() < 0.6 else cluster.nodes))


def await_commits(cluster: Cluster) -> None:
    """On every shard. A fault counts only if it hits a cluster that is committing."""
    before, deadline = cluster.commits(), time.monotonic() + PATIENCE_SECONDS
    while any(now < then + 50 for now, then in zip(cluster.commits(), before, strict=True)):
        if time.monotonic() > deadline:
            raise SystemExit(f"error: the commits have stopped: {cluster.verdict()}")


def check_remains(cluster: Cluster) -> None:
    """`verify` has read and deleted all its keys, so none of them was held. Nor may anything be."""
    if cluster.ask("a", "scan") != BALLAST:
        raise SystemExit("error: the keys that are left are not those from before `verify`")
    deadline = time.monotonic() + PATIENCE_SECONDS
    for node in cluster.wait_until_whole():
        while json.loads(cluster.ask(node, "status", "--json"))["open_transactions"] > 0:
            if time.monotonic() > deadline:
                raise SystemExit(f"error: stuck on {node}:\n{cluster.ask(node, 'transactions')}")
            time.sleep(0.3)


def play(cluster: Cluster, faults: list[str], seed: int) -> dict[str, Any]:
    chance, is_divided = random.Random(seed), len(cluster.shards) > 1
    with cluster.running():
        if is_divided:
            cluster.ask("a", "import", "-", "--format=tsv", text="key\tvalue\n" + BALLAST)
        cluster.start_verify(seed)
        for number, fault in enumerate(faults):
            await_commits(cluster)
            leaders = cluster.wait_until_whole()
            with contextlib.ExitStack() as stack:
                if is_divided and number % 2 == 1:
                    stack.enter_context(cluster.moving(chance))
                    time.sleep(chance.uniform(0.2, 1))
                with strike(cluster, fault, leaders, chance):
                    time.sleep(chance.uniform(0.2, 3))
                cluster.wait_until_whole()
        if not is_divided:
            return cluster.verdict()
        await_commits(cluster)
        report = cluster.verdict()
        check_remains(cluster)
        return report | {"moves": cluster.moves}


def settings(shards: int, seed: int) -> list[str]:
    """With shards, any six rounds in a row have each protocol under each commit mode."""
    choices = {"protocol": PROTOCOLS}
    if shards > 1:
        choices = {"protocol": SPANNING_PROTOCOLS, "commit": COMMIT_MODES}
    return [f"--{flag}={values[seed % len(values)]}" for flag, values in choices.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", help="an image built from deploy/Dockerfile")
    parser.add_argument("--faults", type=int, help="by default, one deck of them")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--shards",
        type=int,
        nargs="?",
        choices=range(1, 9),
        default=1,
        const=2,
        help="of three nodes each; two if no number is given",
    )
    args = parser.parse_args()
    deck = SHARD_DECK if args.shards > 1 else DECK
    count, per_round = args.faults or len(deck), MOST_PER_ROUND
    if args.shards > 1:
        even = math.ceil(count / (len(SPANNING_PROTOCOLS) * len(COMMIT_MODES)))
        per_round = min(max(even, FEWEST_PER_ROUND), MOST_PER_ROUND)
    decks = (random.Random(args.seed + n).sample(deck, len(deck)) for n in range(count))
    faults = [fault for shuffled in decks for fault in shuffled][:count]
    totals: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        secret = Path(folder, "secret")
        secret.write_text(secrets.token_hex(32))
        secret.chmod(0o644)
        for seed, first in enumerate(range(0, count, per_round), args.seed):
            flags, row = settings(args.shards, seed), faults[first : first + per_round]
            print(f"seed {seed}, {' '.join(flags)}: {', '.join(row)}", flush=True)
            report = play(Cluster(args.image, args.shards, flags, secret), row, seed)
            print(json.dumps(report), flush=True)
            summed = ["transactions", "committed", "unknown", "moves"]
            totals.update({name: report[name] for name in summed if name in report})
    print(f"no anomaly under {count} faults: {dict(Counter(faults))}, {dict(totals)}")


if __name__ == "__main__":
    main()
