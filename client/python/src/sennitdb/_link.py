"""One `Session` stream, shared by many transactions.

Callers put calls in a queue. Each time the stream can send, it takes everything in the queue as one
frame, and a reader in the background hands the replies back by call id. When the stream breaks, a
call that is still in the queue has certainly not run, and any other may have.
"""

import threading
import weakref
from collections import defaultdict, deque
from copy import copy
from typing import Any

from . import _pb as pb
from ._arguments import Fields
from ._channels import Channels, client_closed
from ._errors import (
    Error,
    ResourceExhausted,
    Unavailable,
    from_failure,
    outcome_unknown,
)
from ._lookout import Lookout
from ._map import FIRST_SHARD
from ._runtime import Mailbox

_FRAME_BYTES = 1 << 20
_GATHERING_TURNS = 8
# A cluster is told of so many spent idempotency keys at once.
_SPENT_KEYS = 64


class Link:
    def __init__(self, channels: Channels, shard: int) -> None:
        """Returns at once. If the stream cannot be opened, the calls made on it fail.

        It goes to a node of `shard` if it can.
        """
        self.ending: Error | None = None
        # There is a better route, so it ends as soon as no call waits.
        self.is_outdated = False
        self.lookout = Lookout(channels, shard, self._outdate)
        self._channels, self._runtime = channels, channels.runtime
        self._request_bytes = channels.settings.request_bytes
        self._frame_bytes = min(self._request_bytes, _FRAME_BYTES)
        # Re-entrant, since the garbage collector may abort a dropped transaction at any moment.
        self._lock = threading.RLock()
        # Each piece is an encoded batch, and batches that are joined make a batch.
        self._queue: deque[tuple[int, bytes]] = deque()
        # A caller gets its reply or, once the stream has ended, whether its last call was sent.
        self._callers: dict[int, Mailbox[pb.Reply | bool]] = {}
        self._last_call_id = 0
        self._doorbell: Mailbox[bool] = self._runtime.mailbox()
        self._is_sender_idle = False
        self._runtime.spawn(self._receive(shard))

    async def call(
        self, calls: list[Fields], *, commits: bool = False, timeout: float | None = None
    ) -> pb.Reply:
        """Sends the calls under one id, all but the last quietly.

        The first reply with that id is then either the first failure or the answer to the last.
        `commits` says that the last one makes writes take effect, so that doubt about it matters.
        """
        self._runtime.check_caller()
        mailbox: Mailbox[pb.Reply | bool] = self._runtime.mailbox()
        with self._lock:
            if self.ending:
                raise copy(self.ending)
            call_id = self._last_call_id = self._last_call_id + 1
            for call in calls:
                call["call_id"], call["quiet"] = call_id, call is not calls[-1]
            pieces = self._encode(call_id, calls)
            self._callers[call_id] = mailbox
            self._enqueue(pieces)
        reply = await mailbox.take(timeout)
        error: Error
        if reply is None:
            error, in_doubt = Unavailable("the server has not answered in time"), True
        elif isinstance(reply, bool):
            assert self.ending is not None
            error, in_doubt = copy(self.ending), reply and not self.ending._has_answered_all
        elif reply.HasField("failure"):
            error = from_failure(reply.failure)
            in_doubt = type(error) in (Unavailable, Error)
        else:
            return reply
        raise outcome_unknown(error) if commits and in_doubt else error

    def abort(self, txn_id: int) -> None:
        """Ends a transaction without waiting for the answer."""
        self.tell({"abort": {"txn_id": txn_id}})

    def tell(self, call: Fields) -> None:
        """Sends a call whose outcome does not matter."""
        with self._lock:
            if not self.ending:
                self._enqueue(self._encode(0, [{"quiet": True, **call}]))

    def _encode(self, call_id: int, calls: list[Any]) -> list[tuple[int, bytes]]:
        """One piece for all the calls if that fits a frame, or else one for each."""
        piece = pb.SessionRequest(calls=calls).SerializeToString()
        if len(piece) > self._frame_bytes and len(calls) > 1:
            return [each for call in calls for each in self._encode(call_id, [call])]
        # The server would end the stream, and with it everyone else's transactions.
        if len(piece) > self._request_bytes:
            raise ResourceExhausted(
                f"a request of {len(piece)} bytes is over the limit of {self._request_bytes} bytes"
            )
        return [(call_id, piece)]

    def _enqueue(self, pieces: list[tuple[int, bytes]]) -> None:
        if self._is_sender_idle:
            self._doorbell.put(True)
            self._is_sender_idle = False
        self._queue.extend(pieces)

    async def _next_frame(self) -> bytes | None:
        while True:
            await self._gather()
            with self._lock:
                if self.ending:
                    return None
                self._is_sender_idle = True
                if self._queue:
                    self._is_sender_idle = False
                    return self._take_frame()
            await self._doorbell.take()

    async def _gather(self) -> None:
        """A frame costs more than a transaction, so let callers that are ready join this one."""
        for _ in range(_GATHERING_TURNS):
            waiting = len(self._queue)
            await self._runtime.let_others_run()
            if len(self._queue) == waiting:
                return

    def _take_frame(self) -> bytes:
        queue = self._queue
        pieces: list[bytes] = []
        room = self._frame_bytes
        while queue and (not pieces or len(queue[0][1]) <= room):
            pieces.append(queue.popleft()[1])
            room -= len(pieces[-1])
        return b"".join(pieces)

    async def _receive(self, shard: int) -> None:
        """Hands out the replies. However it ends, it fails the calls that still wait."""
        ending: Error = Unavailable("the stream to the server has ended")
        has_choice = self._channels.has_choice
        try:
            # gRPC takes frames before it has connected. Trying the connection and the token first
            # keeps a write to a server that is down, or that refuses us, out of doubt.
            await self._channels.reach("/sennitdb.v1.Database/Abort", shard=shard)
            session = self._channels.open(
                "/sennitdb.v1.Database/Session", self._next_frame, shard=shard
            )
            async with session as stream:
                while (frame := await stream.read()) is not None:
                    for reply in pb.SessionResponse.FromString(frame).replies:
                        if caller := self._callers.pop(reply.call_id, None):
                            caller.put(reply)
                        if has_choice and reply.HasField("failure"):
                            self.lookout.note(reply.failure.conflict.rule)
                    if self.is_outdated:
                        self._outdate()
                    elif has_choice:
                        self.lookout.note()
        except Error as error:
            ending = error
        finally:
            self._end(ending)

    def _outdate(self) -> None:
        with self._lock:
            self.is_outdated = True
            if not (self._callers or self.ending):
                self.ending = Unavailable("the stream has given way to one with a shorter route")
                self._doorbell.put(True)

    def _end(self, ending: Error) -> None:
        with self._lock:
            self.ending = copy(ending)
            unsent = {call_id for call_id, _ in self._queue}
            self._queue.clear()
        self._doorbell.put(True)
        for call_id, caller in self._callers.items():
            caller.put(call_id not in unsent)
        self._callers.clear()


