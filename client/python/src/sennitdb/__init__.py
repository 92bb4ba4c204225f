"""The Python client of SennitDB.

    with sennitdb.Client("127.0.0.1:7741") as db:
        db.put("stock/lamp", "10")

        def buy(txn: sennitdb.Transaction) -> None:
            if txn.get("stock/lamp") != b"0":
                txn.add("stock/lamp", -1)

        db.transact(buy)

`AsyncClient` has the same methods for asyncio. All the threads or tasks that use one client share
one stream to the server, or to each shard, and calls made at the same time travel together.
"""

from ._admin import KeyClass, Rule
from ._blocking import Client, Graph, Transaction, Watch
from ._client import AsyncClient
from ._errors import (
    Aborted,
    Closed,
    Conflict,
    Error,
    FailedPrecondition,
    InvalidArgument,
    NotFound,
    OutcomeUnknown,
    OutOfRange,
    PermissionDenied,
    Refusal,
    ResourceExhausted,
    Unauthenticated,
    Unavailable,
)
from ._follower import Batch, Change
from ._graph import (
    AsyncGraph,
    DeleteEdge,
    Edge,
    EdgeEnd,
    EdgePage,
    EdgeProtocol,
    EdgeWrite,
    GraphInfo,
    HalfCorruptedEdge,
    PutEdge,
    UpdateEdge,
)
from ._reads import Filter
from ._shards import OwnedRange
from ._transaction import AsyncTransaction, Isolation, Outcome
from ._watch import AsyncWatch
from ._writes import Add, Check, Delete, DeleteRange, Mutation, Put

__all__ = [
    "Aborted",
    "Add",
    "AsyncClient",
    "AsyncGraph",
    "AsyncTransaction",
    "AsyncWatch",
    "Batch",
    "Change",
    "Check",
    "Client",
    "Closed",
    "Conflict",
    "Delete",
    "DeleteEdge",
    "DeleteRange",
    "Edge",
    "EdgeEnd",
    "EdgePage",
    "EdgeProtocol",
    "EdgeWrite",
    "Error",
    "FailedPrecondition",
    "Filter",
    "Graph",
    "GraphInfo",
    "HalfCorruptedEdge",
    "InvalidArgument",
    "Isolation",
    "KeyClass",
    "Mutation",
    "NotFound",
    "OutOfRange",
    "Outcome",
    "OutcomeUnknown",
    "OwnedRange",
    "PermissionDenied",
    "Put",
    "PutEdge",
    "Refusal",
    "ResourceExhausted",
    "Rule",
    "Transaction",
    "Unauthenticated",
    "Unavailable",
    "UpdateEdge",
    "Watch",
]
