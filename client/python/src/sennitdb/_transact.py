"""Running a function as a transaction, until it has an answer that counts.

An attempt can see values that no serial order explains. So whatever it answers, a value or an
exception, reaches the caller only after the server has checked what it read.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from inspect import isawaitable
from typing import Generic, TypeVar

from ._arguments import Duration, Fields, to_seconds
from ._errors import Aborted, Error, OutcomeUnknown, Unavailable
from ._link import Connection
from ._map import random_key
from ._retry import Backoff
from ._transaction import AsyncTransaction, Outcome, has_used

T = TypeVar("T")

# How long the last question about a lost commit may take.
_LEAST_ASKING_SECONDS = 1.0


class Attempts(Generic[T]):
    """The attempts of one call of `transact` or `transact_once`."""

    def __init__(
        self,
        connection: Connection,
        body: Callable[[AsyncTransaction], Awaitable[T]],
        begin: Fields,
        retry_for: Duration,
    ) -> None:
        self._connection, self._body, self._begin = connection, body, begin
        self._backoff = Backoff(connection.runtime, to_seconds("retry_for", retry_for))
        # Whether the exception under way is the function's own, which no retry would mend.
        self._has_declined = False

    async def run(self, exactly_once: bool) -> T:
        while True:
            txn = self._start()
            try:
                is_cluster = await self._connection.channels.is_cluster()
                value = await self._run_body(txn)
                if (exactly_once or is_cluster) and txn._has_written:
                    await self._commit_exactly_once(txn, is_cluster)
                else:
                    await txn._commit(b"")
                return value
            except Error as error:
                if not (self._is_retryable(error) and await self._backoff.pause()):
                    raise
                self._keep_age(error)

    async def run_once(self, key: bytes) -> Outcome[T]:
        self._begin["idempotency_key"] = key
        in_doubt: OutcomeUnknown | None = None
        while True:
            try:
                return await self._attempt_once(key)
            except Exception as error:
                may_retry = self._is_retryable(error)
                if isinstance(error, OutcomeUnknown) and not self._has_declined:
                    in_doubt, may_retry = error, True
                if may_retry and await self._backoff.pause():
                    self._keep_age(error)
                elif in_doubt and in_doubt is not error:
                    # A commit that was lost on the way may still take effect.
                    raise in_doubt from error
                else:
                    raise

    async def _attempt_once(self, key: bytes) -> Outcome[T]:
        txn = self._start()
        if await txn._begins_as_duplicate():
            txn._drop()
            return Outcome(True)
        try:
            value = await self._run_body(txn)
        except Exception as error:
            if self._is_retryable(error):
                raise
            # The first commit may have come after this attempt began, and taken the last item.
            has_declined, self._has_declined = self._has_declined, False
            if await has_used(self._connection, key):
                return Outcome(True)
            self._has_declined = has_declined
            raise
        return Outcome(True) if await txn._commit_once(key) else Outcome(False, value)

    def _start(self) -> AsyncTransaction:
        return AsyncTransaction(self._connection, self._begin, is_managed=True)

    async def _run_body(self, txn: AsyncTransaction) -> T:
        try:
            result = self._body(txn)
            # A function that only writes has nothing to await, and is easily left a plain one.
            return await result if isawaitable(result) else result
        except Exception:
            await txn._validate()
            self._has_declined = True
            raise
        except BaseException:
            txn._drop()
            raise

    def _is_retryable(self, error: Exception) -> bool:
        return isinstance(error, Error) and error.retryable and not self._has_declined

    def _keep_age(self, error: Exception) -> None:
        """A failure without a conflict, such as a lost connection, leaves the earlier token."""
        if isinstance(error, Aborted):
            self._begin["retry_token"] = error.conflict.retry_token

    async def _commit_exactly_once(self, txn: AsyncTransaction, is_cluster: bool) -> None:
        # Kept by any other shard, the key would make the commit cross to that one.
        link = txn._bind()
        try:
            home = await link.lookout.home()
        except BaseException:
            txn._drop()
            raise
        key = random_key(home)
        try:
            await txn._commit(key)
            if is_cluster:
                self._connection.spend(key, home, link)
        except OutcomeUnknown:
            has_happened = await self._settle(key)
            if has_happened is None:
                raise
            if not has_happened:
                raise Unavailable("the commit was lost with its connection") from None

    async def _settle(self, key: bytes) -> bool | None:
        """An empty commit with the same key either finds the lost one, or keeps it from happening.

        Returns whether it has happened, or `None` if the server does not say in time.
        """
        while not self._connection.channels.is_closed and await self._backoff.pause():
            empty: list[Fields] = [{"commit": {"idempotency_key": key}}]
            seconds = max(self._backoff.seconds_left(), _LEAST_ASKING_SECONDS)
            with suppress(Error):
                reply = await self._connection.link(empty).call(empty, timeout=seconds)
                return reply.commit.first_wrote
        return None
