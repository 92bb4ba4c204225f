"""Graphs: labelled edges between named vertices."""

import warnings
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Literal, TypeVar, cast

from google.protobuf.message import Message

from . import _pb as pb
from ._arguments import (
    UINT32,
    Data,
    Duration,
    Fields,
    enum_words,
    to_bytes,
    to_enum,
    to_int,
    to_ms,
    to_seconds,
    to_str,
)
from ._errors import Error, InvalidArgument, Unavailable, outcome_unknown
from ._link import Connection
from ._map import FIRST_SHARD
from ._retry import Backoff
from ._writes import Mutation, encode

EdgeProtocol = Literal["transaction", "ordered", "reciprocal", "delta", "none"]
EdgeEnd = Literal["source", "target"]
_PROTOCOLS, _ENDS = enum_words(pb.EdgeProtocol), enum_words(pb.EdgeEnd)
_RETRY_SECONDS = 30

M = TypeVar("M", bound=Message)


@dataclass(frozen=True)
class Edge:
    """Two vertices can have one edge for each label in each direction."""

    source: bytes
    label: bytes
    target: bytes
    value: bytes


@dataclass(frozen=True)
class EdgePage:
    """It may be short or empty although more follow. The `cursor` is `None` after the last."""

    edges: list[Edge]
    cursor: bytes | None


@dataclass(frozen=True)
class HalfCorruptedEdge:
    """An edge whose ends disagree. An end that has no edge is `None`; values are cut to 1 KiB."""

    source: bytes
    label: bytes
    target: bytes
    at_source: bytes | None
    at_target: bytes | None


@dataclass(frozen=True)
class GraphInfo:
    """How a graph is set up. `delta` is in seconds."""

    name: str
    protocol: EdgeProtocol
    delta: float | None
    is_dropping: bool


@dataclass(frozen=True)
class PutEdge:
    """Makes an edge, or replaces its value."""

    source: Data
    label: Data
    target: Data
    value: Data = b""


@dataclass(frozen=True)
class UpdateEdge:
    """Replaces an edge's value. The whole call raises `FailedPrecondition` if it is not there."""

    source: Data
    label: Data
    target: Data
    value: Data


@dataclass(frozen=True)
class DeleteEdge:
    """Removes an edge, if it is there."""

    source: Data
    label: Data
    target: Data


EdgeWrite = PutEdge | UpdateEdge | DeleteEdge


def _edge(source: Data, label: Data, target: Data, value: Data = b"") -> pb.Edge:
    given = {"source": source, "label": label, "target": target, "value": value}
    return pb.Edge(**{name: to_bytes(name, data) for name, data in given.items()})


def _encode(write: EdgeWrite) -> tuple[str, pb.Edge]:
    if isinstance(write, DeleteEdge):
        return "delete", _edge(write.source, write.label, write.target)
    kind = "put" if isinstance(write, PutEdge) else "update"
    return kind, _edge(write.source, write.label, write.target, write.value)


def _info(graph: pb.GraphInfo) -> GraphInfo:
    settings, words = graph.settings, {number: word for word, number in _PROTOCOLS.items()}
    protocol = cast(EdgeProtocol, words.get(settings.protocol, "unknown"))
    return GraphInfo(settings.name, protocol, settings.delta_ms / 1000 or None, graph.is_dropping)


async def _call(
    connection: Connection,
    method: str,
    request: Message,
    response: type[M],
    *,
    shard: int = FIRST_SHARD,
    writes: bool = False,
    retry_for: float = _RETRY_SECONDS,
) -> M:
    """Repeats a call that has changed nothing."""
    channels, path = connection.channels, f"/sennitdb.v1.Graph/{method}"
    backoff, encoded = Backoff(channels.runtime, retry_for), request.SerializeToString()
    while True:
        may_have_written = False
        try:
            await channels.address(shard)
            may_have_written = writes
            return response.FromString(await channels.unary(path, encoded, None, shard))
        except Error as error:
            if may_have_written and isinstance(error, Unavailable) and not error._has_answered_all:
                raise outcome_unknown(error) from None
            if not (error.retryable and await backoff.pause()):
                raise


