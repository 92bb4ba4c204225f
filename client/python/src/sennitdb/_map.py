"""The client's copy of the map of shards, and where a transaction begins by it.

Any shard runs any transaction, so a copy that is out of date costs time and nothing else.
"""

import os
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

from . import _pb as pb
from ._errors import Error

GET_MAP = "/sennitdb.v1.Cluster/GetMap"
# It has the rules, and all keys until some are moved.
FIRST_SHARD = 0
# An idempotency key that starts with this is kept by the shard whose number is the next byte.
_KEPT_BY = b"\0shard"


class _Ranges(NamedTuple):
    version: int
    starts: list[bytes]
    owners: list[int]


class Map:
    def __init__(self) -> None:
        # It is replaced as a whole, so that threads need no lock to read it.
        self._ranges = _Ranges(0, [b""], [FIRST_SHARD])
        # The shard of each address, as its node last said.
        self.shards: dict[str, int] = {}
        # The addresses of nodes from before shards, which have no map to give.
        self.old: set[str] = set()

    def learn(self, address: str, heard: pb.GetMapResponse) -> None:
        """The first shard's leader is believed even if its map is older, as after a restore."""
        self.shards[address] = heard.shard
        is_source, known = heard.leads and heard.shard == FIRST_SHARD, self._ranges.version
        if heard.ranges and (heard.version > known or (is_source and heard.version < known)):
            starts, owners = [it.start for it in heard.ranges], [it.shard for it in heard.ranges]
            self._ranges = _Ranges(heard.version, starts, owners)

    def note_refusal(self, address: str, refusal: Error) -> None:
        """An unknown method is the one refusal that has no class of its own."""
        if type(refusal) is Error:
            self.old.add(address)

    def may_be_of(self, address: str, shard: int) -> bool:
        return self.shards.get(address, shard) == shard

    def owner(self, key: bytes) -> int:
        _, starts, owners = self._ranges
        return owners[bisect_right(starts, key) - 1]

    def home(self, calls: Sequence[Any]) -> int:
        """The shard of the first key that these calls use."""
        version, starts, owners = self._ranges
        if not version:
            return FIRST_SHARD
        for call in calls:
            if "read" in call and (keys := call["read"]["keys"]):
                return self.owner(keys[0])
            if "write" in call and (mutations := call["write"]["mutations"]):
                (fields,) = mutations[0].values()
                return self.owner(fields["key"] if "key" in fields else fields["start"])
            if (scan := call.get("scan")) is not None:
                if not scan.reverse:
                    return self.owner(scan.start)
                return owners[bisect_left(starts, scan.end) - 1 if scan.end else -1]
        for call in calls:
            key: bytes = (call.get("begin") or call.get("commit") or {}).get("idempotency_key", b"")
            if key.startswith(_KEPT_BY) and key != _KEPT_BY:
                return key[len(_KEPT_BY)]
        return FIRST_SHARD


def random_key(keeper: int) -> bytes:
    """A new idempotency key that `keeper` keeps. The first shard keeps those that name none."""
    return (b"" if keeper == FIRST_SHARD else _KEPT_BY + bytes([keeper])) + os.urandom(16)
