"""The messages of the wire. Written by tools/generate.py: do not edit."""

from collections.abc import Iterable, Mapping

from google.protobuf.descriptor import EnumDescriptor
from google.protobuf.internal.containers import RepeatedCompositeFieldContainer as _Messages
from google.protobuf.internal.containers import RepeatedScalarFieldContainer as _Scalars
from google.protobuf.message import Message

Isolation: EnumDescriptor

RefusalReason: EnumDescriptor

class BeginRequest(Message):
    txn_id: int
    isolation: int
    read_only: bool
    timeout_ms: int
    label: str
    idempotency_key: bytes
    retry_token: bytes
    def __init__(self, *, txn_id: int | None = ..., isolation: int | None = ..., read_only: bool | None = ..., timeout_ms: int | None = ..., label: str | None = ..., idempotency_key: bytes | None = ..., retry_token: bytes | None = ...) -> None: ...

class BeginResponse(Message):
    txn_id: int
    isolation: int
    duplicate: bool
    first_wrote: bool
    def __init__(self, *, txn_id: int | None = ..., isolation: int | None = ..., duplicate: bool | None = ..., first_wrote: bool | None = ...) -> None: ...

class ReadRequest(Message):
    txn_id: int
    keys: _Scalars[bytes]
    for_update: bool
    unchecked: bool
    def __init__(self, *, txn_id: int | None = ..., keys: Iterable[bytes] | None = ..., for_update: bool | None = ..., unchecked: bool | None = ...) -> None: ...

class ReadResponse(Message):
    values: _Messages[Value]
    def __init__(self, *, values: Iterable[Value] | None = ...) -> None: ...

class Value(Message):
    value: bytes
    ttl_ms: int
    def __init__(self, *, value: bytes | None = ..., ttl_ms: int | None = ...) -> None: ...

class WriteRequest(Message):
    txn_id: int
    mutations: _Messages[Mutation]
    idempotency_key: bytes
    def __init__(self, *, txn_id: int | None = ..., mutations: Iterable[Mutation] | None = ..., idempotency_key: bytes | None = ...) -> None: ...

class WriteResponse(Message):
    duplicate: bool
    first_wrote: bool
    sums: _Scalars[int]
    def __init__(self, *, duplicate: bool | None = ..., first_wrote: bool | None = ..., sums: Iterable[int] | None = ...) -> None: ...

class Mutation(Message):
    put: Put
    delete: Delete
    delete_range: DeleteRange
    add: Add
    check: Check
    def __init__(self, *, put: Put | None = ..., delete: Delete | None = ..., delete_range: DeleteRange | None = ..., add: Add | None = ..., check: Check | None = ...) -> None: ...

class Put(Message):
    key: bytes
    value: bytes
    ttl_ms: int
    def __init__(self, *, key: bytes | None = ..., value: bytes | None = ..., ttl_ms: int | None = ...) -> None: ...

class Delete(Message):
    key: bytes
    def __init__(self, *, key: bytes | None = ...) -> None: ...

class DeleteRange(Message):
    start: bytes
    end: bytes
    def __init__(self, *, start: bytes | None = ..., end: bytes | None = ...) -> None: ...

class Add(Message):
    key: bytes
    delta: int
    ttl_ms: int
    def __init__(self, *, key: bytes | None = ..., delta: int | None = ..., ttl_ms: int | None = ...) -> None: ...

class Check(Message):
    key: bytes
    value: bytes
    def __init__(self, *, key: bytes | None = ..., value: bytes | None = ...) -> None: ...

class ScanRequest(Message):
    txn_id: int
    start: bytes
    end: bytes
    limit: int
    reverse: bool
    keys_only: bool
    filter: Filter
    count_only: bool
    def __init__(self, *, txn_id: int | None = ..., start: bytes | None = ..., end: bytes | None = ..., limit: int | None = ..., reverse: bool | None = ..., keys_only: bool | None = ..., filter: Filter | None = ..., count_only: bool | None = ...) -> None: ...

class Filter(Message):
    offset: int
    length: int
    start: bytes
    end: bytes
    def __init__(self, *, offset: int | None = ..., length: int | None = ..., start: bytes | None = ..., end: bytes | None = ...) -> None: ...

class ScanResponse(Message):
    entries: _Messages[Entry]
    more: bool
    count: int
    def __init__(self, *, entries: Iterable[Entry] | None = ..., more: bool | None = ..., count: int | None = ...) -> None: ...

