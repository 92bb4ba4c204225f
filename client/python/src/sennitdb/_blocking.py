"""`Client`, `Transaction`, `Watch` and `Graph`: the async classes on a runtime that blocks.

Each holds its async twin as `_inner`, and borrows that one's methods with their documentation.
"""

from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Generator, Sequence
from functools import wraps
from inspect import isawaitable, iscoroutine
from typing import Any, Concatenate, ParamSpec, TypeVar

from ._arguments import Data, Duration
from ._client import AsyncClient
from ._follower import Change
from ._graph import AsyncGraph
from ._on_threads import OnThreads, finish
from ._settings import Pem
from ._transaction import AsyncTransaction, Isolation, Outcome
from ._watch import AsyncWatch
from ._writes import Mutation, Writes

P = ParamSpec("P")
T = TypeVar("T")
U = TypeVar("U")


def _borrow(
    method: Callable[Concatenate[Any, P], T], adapt: Callable[[T], U]
) -> Callable[Concatenate[Any, P], U]:
    @wraps(method)
    def borrowed(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> U:  # noqa: ANN401
        return adapt(method(self._inner, *args, **kwargs))

    return borrowed


def _blocking(
    method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Any, P], T]:
    return _borrow(method, finish)


def _iterating(
    method: Callable[Concatenate[Any, P], AsyncGenerator[T, None]],
) -> Callable[Concatenate[Any, P], Generator[T, None, None]]:
    return _borrow(method, _iterate)


def _iterate(items: AsyncGenerator[T, None]) -> Generator[T, None, None]:
    try:
        while True:
            yield finish(items.asend(None))
    except StopAsyncIteration:
        return
    finally:
        finish(items.aclose())


class Transaction(Writes):
    """A transaction, from `begin` or `transact`, for one thread at a time.

    Writes travel with the next read or the commit, which reports their errors. After any error the
    transaction is over, and every later call raises that error. A call that is interrupted rolls
    the transaction back, and so does dropping it without a commit. But a commit that is
    interrupted may still take effect.

    As a context manager it commits at the end of the block, unless the block raises.
    """

    def __init__(self, inner: AsyncTransaction) -> None:
        self._inner = inner

    get = _blocking(AsyncTransaction.get)
    get_many = _blocking(AsyncTransaction.get_many)
    ttl = _blocking(AsyncTransaction.ttl)
    scan = _iterating(AsyncTransaction.scan)
    count = _blocking(AsyncTransaction.count)
    flush = _blocking(AsyncTransaction.flush)
    commit = _blocking(AsyncTransaction.commit)
    commit_once = _blocking(AsyncTransaction.commit_once)
    abort = _blocking(AsyncTransaction.abort)

    def write(self, *mutations: Mutation) -> None:
        """Applies the mutations, in order."""
        self._inner.write(*mutations)

    def __enter__(self) -> "Transaction":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        finish(self._inner.__aexit__(kind))


class Watch:
    """Every change to a range, once, in commit order, across lost connections and restarts.

    It is established by the time that `watch` returns: it will report every commit after that.
    """

    def __init__(self, inner: AsyncWatch) -> None:
        self._inner = finish(inner.__aenter__())

    @property
    def cursor(self) -> bytes | None:
        """Where to resume so as to miss no change that has not yet been handed out.

        Save it after you have dealt with a change. In the middle of a batch it is still that of
        the batch before, and it is `None` until the initial contents have been handed out.
        """
        return self._inner.cursor

    poll = _blocking(AsyncWatch.poll)
    batches = _iterating(AsyncWatch.batches)
    close = _blocking(AsyncWatch.close)

    def __iter__(self) -> "Watch":
        return self

    def __next__(self) -> Change:
        try:
            return finish(self._inner.__anext__())
        except StopAsyncIteration:
            raise StopIteration from None

    def __enter__(self) -> "Watch":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Graph:
    """A handle on one graph, for any number of threads. Its methods are those of `AsyncGraph`."""

    def __init__(self, inner: AsyncGraph) -> None:
        self._inner = inner

    write = _blocking(AsyncGraph.write)
    put = _blocking(AsyncGraph.put)
    update = _blocking(AsyncGraph.update)
    delete = _blocking(AsyncGraph.delete)
    get = _blocking(AsyncGraph.get)
    page = _blocking(AsyncGraph.page)
    edges = _iterating(AsyncGraph.edges)
    check = _blocking(AsyncGraph.check)
    key_range = _blocking(AsyncGraph.key_range)


