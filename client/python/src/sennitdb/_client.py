"""The client itself. `Client` is this class too, on a runtime that blocks."""

import math
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import ClassVar, TypeVar

from . import _pb as pb
from ._admin import Admin
from ._arguments import Data, Duration, Fields, to_bytes, to_idempotency_key, to_range, to_seconds
from ._channels import Channels
from ._errors import Error, FailedPrecondition, InvalidArgument
from ._graph import Graphs
from ._link import Connection
from ._on_asyncio import OnAsyncio
from ._reads import Reads
from ._runtime import Runtime
from ._settings import Pem, make_settings
from ._shards import Shards
from ._transact import Attempts
from ._transaction import AsyncTransaction, Isolation, Outcome, begin_request
from ._watch import AsyncWatch
from ._writes import Add, Check, Delete, DeleteRange, Mutation, Put, encode, prefix_deletion

T = TypeVar("T")


class AsyncClient(Reads, Admin, Shards, Graphs):
    """A connection to a server, for the tasks of one event loop. It reconnects after a failure.

    `async with` connects, and fails if nothing listens at `address` or the two sides disagree
    about TLS. Without it the first call connects. The first call also checks the `token`.

    `tls=True` trusts the system's authorities, and `tls_ca` only those given. `tls_cert` and
    `tls_key` are presented to the server, and `tls_name` is expected in its certificate instead
    of the address's host. Each of these turns TLS on, and the first three are paths or PEM text.
    `max_request_size` is the server's setting of that name.

    For a cluster, `address` is a list of some nodes' addresses, or a string with commas between
    them. Each transaction begins on the shard of its first key, if one of the addresses is of that
    shard. With `stale`, the client reads a follower's snapshot instead of asking the leader. That
    works without a majority, may lack the latest commits, reaches one shard, and cannot write.

    Every read and write here is a transaction of its own, and is sent once. After
    `OutcomeUnknown` a write may have happened; `write_once` is safe to repeat.
    """

    _make_runtime: ClassVar[Callable[[], Runtime]] = OnAsyncio
    _txn_id = 0

    def __init__(
        self,
        address: str | Sequence[str] = "127.0.0.1:7741",
        *,
        token: str | None = None,
        tls: bool = False,
        tls_ca: Pem | None = None,
        tls_cert: Pem | None = None,
        tls_key: Pem | None = None,
        tls_name: str | None = None,
        connect_timeout: Duration = 5,
        max_request_size: int = 16 << 20,
        stale: bool = False,
    ) -> None:
        settings = make_settings(
            address,
            token,
            tls,
            tls_ca,
            tls_cert,
            tls_key,
            tls_name,
            connect_timeout,
            max_request_size,
            stale,
        )
        self._connection = Connection(Channels(settings, type(self)._make_runtime()))

    async def close(self) -> None:
        """Ends the client's watches, rolls its open transactions back, and disconnects."""
        await self._connection.channels.close()

    async def __aenter__(self) -> "AsyncClient":
        await self._connection.channels.greet()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _call(self, call: Fields) -> pb.Reply:
        calls = [call]
        return await self._connection.link(calls).call(calls)

    async def get(self, key: Data) -> bytes | None:
        """The value of a key, or `None` if it is absent."""
        return (await self._get([key]))[0]

    async def get_many(self, keys: Iterable[Data]) -> list[bytes | None]:
        """The values of several keys at one moment, in order."""
        return await self._get(keys)

    async def write(self, *mutations: Mutation) -> list[int]:
        """Commits all of the mutations or none, in one call. Returns the sum of each `Add`."""
        encoded = [encode(mutation)[0] for mutation in mutations]
        commits = any("check" not in mutation for mutation in encoded)
        calls: list[Fields] = [{"write": {"mutations": encoded}}]
        reply = await self._connection.link(calls).call(calls, commits=commits)
        return list(reply.write.sums)

    async def put(self, key: Data, value: Data, *, ttl: Duration | None = None) -> None:
        """Sets a key. It is deleted `ttl` after the commit, or never, whatever expiry it had."""
        await self.write(Put(key, value, ttl=ttl))

    async def add(self, key: Data, delta: int, *, ttl: Duration | None = None) -> int:
        """Adds to a decimal number, and returns the sum.

        An absent key counts as 0, and only then does `ttl` apply.
        """
        sums = await self.write(Add(key, delta, ttl=ttl))
        if not sums:
            raise Error("the add has committed, but the server is too old to give its sum")
        return sums[0]

    async def delete(self, key: Data) -> None:
        """Removes a key, if it exists."""
        await self.write(Delete(key))

    async def delete_range(self, start: Data, end: Data) -> None:
        """Removes the keys in `[start, end)`. An empty `end` means no upper bound."""
        await self.write(DeleteRange(start, end))

    async def delete_prefix(self, prefix: Data) -> None:
        """Removes the keys that start with `prefix`."""
        await self.write(prefix_deletion(prefix))

    async def put_if_absent(self, key: Data, value: Data, *, ttl: Duration | None = None) -> bool:
        """Sets a key unless it exists, and returns whether it did."""
        return await self._write_if(Check(key, None), Put(key, value, ttl=ttl))

    async def compare_and_set(
        self, key: Data, expected: Data | None, value: Data | None, *, ttl: Duration | None = None
    ) -> bool:
        """Changes a key if it has the expected value, and returns whether it did.

        `None` stands for an absent key on both sides, so a `value` of `None` deletes it.
        """
        change = Delete(key) if value is None else Put(key, value, ttl=ttl)
        return await self._write_if(Check(key, expected), change)

    async def _write_if(self, check: Check, change: Mutation) -> bool:
        try:
            await self.write(check, change)
        except FailedPrecondition as error:
            if error.refusal.reason != "check_failed":
                raise
            return False
        return True

    async def write_once(
        self, idempotency_key: Data, *mutations: Mutation, retry_for: Duration = 30
    ) -> Outcome[None]:
        """`transact_once` for a transaction that only applies these mutations."""

        async def write(txn: AsyncTransaction) -> None:
            txn.write(*mutations)

        return await self.transact_once(idempotency_key, write, retry_for=retry_for)

    def begin(
        self,
        *,
        isolation: Isolation = "serializable",
        read_only: bool = False,
        timeout: Duration | None = None,
        label: str = "",
        retry_token: bytes = b"",
    ) -> AsyncTransaction:
        """Starts one attempt at a transaction. Nothing is sent before its first read or commit.

        `isolation` is the weakest level that will do. `read_only` refuses writes, and lets the
        server take a cheaper path. The server ends the transaction after `timeout`. `label` names
        it in the conflicts that it causes. The `retry_token` of the conflict that ended the
        attempt before keeps it from losing for ever.
        """
        begin = begin_request(isolation, read_only, timeout, label)
        begin["retry_token"] = to_bytes("retry_token", retry_token)
        return AsyncTransaction(self._connection, begin, is_managed=False)

    async def transact(
        self,
        function: Callable[[AsyncTransaction], Awaitable[T]],
        *,
        isolation: Isolation = "serializable",
        read_only: bool = False,
        timeout: Duration | None = None,
        label: str = "",
        retry_for: Duration = 30,
        exactly_once: bool = False,
    ) -> T:
        """Runs `function(txn)`, commits, and returns what the function returned.

        After a conflict or a lost connection it starts over, for up to `retry_for`, so the
        function should have no effect outside the transaction. If the function raises, its writes
        are dropped and its reads are checked: the exception reaches the caller if they hold, and
        the function runs again if they do not.

        A commit whose reply is lost raises `OutcomeUnknown`. With `exactly_once`, and always on a
        cluster, the client asks the server what happened instead, and starts over if nothing did.
        The `idempotency-window` must be longer than `retry_for`, which also bounds the asking.
        The other options are those of `begin`.
        """
        begin = begin_request(isolation, read_only, timeout, label)
        return await Attempts(self._connection, function, begin, retry_for).run(exactly_once)

    async def transact_once(
        self,
        idempotency_key: Data,
        function: Callable[[AsyncTransaction], Awaitable[T]],
        *,
        isolation: Isolation = "serializable",
        read_only: bool = False,
        timeout: Duration | None = None,
        label: str = "",
        retry_for: Duration = 30,
    ) -> Outcome[T]:
        """`transact`, unless a commit with this key has taken effect within the server's window.

        Then nothing changes and the outcome is a duplicate, even if the function would now fail
        because of what that commit did. The key makes it safe to start over after a lost reply,
        so this does, and the duplicate may be of its own first attempt. Every commit uses the key
        up, also one that writes nothing: raise from the function to keep the key for later.
        """
        key = to_idempotency_key(idempotency_key)
        begin = begin_request(isolation, read_only, timeout, label)
        return await Attempts(self._connection, function, begin, retry_for).run_once(key)

    def watch(
        self,
        *,
        prefix: Data = b"",
        start: Data = b"",
        end: Data = b"",
        cursor: bytes | None = None,
        initial: bool = False,
        keys_only: bool = False,
        retry_for: Duration = math.inf,
    ) -> AsyncWatch:
        """Watches the keys in `[start, end)` that have the prefix.

        It starts now, or after the `cursor` of an earlier watch. With `initial` it first gives
        the contents of the range, each key once. With `keys_only` new values are empty. When the
        connection is lost it tries to resume for `retry_for`, and then raises `Unavailable`.
        """
        start, end = to_range(prefix, start, end)
        request = pb.WatchRequest(start=start, end=end, initial=initial, keys_only=keys_only)
        if cursor is not None:
            request.cursor = to_bytes("cursor", cursor)
            if not request.cursor:
                raise InvalidArgument("a cursor is never empty: pass None to start now")
            if initial:
                raise InvalidArgument("a watch starts either from a cursor or with initial")
        return AsyncWatch(self._connection, request, to_seconds("retry_for", retry_for))