class Entry(Message):
    key: bytes
    value: bytes
    ttl_ms: int
    def __init__(self, *, key: bytes | None = ..., value: bytes | None = ..., ttl_ms: int | None = ...) -> None: ...

class CommitRequest(Message):
    txn_id: int
    idempotency_key: bytes
    def __init__(self, *, txn_id: int | None = ..., idempotency_key: bytes | None = ...) -> None: ...

class CommitResponse(Message):
    duplicate: bool
    first_wrote: bool
    def __init__(self, *, duplicate: bool | None = ..., first_wrote: bool | None = ...) -> None: ...

class AbortRequest(Message):
    txn_id: int
    validate: bool
    def __init__(self, *, txn_id: int | None = ..., validate: bool | None = ...) -> None: ...

class AbortResponse(Message):
    def __init__(self) -> None: ...

class WatchRequest(Message):
    start: bytes
    end: bytes
    cursor: bytes
    initial: bool
    keys_only: bool
    def __init__(self, *, start: bytes | None = ..., end: bytes | None = ..., cursor: bytes | None = ..., initial: bool | None = ..., keys_only: bool | None = ...) -> None: ...

class WatchResponse(Message):
    changes: _Messages[Change]
    cursor: bytes
    def __init__(self, *, changes: Iterable[Change] | None = ..., cursor: bytes | None = ...) -> None: ...

class Change(Message):
    key: bytes
    value: bytes
    expired: bool
    def __init__(self, *, key: bytes | None = ..., value: bytes | None = ..., expired: bool | None = ...) -> None: ...

class SessionRequest(Message):
    calls: _Messages[Call]
    def __init__(self, *, calls: Iterable[Call] | None = ...) -> None: ...

class SessionResponse(Message):
    replies: _Messages[Reply]
    def __init__(self, *, replies: Iterable[Reply] | None = ...) -> None: ...

class Call(Message):
    call_id: int
    quiet: bool
    begin: BeginRequest
    read: ReadRequest
    write: WriteRequest
    scan: ScanRequest
    commit: CommitRequest
    abort: AbortRequest
    forget: ForgetRequest
    def __init__(self, *, call_id: int | None = ..., quiet: bool | None = ..., begin: BeginRequest | None = ..., read: ReadRequest | None = ..., write: WriteRequest | None = ..., scan: ScanRequest | None = ..., commit: CommitRequest | None = ..., abort: AbortRequest | None = ..., forget: ForgetRequest | None = ...) -> None: ...

class ForgetRequest(Message):
    idempotency_keys: _Scalars[bytes]
    def __init__(self, *, idempotency_keys: Iterable[bytes] | None = ...) -> None: ...

class Reply(Message):
    call_id: int
    failure: Failure
    begin: BeginResponse
    read: ReadResponse
    write: WriteResponse
    scan: ScanResponse
    commit: CommitResponse
    abort: AbortResponse
    def __init__(self, *, call_id: int | None = ..., failure: Failure | None = ..., begin: BeginResponse | None = ..., read: ReadResponse | None = ..., write: WriteResponse | None = ..., scan: ScanResponse | None = ..., commit: CommitResponse | None = ..., abort: AbortResponse | None = ...) -> None: ...

class Failure(Message):
    code: int
    message: str
    conflict: Conflict
    refusal: Refusal
    def __init__(self, *, code: int | None = ..., message: str | None = ..., conflict: Conflict | None = ..., refusal: Refusal | None = ...) -> None: ...

class Conflict(Message):
    rule: str
    key: bytes
    key_truncated: bool
    other_label: str
    retry_token: bytes
    def __init__(self, *, rule: str | None = ..., key: bytes | None = ..., key_truncated: bool | None = ..., other_label: str | None = ..., retry_token: bytes | None = ...) -> None: ...

class Refusal(Message):
    reason: int
    key: bytes
    key_truncated: bool
    prefix: bytes
    bound: int
    value: int
    def __init__(self, *, reason: int | None = ..., key: bytes | None = ..., key_truncated: bool | None = ..., prefix: bytes | None = ..., bound: int | None = ..., value: int | None = ...) -> None: ...

KeyClass: EnumDescriptor

class StatusRequest(Message):
    def __init__(self) -> None: ...

