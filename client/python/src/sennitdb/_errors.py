"""The errors. Each class says what to do next, and any of them ends its transaction."""

from dataclasses import dataclass, field
from typing import ClassVar

import grpc

from . import _pb as pb


@dataclass(frozen=True)
class Conflict:
    """Why a transaction was aborted."""

    rule: str
    """The rule that fired, such as "write-conflict" or "deadlock"."""
    key: bytes
    """The key that the transactions met on, or empty."""
    other_label: str
    """The label of the other transaction, or empty."""
    retry_token: bytes = field(repr=False)
    """To pass to `begin` for the next attempt. `transact` does that by itself."""


@dataclass(frozen=True)
class Refusal:
    """Why a call was refused for good."""

    reason: str
    """One of "check_failed", "below_minimum", "above_maximum", "not_a_number", "overflow",
    "read_only" and "wrong_state", or "unspecified" if this client does not know it."""
    key: bytes
    """The key whose value is at fault, or empty."""
    prefix: bytes | None
    """The prefix of the rule that would be broken."""
    bound: int | None
    """The minimum or maximum that would be passed."""
    value: int | None
    """The number that the key would have."""


class Error(Exception):
    """A call has failed. This class itself is raised for an answer that the client cannot place."""

    retryable: ClassVar[bool] = False
    """Whether the transaction changed nothing and may succeed if it is run again."""

    # It has ended a stream on which no call that is unanswered has run.
    _has_answered_all = False


class Aborted(Error):
    """The transaction lost a conflict and changed nothing."""

    retryable = True
    conflict = Conflict("", b"", "", b"")


class FailedPrecondition(Error):
    """A check has failed, a bound would break, or the data rules the call out in another way."""

    refusal = Refusal("unspecified", b"", None, None, None)


class InvalidArgument(Error, ValueError):
    """An argument is malformed or over its limit."""


class NotFound(Error):
    """The transaction has expired or ended, or an admin call names something that is not there."""


class OutOfRange(Error):
    """A watch's cursor is older than the history that the server keeps, or from other data."""


class ResourceExhausted(Error):
    """A limit was reached."""


class Unavailable(Error):
    """The server could not be reached, and the transaction changed nothing."""

    retryable = True


class OutcomeUnknown(Error):
    """A commit was sent and not confirmed. Running it again might apply it twice."""


class Unauthenticated(Error):
    """The server needs a token, or does not know this one."""


class PermissionDenied(Error):
    """The token's role or prefixes do not allow the call."""


class Closed(Error):
    """The client or the watch has been closed."""


_CLASSES: dict[int, type[Error]] = {
    code.value[0]: kind
    for code, kind in [
        (grpc.StatusCode.ABORTED, Aborted),
        (grpc.StatusCode.FAILED_PRECONDITION, FailedPrecondition),
        (grpc.StatusCode.INVALID_ARGUMENT, InvalidArgument),
        (grpc.StatusCode.NOT_FOUND, NotFound),
        (grpc.StatusCode.OUT_OF_RANGE, OutOfRange),
        (grpc.StatusCode.RESOURCE_EXHAUSTED, ResourceExhausted),
        (grpc.StatusCode.UNAVAILABLE, Unavailable),
        (grpc.StatusCode.UNAUTHENTICATED, Unauthenticated),
        (grpc.StatusCode.PERMISSION_DENIED, PermissionDenied),
    ]
}
_NOT_RUN = ("sennitdb-unanswered", "not-run")
_LOST_CODES = (grpc.StatusCode.CANCELLED, grpc.StatusCode.DEADLINE_EXCEEDED)
# gRPC reports some broken connections as UNKNOWN or INTERNAL, with these words.
_LOST_SIGNS = ("Stream removed", "RST_STREAM", "Internal error from Core")


def from_failure(failure: pb.Failure) -> Error:
    error = _CLASSES.get(failure.code, Error)(failure.message)
    if isinstance(error, Aborted):
        met = failure.conflict
        error.conflict = Conflict(met.rule, met.key, met.other_label, met.retry_token)
    elif isinstance(error, FailedPrecondition):
        refusal = failure.refusal
        reason = pb.RefusalReason.values_by_number.get(refusal.reason)
        error.refusal = Refusal(
            reason.name.removeprefix("REFUSAL_REASON_").lower() if reason else "unspecified",
            refusal.key,
            refusal.prefix if refusal.HasField("prefix") else None,
            refusal.bound if refusal.HasField("bound") else None,
            refusal.value if refusal.HasField("value") else None,
        )
    return error


def from_status(status: "grpc.Call | grpc.aio.AioRpcError") -> Error:
    """The error for the status that ended a whole gRPC call."""
    code, message = status.code(), status.details() or ""
    if code == grpc.StatusCode.UNIMPLEMENTED:
        message = message or "the server is too old to know this call"
    failure = pb.Failure(code=code.value[0], message=message)
    if failure.code not in _CLASSES and (
        code in _LOST_CODES or any(sign in message for sign in _LOST_SIGNS)
    ):
        return Unavailable(f"the connection to the server failed: {message}")
    metadata = [(name, value) for name, value in status.trailing_metadata() or ()]
    for name, value in metadata:
        if name == "grpc-status-details-bin" and isinstance(value, bytes):
            for detail in pb.RpcStatus.FromString(value).details:
                if detail.type_url.endswith("/sennitdb.v1.Conflict"):
                    failure.conflict.ParseFromString(detail.value)
                elif detail.type_url.endswith("/sennitdb.v1.Refusal"):
                    failure.refusal.ParseFromString(detail.value)
    error = from_failure(failure)
    error._has_answered_all = isinstance(error, Unauthenticated) or _NOT_RUN in metadata
    return error


def outcome_unknown(cause: Error) -> OutcomeUnknown:
    return OutcomeUnknown(f"the commit's outcome is unknown: {cause}")


def unexpected_reply() -> Error:
    return Error("the server's reply does not match the call")