class _ClientOnThreads(AsyncClient):
    _make_runtime = OnThreads


def _with_blocking_txn(
    function: Callable[[Transaction], T],
) -> Callable[[AsyncTransaction], Awaitable[T]]:
    async def body(txn: AsyncTransaction) -> T:
        result = function(Transaction(txn))
        if isawaitable(result):
            if iscoroutine(result):
                result.close()
            raise TypeError("a Client cannot run an async function: use an AsyncClient")
        return result

    return body


class Client:
    """A connection to a server, for any number of threads. It reconnects after a failure.

    Making one connects, and fails if nothing listens at `address` or the two sides disagree about
    TLS. The first call checks the `token`. The arguments and methods are those of `AsyncClient`.
    """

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
        self._inner = _ClientOnThreads(
            address,
            token=token,
            tls=tls,
            tls_ca=tls_ca,
            tls_cert=tls_cert,
            tls_key=tls_key,
            tls_name=tls_name,
            connect_timeout=connect_timeout,
            max_request_size=max_request_size,
            stale=stale,
        )
        finish(self._inner.__aenter__())

    close = _blocking(AsyncClient.close)

    get = _blocking(AsyncClient.get)
    get_many = _blocking(AsyncClient.get_many)
    ttl = _blocking(AsyncClient.ttl)
    scan = _iterating(AsyncClient.scan)
    count = _blocking(AsyncClient.count)
    watch = _borrow(AsyncClient.watch, Watch)

    write = _blocking(AsyncClient.write)
    put = _blocking(AsyncClient.put)
    add = _blocking(AsyncClient.add)
    delete = _blocking(AsyncClient.delete)
    delete_range = _blocking(AsyncClient.delete_range)
    delete_prefix = _blocking(AsyncClient.delete_prefix)
    put_if_absent = _blocking(AsyncClient.put_if_absent)
    compare_and_set = _blocking(AsyncClient.compare_and_set)
    write_once = _blocking(AsyncClient.write_once)
    begin = _borrow(AsyncClient.begin, Transaction)

    status = _blocking(AsyncClient.status)
    is_serving = _blocking(AsyncClient.is_serving)
    set_rule = _blocking(AsyncClient.set_rule)
    rules = _blocking(AsyncClient.rules)
    delete_rule = _blocking(AsyncClient.delete_rule)
    configure = _blocking(AsyncClient.configure)
    hot_keys = _blocking(AsyncClient.hot_keys)
    transactions = _blocking(AsyncClient.transactions)
    abort_transaction = _blocking(AsyncClient.abort_transaction)
    checkpoint = _blocking(AsyncClient.checkpoint)
    backup = _iterating(AsyncClient.backup)

    shard_map = _blocking(AsyncClient.shard_map)
    move_range = _blocking(AsyncClient.move_range)
    remove_shard = _blocking(AsyncClient.remove_shard)

    graph = _borrow(AsyncClient.graph, Graph)
    create_graph = _blocking(AsyncClient.create_graph)
    drop_graph = _blocking(AsyncClient.drop_graph)
    graphs = _blocking(AsyncClient.graphs)

    def transact(
        self,
        function: Callable[[Transaction], T],
        *,
        isolation: Isolation = "serializable",
        read_only: bool = False,
        timeout: Duration | None = None,
        label: str = "",
        retry_for: Duration = 30,
        exactly_once: bool = False,
    ) -> T:
        attempts = self._inner.transact(
            _with_blocking_txn(function),
            isolation=isolation,
            read_only=read_only,
            timeout=timeout,
            label=label,
            retry_for=retry_for,
            exactly_once=exactly_once,
        )
        return finish(attempts)

    def transact_once(
        self,
        idempotency_key: Data,
        function: Callable[[Transaction], T],
        *,
        isolation: Isolation = "serializable",
        read_only: bool = False,
        timeout: Duration | None = None,
        label: str = "",
        retry_for: Duration = 30,
    ) -> Outcome[T]:
        attempts = self._inner.transact_once(
            idempotency_key,
            _with_blocking_txn(function),
            isolation=isolation,
            read_only=read_only,
            timeout=timeout,
            label=label,
            retry_for=retry_for,
        )
        return finish(attempts)

    transact.__doc__ = AsyncClient.transact.__doc__
    transact_once.__doc__ = AsyncClient.transact_once.__doc__

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