class StatusResponse(Message):
    version: str
    protocol: str
    durability: str
    workers: int
    uptime_ms: int
    keys: int
    open_transactions: int
    commits: int
    aborts: Mapping[str, int]
    expired: int
    log_bytes: int
    log_flushes: int
    checkpoints: int
    failure: str
    protocol_counters: Mapping[str, int]
    settings: Mapping[str, str]
    max_memory_bytes: int
    data_bytes: int
    history_bytes: int
    transaction_bytes: int
    idempotency_keys: int
    connections: int
    unanswered_bytes: int
    commit_latency: Histogram
    flush_latency: Histogram
    expiring_keys: int
    expired_keys: int
    watches: int
    def __init__(self, *, version: str | None = ..., protocol: str | None = ..., durability: str | None = ..., workers: int | None = ..., uptime_ms: int | None = ..., keys: int | None = ..., open_transactions: int | None = ..., commits: int | None = ..., aborts: Mapping[str, int] | None = ..., expired: int | None = ..., log_bytes: int | None = ..., log_flushes: int | None = ..., checkpoints: int | None = ..., failure: str | None = ..., protocol_counters: Mapping[str, int] | None = ..., settings: Mapping[str, str] | None = ..., max_memory_bytes: int | None = ..., data_bytes: int | None = ..., history_bytes: int | None = ..., transaction_bytes: int | None = ..., idempotency_keys: int | None = ..., connections: int | None = ..., unanswered_bytes: int | None = ..., commit_latency: Histogram | None = ..., flush_latency: Histogram | None = ..., expiring_keys: int | None = ..., expired_keys: int | None = ..., watches: int | None = ...) -> None: ...

class Histogram(Message):
    buckets: _Messages[Bucket]
    count: int
    sum_us: int
    def __init__(self, *, buckets: Iterable[Bucket] | None = ..., count: int | None = ..., sum_us: int | None = ...) -> None: ...

class Bucket(Message):
    up_to_us: int
    count: int
    def __init__(self, *, up_to_us: int | None = ..., count: int | None = ...) -> None: ...

class Rule(Message):
    prefix: bytes
    key_class: int
    min: int
    max: int
    def __init__(self, *, prefix: bytes | None = ..., key_class: int | None = ..., min: int | None = ..., max: int | None = ...) -> None: ...

class SetRuleRequest(Message):
    rule: Rule
    def __init__(self, *, rule: Rule | None = ...) -> None: ...

class SetRuleResponse(Message):
    def __init__(self) -> None: ...

class ListRulesRequest(Message):
    def __init__(self) -> None: ...

class ListRulesResponse(Message):
    rules: _Messages[Rule]
    def __init__(self, *, rules: Iterable[Rule] | None = ...) -> None: ...

class DeleteRuleRequest(Message):
    prefix: bytes
    def __init__(self, *, prefix: bytes | None = ...) -> None: ...

class DeleteRuleResponse(Message):
    def __init__(self) -> None: ...

class ConfigureRequest(Message):
    name: str
    value: str
    def __init__(self, *, name: str | None = ..., value: str | None = ...) -> None: ...

class ConfigureResponse(Message):
    def __init__(self) -> None: ...

class ListHotKeysRequest(Message):
    limit: int
    def __init__(self, *, limit: int | None = ...) -> None: ...

class ListHotKeysResponse(Message):
    keys: _Messages[HotKey]
    def __init__(self, *, keys: Iterable[HotKey] | None = ...) -> None: ...

class HotKey(Message):
    key: bytes
    conflicts: int
    waits: int
    key_class: int
    reason: str
    def __init__(self, *, key: bytes | None = ..., conflicts: int | None = ..., waits: int | None = ..., key_class: int | None = ..., reason: str | None = ...) -> None: ...

class ListTransactionsRequest(Message):
    limit: int
    def __init__(self, *, limit: int | None = ...) -> None: ...

class ListTransactionsResponse(Message):
    transactions: _Messages[OpenTransaction]
    def __init__(self, *, transactions: Iterable[OpenTransaction] | None = ...) -> None: ...

class OpenTransaction(Message):
    id: int
    label: str
    isolation: int
    age_ms: int
    idle_ms: int
    writes: int
    waits_for: WaitsFor
    def __init__(self, *, id: int | None = ..., label: str | None = ..., isolation: int | None = ..., age_ms: int | None = ..., idle_ms: int | None = ..., writes: int | None = ..., waits_for: WaitsFor | None = ...) -> None: ...