class AsyncGraph:
    """A handle on one graph. Keep it, since it learns which shards have the vertices.

    A call that has changed nothing is tried again for `retry_for`. After `OutcomeUnknown` a write
    may have happened.
    """

    def __init__(self, connection: Connection, name: str, retry_for: float) -> None:
        self._connection, self._name, self._retry_for = connection, name, retry_for
        # What the keys of its vertices start with. It serves only to choose a node.
        self._prefix: bytes | None = None

    async def _call(
        self, method: str, request: Message, response: type[M], vertex: bytes | None = None
    ) -> M:
        channels, shard = self._connection.channels, FIRST_SHARD
        if channels.has_choice and vertex is not None:
            self._prefix = self._prefix or (await self.key_range())[0]
            shard = channels.map.owner(self._prefix + vertex)
        writes, seconds = method == "WriteEdges", self._retry_for
        return await _call(
            self._connection,
            method,
            request,
            response,
            shard=shard,
            writes=writes,
            retry_for=seconds,
        )

    async def write(self, *writes: EdgeWrite | Mutation) -> None:
        """Makes all of these writes or none.

        Under the protocol "transaction", a `Put`, `Add`, `Check` or other mutation of plain keys
        may be among them.
        """
        edges = [_encode(it) for it in writes if isinstance(it, EdgeWrite)]
        mutations: list[Fields] = [encode(it)[0] for it in writes if not isinstance(it, EdgeWrite)]
        request = pb.WriteEdgesRequest(
            graph=self._name,
            writes=[pb.EdgeWrite(**{kind: edge}) for kind, edge in edges],
            mutations=[pb.Mutation(**mutation) for mutation in mutations],
        )
        vertex = edges[0][1].source if edges else None
        await self._call("WriteEdges", request, pb.WriteEdgesResponse, vertex)

    async def put(self, source: Data, label: Data, target: Data, value: Data = b"") -> None:
        """Makes an edge, or replaces its value."""
        await self.write(PutEdge(source, label, target, value))

    async def update(self, source: Data, label: Data, target: Data, value: Data) -> None:
        """Replaces an edge's value, and raises `FailedPrecondition` if it is not there."""
        await self.write(UpdateEdge(source, label, target, value))

    async def delete(self, source: Data, label: Data, target: Data) -> None:
        """Removes an edge, if it is there."""
        await self.write(DeleteEdge(source, label, target))

    async def get(self, source: Data, label: Data, target: Data) -> bytes | None:
        """An edge's value, or `None` if there is no such edge."""
        request = pb.GetEdgeRequest(graph=self._name, edge=_edge(source, label, target))
        found = await self._call("GetEdge", request, pb.GetEdgeResponse, request.edge.source)
        return found.value if found.HasField("value") else None

    async def page(
        self,
        *,
        source: Data | None = None,
        target: Data | None = None,
        label: Data | None = None,
        limit: int = 1000,
        cursor: bytes | None = None,
    ) -> EdgePage:
        """One page of the edges that leave `source`, that reach `target`, or with neither, of all.

        They come in the order of the vertex, the label and the other vertex. `cursor` is that of
        the page before.
        """
        if source is not None and target is not None:
            raise InvalidArgument("give a source or a target, not both")
        end, vertex = ("source", source) if target is None else ("target", target)
        request = pb.ListEdgesRequest(
            graph=self._name,
            vertex=None if vertex is None else to_bytes(end, vertex),
            all_vertices=vertex is None,
            end=_ENDS[end],
            label=None if label is None else to_bytes("label", label),
            limit=to_int("limit", limit, UINT32[1:]),
            cursor=None if cursor is None else to_bytes("cursor", cursor),
        )
        found = await self._call("ListEdges", request, pb.ListEdgesResponse, request.vertex)
        edges = [Edge(it.source, it.label, it.target, it.value) for it in found.edges]
        return EdgePage(edges, found.cursor or None)

    async def edges(
        self, *, source: Data | None = None, target: Data | None = None, label: Data | None = None
    ) -> AsyncGenerator[Edge, None]:
        """The edges of every `page`. Each page is of a moment of its own."""
        cursor: bytes | None = b""
        while cursor is not None:
            page = await self.page(source=source, target=target, label=label, cursor=cursor)
            for edge in page.edges:
                yield edge
            cursor = page.cursor

    async def check(self, *, repair_from: EdgeEnd | None = None) -> list[HalfCorruptedEdge]:
        """The half-corrupted edges. With `repair_from`, that end of each is copied to the other."""
        end = None if repair_from is None else to_enum("repair_from", repair_from, _ENDS)
        request, faults = pb.CheckGraphRequest(graph=self._name, repair_from=end), []
        while True:
            page = await self._call("CheckGraph", request, pb.CheckGraphResponse)
            for it in page.half_corrupted:
                at_source = it.at_source if it.HasField("at_source") else None
                at_target = it.at_target if it.HasField("at_target") else None
                names = it.edge.source, it.edge.label, it.edge.target
                faults.append(HalfCorruptedEdge(*names, at_source, at_target))
            if not page.cursor:
                return faults
            request.cursor = page.cursor

    async def key_range(self, start: Data = b"", end: Data = b"") -> tuple[bytes, bytes]:
        """The range of keys that the vertices in `[start, end)` have, to give to `move_range`."""
        request = pb.DescribeGraphRequest(
            graph=self._name, start_vertex=to_bytes("start", start), end_vertex=to_bytes("end", end)
        )
        found = await self._call("DescribeGraph", request, pb.DescribeGraphResponse)
        return found.start_key, found.end_key