class Connection:
    """What a client, its transactions and its watches hold. When all are gone, the streams end."""

    def __init__(self, channels: Channels) -> None:
        self.channels, self.runtime = channels, channels.runtime
        self._lock = threading.Lock()
        # By shard, as are the spent keys.
        self._links: dict[int, Link] = {}
        self._last_txn_id = 0
        self._spent_keys: defaultdict[int, list[bytes]] = defaultdict(list)
        # Not at exit, when the user's own handlers and daemon threads may still make calls.
        weakref.finalize(self, self.runtime.soon, channels.stop).atexit = False

    def new_txn_id(self) -> int:
        with self._lock:
            self._last_txn_id += 1
            return self._last_txn_id

    def spend(self, key: bytes, keeper: int, link: Link) -> None:
        """Notes a key of the client's own making that it will never ask a cluster about.

        That would otherwise keep one for every transaction of the last ten minutes. Only the shard
        that keeps the key can forget it, and `link` must lead there.
        """
        with self._lock:
            self._spent_keys[keeper].append(key)
            if len(self._spent_keys[keeper]) >= _SPENT_KEYS:
                link.tell({"forget": {"idempotency_keys": self._spent_keys.pop(keeper)}})

    def link(self, calls: list[Fields]) -> Link:
        """The stream for a transaction that starts with these calls. It is opened if need be."""
        self.runtime.check_caller()
        channels = self.channels
        shard = channels.map.home(calls) if channels.has_choice else FIRST_SHARD
        with self._lock:
            if channels.is_closed:
                raise client_closed()
            link = self._links.get(shard)
            if link is None or link.ending or link.is_outdated:
                link = self._links[shard] = Link(channels, shard)
            return link