class WaitsFor(Message):
    key: bytes
    id: int
    label: str
    def __init__(self, *, key: bytes | None = ..., id: int | None = ..., label: str | None = ...) -> None: ...

class AbortTransactionRequest(Message):
    id: int
    def __init__(self, *, id: int | None = ...) -> None: ...

class AbortTransactionResponse(Message):
    def __init__(self) -> None: ...

class CheckpointRequest(Message):
    def __init__(self) -> None: ...

class CheckpointResponse(Message):
    def __init__(self) -> None: ...

class BackupRequest(Message):
    with_idempotency_keys: bool
    def __init__(self, *, with_idempotency_keys: bool | None = ...) -> None: ...

class BackupResponse(Message):
    data: bytes
    def __init__(self, *, data: bytes | None = ...) -> None: ...

NodeRole: EnumDescriptor

class InitRequest(Message):
    def __init__(self) -> None: ...

class InitResponse(Message):
    def __init__(self) -> None: ...

class ListNodesRequest(Message):
    def __init__(self) -> None: ...

class ListNodesResponse(Message):
    nodes: _Messages[Node]
    cluster_id: str
    name: str
    term: int
    outage: str
    refusals: _Scalars[str]
    shards: _Messages[Shard]
    shard: int
    def __init__(self, *, nodes: Iterable[Node] | None = ..., cluster_id: str | None = ..., name: str | None = ..., term: int | None = ..., outage: str | None = ..., refusals: Iterable[str] | None = ..., shards: Iterable[Shard] | None = ..., shard: int | None = ...) -> None: ...

class Shard(Message):
    shard: int
    ranges: _Messages[OwnedRange]
    keys: int
    data_bytes: int
    split_key: bytes
    def __init__(self, *, shard: int | None = ..., ranges: Iterable[OwnedRange] | None = ..., keys: int | None = ..., data_bytes: int | None = ..., split_key: bytes | None = ...) -> None: ...

class OwnedRange(Message):
    start: bytes
    end: bytes
    shard: int
    def __init__(self, *, start: bytes | None = ..., end: bytes | None = ..., shard: int | None = ...) -> None: ...

class Node(Message):
    name: str
    shard: int
    role: int
    peer_address: str
    last_commit: int
    def __init__(self, *, name: str | None = ..., shard: int | None = ..., role: int | None = ..., peer_address: str | None = ..., last_commit: int | None = ...) -> None: ...

class LeadRequest(Message):
    name: str
    def __init__(self, *, name: str | None = ...) -> None: ...

class LeadResponse(Message):
    def __init__(self) -> None: ...

class RemoveRequest(Message):
    name: str
    shard: int
    def __init__(self, *, name: str | None = ..., shard: int | None = ...) -> None: ...

class RemoveResponse(Message):
    def __init__(self) -> None: ...

class MoveRequest(Message):
    start: bytes
    end: bytes
    to: int
    def __init__(self, *, start: bytes | None = ..., end: bytes | None = ..., to: int | None = ...) -> None: ...

class MoveResponse(Message):
    keys: int
    done: bool
    def __init__(self, *, keys: int | None = ..., done: bool | None = ...) -> None: ...

class GetMapRequest(Message):
    def __init__(self) -> None: ...

class GetMapResponse(Message):
    version: int
    ranges: _Messages[OwnedRange]
    shard: int
    leads: bool
    def __init__(self, *, version: int | None = ..., ranges: Iterable[OwnedRange] | None = ..., shard: int | None = ..., leads: bool | None = ...) -> None: ...

EdgeProtocol: EnumDescriptor

EdgeEnd: EnumDescriptor

class GraphSettings(Message):
    name: str
    protocol: int
    delta_ms: int
    hop_delay_us: int
    def __init__(self, *, name: str | None = ..., protocol: int | None = ..., delta_ms: int | None = ..., hop_delay_us: int | None = ...) -> None: ...

class GraphInfo(Message):
    settings: GraphSettings
    warning: str
    is_dropping: bool
    def __init__(self, *, settings: GraphSettings | None = ..., warning: str | None = ..., is_dropping: bool | None = ...) -> None: ...

class Edge(Message):
    source: bytes
    label: bytes
    target: bytes
    value: bytes
    def __init__(self, *, source: bytes | None = ..., label: bytes | None = ..., target: bytes | None = ..., value: bytes | None = ...) -> None: ...

