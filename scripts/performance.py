#!/usr/bin/env python3
"""Prints the tables of docs/performance.md, in 45 minutes. Run nothing else meanwhile.

cargo build --release --features sennitdb-client/baselines
scripts/with-peers.sh scripts/performance.py [SECTION...]
"""

import argparse
import os

from figures import papers, protocols, scale, targets

WITH_PEERS = [targets.servers, targets.one_session]
SECTIONS = [
    *WITH_PEERS,
    *[targets.overheads, targets.embedded, targets.workers],
    *[protocols.protocols, protocols.finalists],
    *[scale.size, scale.background, scale.overload, scale.endurance],
    *[papers.cahill, papers.wang, papers.guo, papers.waudby, papers.lessner],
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
        if known[name] in WITH_PEERS and not set(targets.PEERS.values()) <= set(os.environ):
            parser.error(f"run {name} under scripts/with-peers.sh")
    for name in names:
        known[name]()


if __name__ == "__main__":
    main()
