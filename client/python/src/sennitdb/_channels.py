"""The gRPC channel that a client's calls share, and its replacement after a failure.

A gRPC channel that has failed to connect refuses calls until its own timer lets it try again. So a
failure retires the channel: the next call makes a new one, which connects at once, and the old one
closes when its last call ends. With several addresses, a new channel goes to the leader of the day.

Watches have a channel of their own, so that those which are not read take nothing from other calls.
"""

import threading
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager

from ._errors import Closed, Error, InvalidArgument, Unavailable, unexpected_reply
from ._nodes import HEALTH, LEADER, Search
from ._runtime import Channel, Requests, Runtime, Stream
from ._settings import Settings


def client_closed() -> Closed:
    return Closed("the client is closed")


class Channels:
    def __init__(self, settings: Settings, runtime: Runtime) -> None:
        self.settings, self.runtime = settings, runtime
        self.is_closed = False
        # Whether the server is a node of a cluster, once it has been asked.
        self._is_cluster = True if len(settings.addresses) > 1 else None
        self._lock = threading.Lock()
        # By whether it is the one for watches.
        self._current: dict[bool, Channel] = {}
        self._calls: Counter[Channel] = Counter()
        self._on_stop: set[Callable[[], None]] = set()

    @asynccontextmanager
    async def open(
        self, method: str, requests: Requests, timeout: float | None = None
    ) -> AsyncIterator[Stream]:
        """Makes a call, and cancels it at the end of the block."""
        self.runtime.check_caller()
        is_watch = method.endswith("/Watch")
        channel = await self._enter(is_watch)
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
            await self._leave(channel, is_watch, has_failed)

    async def _enter(self, is_watch: bool) -> Channel:
        addresses = self.settings.addresses
        address = addresses[0] if len(addresses) == 1 else None
        while True:
            with self._lock:
                if self.is_closed:
                    raise client_closed()
                if is_watch not in self._current and address:
                    self._current[is_watch] = self.runtime.channel(self.settings.at(address))
                if (channel := self._current.get(is_watch)) is not None:
                    self._calls[channel] += 1
                    return channel
            address = await Search(self.settings, self.runtime).run()

    async def _leave(self, channel: Channel, is_watch: bool, has_failed: bool) -> None:
        with self._lock:
            if has_failed and channel is self._current.get(is_watch):
                del self._current[is_watch]
            self._calls[channel] -= 1
            if self._calls[channel]:
                return
            del self._calls[channel]
            if channel is self._current.get(is_watch):
                return
        await channel.close()

    async def unary(self, method: str, request: bytes, timeout: float | None = None) -> bytes:
        async with self.open(method, request, timeout) as stream:
            response = await stream.read()
            if response is None or await stream.read() is not None:
                raise unexpected_reply()
            return response

    async def reach(self, method: str, request: bytes = b"") -> None:
        """Makes a call within the time for connecting, and explains a failure to connect."""
        settings = self.settings
        try:
            await self.unary(method, request, settings.connect_seconds)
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
