"""The background half of a watch: it reads the stream, and opens another when that breaks.

Changes are held back until a cursor arrives. What is passed on is therefore whole transactions,
and after a break the stream resumes exactly where the last batch ended. Only a few batches are read
ahead. Beyond that the stream waits, and the server later catches it up from its log.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

from . import _pb as pb
from ._channels import Channels
from ._errors import Closed, Error, Unavailable
from ._retry import Backoff
from ._runtime import Mailbox, Stream

_WATCH = "/sennitdb.v1.Database/Watch"
_BATCHES_AHEAD = 4
# A stream that has lasted this long was no failed attempt, so its end starts the retries anew.
_STEADY_SECONDS = 1.0


@dataclass(frozen=True, slots=True)
class Change:
    """What a commit has done to one key."""

    key: bytes
    value: bytes | None
    """The new value, or `None` if the key was deleted."""
    expired: bool = False
    """The server deleted the key because its time was up."""


@dataclass(frozen=True)
class Batch:
    """The changes of one or more whole transactions in commit order, or the initial contents."""

    changes: list[Change]
    cursor: bytes
    """A watch that starts from this cursor goes on with the next batch."""


def _contents(changes: list[Change]) -> list[Change]:
    """The server reads the contents while commits go on, so it may name a key more than once."""
    newest = {change.key: change for change in changes}
    return [change for _, change in sorted(newest.items()) if change.value is not None]


class Follower:
    def __init__(self, channels: Channels, request: pb.WatchRequest, retry_seconds: float) -> None:
        self._channels, self._runtime = channels, channels.runtime
        self._request, self._retry_seconds = request, retry_seconds
        self._is_stopped = False
        # An error is the last item that counts.
        self.batches: Mailbox[Batch | Error] = self._runtime.mailbox()
        self._room: Mailbox[bool] = self._runtime.mailbox()
        for _ in range(_BATCHES_AHEAD):
            self.make_room()
        self._cancel: Callable[[], None] = lambda: None
        self._has_started = False
        # Set from a break until the watch gets somewhere.
        self._backoff: Backoff | None = None
        self._runtime.spawn(self._run())

    def make_room(self) -> None:
        self._room.put(True)

    def stop(self) -> None:
        self._is_stopped = True
        self.batches.put(Closed("the watch is closed"))
        self.make_room()
        self._cancel()

    async def _run(self) -> None:
        ending = Error("the watch has ended unexpectedly")
        try:
            with self._channels.stopping(self.stop):
                await self._follow()
        except Error as error:
            ending = error
        finally:
            self.batches.put(ending)

    async def _follow(self) -> None:
        while not self._is_stopped:
            try:
                request = self._request.SerializeToString()
                shard = self._channels.map.owner(self._request.start)
                async with self._channels.open(_WATCH, request, shard=shard) as stream:
                    await self._read(stream)
            except Unavailable:
                to_start = min(self._channels.settings.connect_seconds, self._retry_seconds)
                seconds = self._retry_seconds if self._has_started else to_start
                self._backoff = self._backoff or Backoff(self._runtime, seconds)
                if not await self._backoff.pause():
                    raise

    async def _read(self, stream: Stream) -> None:
        """Returns once the watch is stopped, which is no reason to retire the channel."""
        self._cancel = stream.cancel
        held: list[Change] = []
        opened, has_spoken = time.monotonic(), False
        try:
            while not self._is_stopped:
                frame = await stream.read()
                if frame is None:
                    raise Unavailable("the server has ended the watch")
                response, has_spoken = pb.WatchResponse.FromString(frame), True
                held += (
                    Change(
                        change.key,
                        change.value if change.HasField("value") else None,
                        change.expired,
                    )
                    for change in response.changes
                )
                if response.cursor:
                    await self._pass_on(held, response.cursor)
                    held = []
        except Unavailable:
            if has_spoken and time.monotonic() - opened >= _STEADY_SECONDS:
                self._backoff = None
            if not self._is_stopped:
                raise

    async def _pass_on(self, changes: list[Change], cursor: bytes) -> None:
        self.batches.put(Batch(_contents(changes) if self._request.initial else changes, cursor))
        # A stream that resumes begins by repeating its cursor, even if it is about to fail.
        if cursor != self._request.cursor or not self._has_started:
            self._backoff = None
        self._request.cursor, self._request.initial, self._has_started = cursor, False, True
        await self._room.take()