class EdgeWrite(Message):
    put: Edge
    update: Edge
    delete: Edge
    def __init__(self, *, put: Edge | None = ..., update: Edge | None = ..., delete: Edge | None = ...) -> None: ...

class CreateGraphRequest(Message):
    settings: GraphSettings
    def __init__(self, *, settings: GraphSettings | None = ...) -> None: ...

class CreateGraphResponse(Message):
    graph: GraphInfo
    def __init__(self, *, graph: GraphInfo | None = ...) -> None: ...

class DropGraphRequest(Message):
    graph: str
    def __init__(self, *, graph: str | None = ...) -> None: ...

class DropGraphResponse(Message):
    def __init__(self) -> None: ...

class ListGraphsRequest(Message):
    cursor: str
    def __init__(self, *, cursor: str | None = ...) -> None: ...

class ListGraphsResponse(Message):
    graphs: _Messages[GraphInfo]
    cursor: str
    def __init__(self, *, graphs: Iterable[GraphInfo] | None = ..., cursor: str | None = ...) -> None: ...

class DescribeGraphRequest(Message):
    graph: str
    start_vertex: bytes
    end_vertex: bytes
    def __init__(self, *, graph: str | None = ..., start_vertex: bytes | None = ..., end_vertex: bytes | None = ...) -> None: ...

class DescribeGraphResponse(Message):
    graph: GraphInfo
    start_key: bytes
    end_key: bytes
    def __init__(self, *, graph: GraphInfo | None = ..., start_key: bytes | None = ..., end_key: bytes | None = ...) -> None: ...

class WriteEdgesRequest(Message):
    txn_id: int
    graph: str
    writes: _Messages[EdgeWrite]
    mutations: _Messages[Mutation]
    def __init__(self, *, txn_id: int | None = ..., graph: str | None = ..., writes: Iterable[EdgeWrite] | None = ..., mutations: Iterable[Mutation] | None = ...) -> None: ...

class WriteEdgesResponse(Message):
    def __init__(self) -> None: ...

class GetEdgeRequest(Message):
    txn_id: int
    graph: str
    edge: Edge
    end: int
    def __init__(self, *, txn_id: int | None = ..., graph: str | None = ..., edge: Edge | None = ..., end: int | None = ...) -> None: ...

class GetEdgeResponse(Message):
    value: bytes
    def __init__(self, *, value: bytes | None = ...) -> None: ...

class ListEdgesRequest(Message):
    txn_id: int
    graph: str
    vertex: bytes
    end: int
    label: bytes
    limit: int
    cursor: bytes
    all_vertices: bool
    def __init__(self, *, txn_id: int | None = ..., graph: str | None = ..., vertex: bytes | None = ..., end: int | None = ..., label: bytes | None = ..., limit: int | None = ..., cursor: bytes | None = ..., all_vertices: bool | None = ...) -> None: ...

class ListEdgesResponse(Message):
    edges: _Messages[Edge]
    cursor: bytes
    def __init__(self, *, edges: Iterable[Edge] | None = ..., cursor: bytes | None = ...) -> None: ...

class CheckGraphRequest(Message):
    graph: str
    repair_from: int
    cursor: bytes
    def __init__(self, *, graph: str | None = ..., repair_from: int | None = ..., cursor: bytes | None = ...) -> None: ...

class CheckGraphResponse(Message):
    edges: int
    busy_edges: int
    settled_writes: int
    half_corrupted: _Messages[HalfCorruptedEdge]
    cursor: bytes
    def __init__(self, *, edges: int | None = ..., busy_edges: int | None = ..., settled_writes: int | None = ..., half_corrupted: Iterable[HalfCorruptedEdge] | None = ..., cursor: bytes | None = ...) -> None: ...

class HalfCorruptedEdge(Message):
    edge: Edge
    at_source: bytes
    at_target: bytes
    def __init__(self, *, edge: Edge | None = ..., at_source: bytes | None = ..., at_target: bytes | None = ...) -> None: ...

class RpcStatus(Message):
    details: _Messages[RpcDetail]
    def __init__(self, *, details: Iterable[RpcDetail] | None = ...) -> None: ...

class RpcDetail(Message):
    type_url: str
    value: bytes
    def __init__(self, *, type_url: str | None = ..., value: bytes | None = ...) -> None: ...
