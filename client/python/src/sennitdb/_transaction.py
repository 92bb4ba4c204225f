"""An open transaction.

Nothing is sent until an answer is needed. The `Begin` travels with the first read, and writes
travel with the next read or the commit, so a transaction that reads once takes two round trips.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Generic, Literal, TypeVar

from . import _pb as pb
from ._arguments import (
    Data,
    Duration,
    Fields,
    enum_words,
    to_enum,
    to_idempotency_key,
    to_ms,
    to_str,
)
from ._errors import Aborted, Error, NotFound, OutcomeUnknown, outcome_unknown
from ._link import Connection, Link
from ._reads import Reads
from ._writes import Mutation, Writes, encode

T_co = TypeVar("T_co", covariant=True)

Isolation = Literal[
    "serializable", "snapshot", "repeatable_read", "read_committed", "read_uncommitted"
]
_ISOLATIONS = enum_words(pb.Isolation)

# Mutations are grouped into calls of about this size.
_WRITE_BYTES = 1 << 20
# An upper bound on what a mutation costs in a call beyond its keys and values.
_MUTATION_OVERHEAD_BYTES = 48
# The most calls sent ahead of one that is answered. If the first has to wait, the server queues
# the others, and it stops reading a stream whose queue is long.
_PIPELINED_CALLS = 4


@dataclass(frozen=True)
class Outcome(Generic[T_co]):
    """How a commit with an idempotency key has ended."""

    duplicate: bool
    """An earlier commit had the same key, and this one changed nothing."""
    value: T_co | None = None
    """What the function returned, unless this is a duplicate."""


def begin_request(
    isolation: Isolation, read_only: bool, timeout: Duration | None, label: str
) -> Fields:
    return {
        "isolation": to_enum("isolation", isolation, _ISOLATIONS),
        "read_only": read_only,
        "timeout_ms": to_ms("timeout", timeout),
        "label": to_str("label", label),
    }


async def has_used(connection: Connection, key: bytes) -> bool:
    """Whether a commit with this idempotency key has taken effect. Asking does not use the key."""
    never_begun = {"txn_id": connection.new_txn_id(), "idempotency_key": key}
    calls: list[Fields] = [{"commit": never_begun}]
    try:
        return (await connection.link(calls).call(calls)).commit.duplicate
    except Error as error:
        if error.retryable:
            raise
        return False


class AsyncTransaction(Reads, Writes):
    """A transaction, from `begin` or `transact`.

    Writes are not awaited: they travel with the next read or the commit, which reports their
    errors. After any error the transaction is over, and every later call raises that error. A call
    that is cancelled rolls the transaction back, and so does dropping it without a commit. But a
    commit that is cancelled may still take effect.

    As a context manager it commits at the end of the block, unless the block raises.
    """

    # The stream on which the server has the transaction open.
    _link: Link | None = None

    def __init__(self, connection: Connection, begin: Fields, is_managed: bool) -> None:
        self._connection, self._is_managed = connection, is_managed
        self._txn_id = connection.new_txn_id()
        self._unsent: list[Fields] = [{"begin": {**begin, "txn_id": self._txn_id}}]
        # How much more the last of the unsent calls can take, if it is a write.
        self._room_bytes = 0
        self._has_written = False
        self._turn = connection.runtime.lock()
        self._failure: Error | None = None
        # The user has asked for a commit or an abort.
        self._is_finished = False

    async def get(
        self, key: Data, *, for_update: bool = False, unchecked: bool = False
    ) -> bytes | None:
        """The value of a key, or `None` if it is absent.

        `for_update` claims the key first, so that rivals queue for it instead of aborting.
        `unchecked` gives the newest committed value and causes no conflict: it is for display,
        and nothing that the transaction writes should depend on it.
        """
        return (await self._get([key], for_update, unchecked))[0]

    async def get_many(
        self, keys: Iterable[Data], *, for_update: bool = False, unchecked: bool = False
    ) -> list[bytes | None]:
        """The values of several keys, in order, in one round trip. The options are as for `get`."""
        return await self._get(keys, for_update, unchecked)

    def write(self, *mutations: Mutation) -> None:
        """Applies the mutations, in order."""
        self._check_open()
        # All are checked before any is added.
        for mutation, size in list(map(encode, mutations)):
            size += _MUTATION_OVERHEAD_BYTES
            if size > self._room_bytes:
                self._unsent.append(self._empty_write())
                request_bytes = self._connection.channels.settings.request_bytes
                self._room_bytes = min(_WRITE_BYTES, request_bytes // 2)
            self._unsent[-1]["write"]["mutations"].append(mutation)
            self._room_bytes -= size
            self._has_written |= "check" not in mutation

    async def flush(self) -> None:
        """Sends the writes made so far, and waits for the server to accept them."""
        await self._call(self._empty_write())

    async def commit(self) -> None:
        """Commits. What the transaction has read counts only once this has succeeded."""
        self._check_unmanaged()
        await self._commit(b"")

    async def commit_once(self, idempotency_key: Data) -> Outcome[None]:
        """Commits, unless a commit with this key has taken effect within the server's window.

        After `OutcomeUnknown` it is therefore safe to run the transaction again with the same key.
        """
        self._check_unmanaged()
        return Outcome(await self._commit_once(to_idempotency_key(idempotency_key)))

    async def abort(self) -> None:
        """Rolls back, unless the transaction has already ended."""
        self._check_unmanaged()
        self._drop()

    async def __aenter__(self) -> "AsyncTransaction":
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None:
            await self.abort()
        elif not self._is_finished:
            await self.commit()

    def __del__(self) -> None:
        if self._link is not None:
            self._connection.runtime.soon(partial(self._link.abort, self._txn_id))

    def _empty_write(self) -> Fields:
        return {"write": {"txn_id": self._txn_id, "mutations": []}}

    def _check_open(self) -> None:
        if self._failure:
            raise copy(self._failure)
        if self._is_finished:
            raise NotFound("the transaction has ended")

    def _check_unmanaged(self) -> None:
        if self._is_managed:
            raise RuntimeError("transact ends its transaction: return to commit, or raise to abort")

    def _bind(self) -> Link:
        """The stream that it is open on, or will be."""
        self._check_open()
        self._link = self._link or self._connection.link(self._unsent)
        return self._link

    async def _begins_as_duplicate(self) -> bool:
        """Sends the `Begin` on its own, and returns whether its idempotency key has been used."""
        return (await self._send(self._unsent.pop())).begin.duplicate

    async def _commit(self, key: bytes) -> bool:
        """Returns whether the commit is a duplicate."""
        try:
            self._check_open()
        finally:
            self._is_finished = True
        request = {"txn_id": self._txn_id, "idempotency_key": key}
        reply = await self._send({"commit": request}, self._has_written or bool(key))
        self._link = None
        return reply.commit.duplicate

    async def _commit_once(self, key: bytes) -> bool:
        try:
            return await self._commit(key)
        except Error as error:
            if error.retryable or isinstance(error, OutcomeUnknown):
                raise
            # A write may have failed just because the first commit has, say, taken the last item.
            try:
                if await has_used(self._connection, key):
                    return True
            except Error as lost:
                raise outcome_unknown(lost) from error
            raise

    async def _validate(self) -> None:
        """Rolls back, and fails unless what the transaction has seen so far can be relied on."""
        self._is_finished = True
        if self._failure:
            # The server has vouched for a refusal, and any other error says nothing of the data.
            if self._failure.retryable:
                raise copy(self._failure)
        elif self._link is not None:
            self._unsent, self._room_bytes = [], 0
            await self._send({"abort": {"txn_id": self._txn_id, "validate": True}})
            self._link = None

    async def _call(self, call: Fields) -> pb.Reply:
        self._check_open()
        return await self._send(call)

    async def _send(self, last: Fields, commits: bool = False) -> pb.Reply:
        """Sends the unsent calls and then this one, and returns the reply to it."""
        calls, self._unsent, self._room_bytes = [*self._unsent, last], [], 0
        try:
            # Calls that are awaited together, as by `gather`, take turns.
            async with self._turn:
                while not self._failure:
                    link = self._link = self._link or self._connection.link(calls)
                    if len(calls) <= _PIPELINED_CALLS + 1:
                        return await link.call(calls, commits=commits)
                    await link.call(calls[:_PIPELINED_CALLS])
                    del calls[:_PIPELINED_CALLS]
                raise copy(self._failure)
        except Error as error:
            # The server ends a transaction for its own errors, but has not seen those found here.
            if isinstance(error, Aborted):
                self._link = None
            self._fail(copy(error))
            raise
        except BaseException:
            # The server may never see the call, or may have carried it out.
            cancelled = NotFound("an earlier call of the transaction was cancelled")
            self._fail(outcome_unknown(cancelled) if commits else cancelled)
            raise

    def _drop(self) -> None:
        self._is_finished = True
        self._fail(NotFound("the transaction has ended"))

    def _fail(self, error: Error) -> None:
        self._failure = self._failure or error
        link, self._link = self._link, None
        self._unsent, self._room_bytes = [], 0
        if link is not None:
            link.abort(self._txn_id)
