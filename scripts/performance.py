#!/usr/bin/env python3
"""Prints the tables of docs/performance.md and draws its plots, in two hours.

Run nothing else meanwhile.

cargo build --profile dist --features sennitdb-client/baselines
pip install matplotlib ./client/python
PEERS="postgres redis etcd etcd3" scripts/with-peers.sh scripts/performance.py [SECTION...]

PROFILE=release measures the ordinary build instead.
"""

import argparse
import os

from figures import (
    costs,
    drivers,
    graphs,
    models,
    papers,
    peers,
    protocols,
    replicas,
    scale,
    shards,
    targets,
    watches,
)

WITH_PEERS = [
    *[peers.servers, peers.best_forms, peers.one_session],
    *[watches.swaps, watches.watch_delay, drivers.drivers],
]
SECTIONS = [
    *[peers.servers, peers.best_forms, peers.one_session],
    *[watches.swaps, watches.watch_delay, watches.mass_expiry],
    *[targets.overheads, targets.embedded, targets.workers, targets.splinters, costs.costs],
    protocols.protocols,
    *[scale.size, scale.background, scale.overload, scale.endurance],
    *[replicas.replicas, replicas.failover, replicas.joining],
    *[papers.cahill, papers.wang, papers.wang_tpce],
    *[papers.guo, papers.waudby, papers.lessner],
    *[shards.crossing, shards.crossing_by_load, shards.moving],
    *[graphs.edges, models.epochs],
    # Last, since a miss ends the script.
    shards.one_shard,
    drivers.drivers,
]


def main() -> None:
    known = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(known))
    names = parser.parse_args().sections or list(known)
    for name in names:
        if name not in known:
            parser.error(f"there is no section {name!r}; the sections are {', '.join(known)}")
        if known[name] in WITH_PEERS and not set(peers.URLS.values()) <= set(os.environ):
            parser.error(f"run {name} under scripts/with-peers.sh")
        if known[name] is replicas.replicas and replicas.ETCD not in os.environ:
            parser.error(f"run {name} under PEERS=etcd3 scripts/with-peers.sh")
    for name in names:
        known[name]()


if __name__ == "__main__":
    main()