class Graphs:
    """If the server has tokens, their prefixes apply to the names of graphs."""

    _connection: Connection

    def graph(self, name: str, *, retry_for: Duration = _RETRY_SECONDS) -> AsyncGraph:
        """A handle on the graph of this name. Nothing is sent before its first call."""
        seconds = to_seconds("retry_for", retry_for)
        return AsyncGraph(self._connection, to_str("name", name), seconds)

    async def create_graph(
        self, name: str, *, protocol: EdgeProtocol = "transaction", delta: Duration | None = None
    ) -> None:
        """Makes an empty graph. It warns if the protocol allows half-corrupted edges.

        `delta` is for the protocol of that name, and is 0.05 seconds unless it is given.
        """
        settings = pb.GraphSettings(
            name=to_str("name", name),
            protocol=to_enum("protocol", protocol, _PROTOCOLS),
            delta_ms=min(to_ms("delta", delta), UINT32[-1]),
        )
        request, response = pb.CreateGraphRequest(settings=settings), pb.CreateGraphResponse
        created = await _call(self._connection, "CreateGraph", request, response, writes=True)
        if created.graph.warning:
            warnings.warn(created.graph.warning, stacklevel=2)

    async def drop_graph(self, name: str) -> None:
        """Deletes a graph with all its edges. If that is interrupted, the same call finishes it."""
        request = pb.DropGraphRequest(graph=to_str("name", name))
        await _call(self._connection, "DropGraph", request, pb.DropGraphResponse, writes=True)

    async def graphs(self) -> list[GraphInfo]:
        """The graphs that this client may use, in the order of their names."""
        request, graphs = pb.ListGraphsRequest(), list[GraphInfo]()
        while True:
            page = await _call(self._connection, "ListGraphs", request, pb.ListGraphsResponse)
            graphs += map(_info, page.graphs)
            if not page.cursor:
                return graphs
            request.cursor = page.cursor
