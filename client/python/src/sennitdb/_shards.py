"""Looking after a cluster's shards: which has which keys."""

from contextlib import suppress
from dataclasses import dataclass

from google.protobuf.message import Message

from . import _pb as pb
from ._arguments import UINT32, Data, to_bytes, to_int
from ._errors import Aborted, Error, Unavailable
from ._link import Connection
from ._map import FIRST_SHARD
from ._retry import Backoff

# How long a call that meets a change of leader is repeated.
_PATIENCE_SECONDS = 30


@dataclass(frozen=True)
class OwnedRange:
    """The keys in `[start, end)`, and their shard. An empty `end` means no upper bound."""

    start: bytes
    end: bytes
    shard: int


class Shards:
    """If the server has tokens, all of these but `shard_map` need the role `admin`."""

    _connection: Connection

    async def shard_map(self) -> list[OwnedRange]:
        """Which shard owns which keys. The ranges are in order, and cover all keys."""
        heard = await self._connection.channels.ask_for_map(FIRST_SHARD)
        return [OwnedRange(it.start, it.end, it.shard) for it in heard.ranges]

    async def move_range(self, start: Data, end: Data, to: int) -> int:
        """Gives the keys in `[start, end)` to a shard, and returns how many it has seen move.

        An empty `end` means no upper bound. Transactions go on meanwhile, and the move goes on
        through changes of leader. If it fails or is interrupted, a part of the range may have
        moved, which harms nothing, and the same call moves the rest.
        """
        request = pb.MoveRequest(
            start=to_bytes("start", start), end=to_bytes("end", end), to=to_int("to", to, UINT32)
        )
        moved, step = 0, pb.MoveResponse()
        while not step.done:
            step.ParseFromString(await self._repeat("Move", request, Aborted, Unavailable))
            moved += step.keys
        # The move is done even if the new map cannot be had.
        with suppress(Error):
            await self.shard_map()
        return moved

    async def remove_shard(self, shard: int) -> None:
        """Removes a shard that owns nothing, with all its nodes. They need not be running."""
        request = pb.RemoveRequest(shard=to_int("shard", shard, UINT32))
        await self._repeat("Remove", request, Aborted)

    async def _repeat(self, method: str, request: Message, *passing: type[Error]) -> bytes:
        channels, path = self._connection.channels, f"/sennitdb.v1.Cluster/{method}"
        backoff = Backoff(channels.runtime, _PATIENCE_SECONDS)
        while True:
            try:
                return await channels.unary(path, request.SerializeToString())
            except passing:
                if not await backoff.pause():
                    raise
