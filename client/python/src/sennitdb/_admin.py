"""Looking after a server: its status, its rules, and who contends for what."""

from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Any, Literal, cast

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

from . import _pb as pb
from ._arguments import INT64, UINT32, UINT64, Data, enum_words, to_bytes, to_enum, to_int, to_str
from ._link import Connection
from ._nodes import HEALTH, SERVING

KeyClass = Literal["optimistic", "reconcile", "pessimistic", "escrow"]
_KEY_CLASSES = enum_words(pb.KeyClass)


@dataclass(frozen=True)
class Rule:
    """A class and inclusive bounds for the keys that start with a prefix."""

    prefix: bytes
    key_class: KeyClass | None = None
    min: int | None = None
    max: int | None = None


def _to_dict(message: Message) -> dict[str, Any]:
    """All its fields by name. One that is not set is `None`, and an enum is a word."""
    return {
        field.name: None
        if field.has_presence and not message.HasField(field.name)
        else _to_plain(cast(FieldDescriptor, field), getattr(message, field.name))
        for field in message.DESCRIPTOR.fields
    }


def _to_plain(field: FieldDescriptor, value: Any) -> object:  # noqa: ANN401
    if isinstance(value, Message):
        return _to_dict(value)
    if isinstance(value, int) and field.enum_type:
        return {number: word for word, number in enum_words(field.enum_type).items()}.get(value)
    if isinstance(value, int | float | str | bytes):
        return value
    if field.message_type and field.message_type.GetOptions().map_entry:
        return dict(value)
    return [_to_plain(field, item) for item in value]


class Admin:
    """If the server has tokens, all of these but `is_serving` need the role `admin`."""

    _connection: Connection

    async def _admin(self, method: str, request: Message) -> bytes:
        path = f"/sennitdb.v1.Admin/{method}"
        return await self._connection.channels.unary(path, request.SerializeToString())

    async def status(self) -> dict[str, Any]:
        """The server's settings and counters, named as in `StatusResponse` of admin.proto."""
        return _to_dict(
            pb.StatusResponse.FromString(await self._admin("Status", pb.StatusRequest()))
        )

    async def is_serving(self) -> bool:
        """Whether the server takes commits, by the standard health check. It needs no token."""
        answer = await self._connection.channels.unary(HEALTH, b"")
        return answer == SERVING

    async def set_rule(
        self,
        prefix: Data,
        *,
        key_class: KeyClass | None = None,
        min: int | None = None,
        max: int | None = None,
    ) -> None:
        """Sets the class and bounds for a prefix. It fails if a stored key breaks them."""
        rule = pb.Rule(
            prefix=to_bytes("prefix", prefix),
            key_class=None if key_class is None else to_enum("key_class", key_class, _KEY_CLASSES),
            min=None if min is None else to_int("min", min, INT64),
            max=None if max is None else to_int("max", max, INT64),
        )
        await self._admin("SetRule", pb.SetRuleRequest(rule=rule))

    async def rules(self) -> list[Rule]:
        """The rules in force, in the order of their prefixes."""
        answer = await self._admin("ListRules", pb.ListRulesRequest())
        rules = map(_to_dict, pb.ListRulesResponse.FromString(answer).rules)
        return [Rule(r["prefix"], r["key_class"], r["min"], r["max"]) for r in rules]

    async def delete_rule(self, prefix: Data) -> None:
        """Removes the rule with exactly this prefix."""
        await self._admin("DeleteRule", pb.DeleteRuleRequest(prefix=to_bytes("prefix", prefix)))

    async def configure(self, name: str, value: str) -> None:
        """Changes a setting of the protocol, such as "orpe-gamma", until the server stops."""
        request = pb.ConfigureRequest(name=to_str("name", name), value=to_str("value", value))
        await self._admin("Configure", request)

    async def hot_keys(self, limit: int = 20) -> list[dict[str, Any]]:
        """The most contended keys, the hottest first, with the fields of `HotKey`."""
        request = pb.ListHotKeysRequest(limit=to_int("limit", limit, UINT32[1:]))
        answer = pb.ListHotKeysResponse.FromString(await self._admin("ListHotKeys", request))
        return [_to_dict(key) for key in answer.keys]

    async def transactions(self, limit: int = 20) -> list[dict[str, Any]]:
        """The open transactions, the oldest first, with the fields of `OpenTransaction`."""
        request = pb.ListTransactionsRequest(limit=to_int("limit", limit, UINT32[1:]))
        answer = await self._admin("ListTransactions", request)
        return [
            _to_dict(txn) for txn in pb.ListTransactionsResponse.FromString(answer).transactions
        ]

    async def abort_transaction(self, id: int) -> None:
        """Aborts one of the `transactions`, by its id there."""
        request = pb.AbortTransactionRequest(id=to_int("id", id, UINT64))
        await self._admin("AbortTransaction", request)

    async def checkpoint(self) -> None:
        """Has the server take a checkpoint, which shortens its log and its next restart."""
        await self._admin("Checkpoint", pb.CheckpointRequest())

    async def backup(self) -> AsyncGenerator[bytes, None]:
        """The bytes of a backup file, in pieces. The file is whole if the loop ends normally."""
        request = pb.BackupRequest(with_idempotency_keys=True).SerializeToString()
        async with self._connection.channels.open("/sennitdb.v1.Admin/Backup", request) as stream:
            while (piece := await stream.read()) is not None:
                yield pb.BackupResponse.FromString(piece).data
