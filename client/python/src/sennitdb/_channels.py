"""The gRPC channels that a client's calls share, and their replacement after a failure.

A gRPC channel that has failed to connect refuses calls until its own timer lets it try again. So a
failure retires the channel: the next call makes a new one, which connects at once, and the old one
closes when its last call ends. With several addresses each shard has a channel, and a new one goes
to that shard's leader of the day.

Watches have a channel of their own, so that those which are not read take nothing from other calls.
"""

import threading
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import NamedTuple

from . import _pb as pb
from ._errors import Closed, Error, InvalidArgument, Unavailable, unexpected_reply
from ._map import FIRST_SHARD, GET_MAP, Map
from ._nodes import ASKING_SECONDS, HEALTH, LEADER, Search
from ._runtime import Channel, Requests, Runtime, Stream
from ._settings import Settings


def client_closed() -> Closed:
    return Closed("the client is closed")


class _Lane(NamedTuple):
    shard: int
    is_watch: bool = False


class Channels:
    def __init__(self, settings: Settings, runtime: Runtime) -> None:
        self.settings, self.runtime = settings, runtime
        self.is_closed = False
        self.map = Map()
        # With one address there is no choice of node, and all calls take the first shard's lane.
        self.has_choice = len(settings.addresses) > 1
        # Whether the server is a node of a cluster, once it has been asked.
        self._is_cluster = True if self.has_choice else None
        self._lock = threading.Lock()
        self._current: dict[_Lane, Channel] = {}
        # Where each lane's last channel went.
        self._addresses: dict[_Lane, str] = {}
        self._calls: Counter[Channel] = Counter()
        self._on_stop: set[Callable[[], None]] = set()

    @asynccontextmanager
    async def open(
        self,
        method: str,
        requests: Requests,
        timeout: float | None = None,
        shard: int = FIRST_SHARD,
    ) -> AsyncIterator[Stream]:
        """Makes a call, and cancels it at the end of the block."""
        self.runtime.check_caller()
        lane = _Lane(shard if self.has_choice else FIRST_SHARD, method.endswith("/Watch"))
        channel = await self._enter(lane)
        has_failed = False
        try:
            stream = channel.open(method, requests, timeout)
            try:
                with self.stopping(stream.cancel):
                    yield stream
            finally:
                stream.cancel()
        except Unavailable:
            has_failed = True
            if self.is_closed:
                raise client_closed() from None
            raise
        finally:
            await self._leave(channel, lane, has_failed)

    async def _enter(self, lane: _Lane) -> Channel:
        address = None if self.has_choice else self.settings.addresses[0]
        while True:
            with self._lock:
                if self.is_closed:
                    raise client_closed()
                if lane not in self._current and address:
                    self._current[lane] = self.runtime.channel(self.settings.at(address))
                    self._addresses[lane] = address
                if (channel := self._current.get(lane)) is not None:
                    self._calls[channel] += 1
                    return channel
            address = await Search(self.settings, self.runtime, self.map, lane.shard).run()

    async def _leave(self, channel: Channel, lane: _Lane, has_failed: bool) -> None:
        with self._lock:
            if has_failed and channel is self._current.get(lane):
                del self._current[lane]
            self._calls[channel] -= 1
            if self._calls[channel]:
                return
            del self._calls[channel]
            if channel is self._current.get(lane):
                return
        await channel.close()

    async def retire(self, shard: int) -> None:
        """Has the next call for the shard look for a node again."""
        await self._leave(await self._enter(_Lane(shard)), _Lane(shard), has_failed=True)

    async def address(self, shard: int) -> str:
        """That of the node that takes the calls for this shard, which may need a search."""
        self.runtime.check_caller()
        await self._leave(await self._enter(_Lane(shard)), _Lane(shard), has_failed=False)
        return self._addresses[_Lane(shard)]

    async def home(self, shard: int) -> int:
        """The shard of the node that takes the calls for this one."""
        if self._is_cluster and not self.has_choice:
            # There was no search, which would have told.
            await self.refresh_map(shard)
        return self.map.shards.get(await self.address(shard), shard)

    async def ask_for_map(self, shard: int, timeout: float | None = None) -> pb.GetMapResponse:
        address = await self.address(shard)
        try:
            heard = pb.GetMapResponse.FromString(await self.unary(GET_MAP, b"", timeout, shard))
        except Error as refusal:
            self.map.note_refusal(address, refusal)
            raise
        self.map.learn(address, heard)
        return heard

    async def refresh_map(self, shard: int) -> None:
        if await self.address(shard) not in self.map.old:
            await self.ask_for_map(shard, ASKING_SECONDS)

    async def unary(
        self, method: str, request: bytes, timeout: float | None = None, shard: int = FIRST_SHARD
    ) -> bytes:
        async with self.open(method, request, timeout, shard) as stream:
            response = await stream.read()
            if response is None or await stream.read() is not None:
                raise unexpected_reply()
            return response

    async def reach(self, method: str, request: bytes = b"", shard: int = FIRST_SHARD) -> None:
        """Makes a call within the time for connecting, and explains a failure to connect."""
        settings = self.settings
        try:
            await self.unary(method, request, settings.connect_seconds, shard)
        except Unavailable as cause:
            why = f"{cause}{settings.advice(str(cause))}"
            raise Unavailable(f"cannot reach a server at {settings.address}: {why}") from None

    async def greet(self) -> None:
        """Fails if nothing listens, or the two sides disagree about TLS. It needs no token."""
        try:
            await self.reach(HEALTH, LEADER)
            self._is_cluster = True
        except Error as answer:
            if isinstance(answer, Unavailable | Closed | InvalidArgument):
                raise
            self._is_cluster = False

    async def is_cluster(self) -> bool:
        if self._is_cluster is None:
            await self.greet()
        return bool(self._is_cluster)

    @contextmanager
    def stopping(self, action: Callable[[], None]) -> Iterator[None]:
        """Runs the action, perhaps twice, if the client is closed before the block ends."""
        self._on_stop.add(action)
        try:
            if self.is_closed:
                action()
            yield
        finally:
            self._on_stop.remove(action)

    def stop(self) -> None:
        """Ends all calls and watches. It takes no lock, so a finalizer may call it."""
        self.is_closed = True
        for action in self._on_stop.copy():
            action()

    async def close(self) -> None:
        self.runtime.check_caller()
        self.stop()
        with self._lock:
            idle = [channel for channel in self._current.values() if channel not in self._calls]
            self._current = {}
        for channel in idle:
            await channel.close()
        await self.runtime.join()
