"""The settings of a connection: where the server is, and how to prove who is calling."""

import os
import re
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import grpc

from ._arguments import UINT64, Duration, to_int, to_ms, to_str, wrong_type
from ._errors import InvalidArgument

Pem = bytes | str | os.PathLike[str]
"""PEM text, or the path of a file that holds it."""

# A server that has vanished without closing the connection is noticed after twice this.
_KEEPALIVE_MS = 10_000
# The same where another node may be ready to take its place.
_NODE_KEEPALIVE_MS = 1500
_ADDRESS = re.compile(r"(?:\[[0-9A-Fa-f:.]+\]|[\w.-]+):([0-9]{1,5})")
_OPTIONS: dict[str, int | str] = {
    "grpc.max_receive_message_length": -1,
    "grpc.http2.max_pings_without_data": 0,
    # Only this client knows which calls are safe to send twice.
    "grpc.enable_retries": 0,
    # A new channel connects at once, whatever another has learned about the address.
    "grpc.use_local_subchannel_pool": 1,
    "grpc.enable_http_proxy": 0,
    "grpc.service_config_disable_resolution": 1,
}


@dataclass(frozen=True, repr=False)
class Settings:
    addresses: tuple[str, ...]
    is_stale: bool
    connect_seconds: float
    request_bytes: int
    metadata: tuple[tuple[str, str], ...]
    credentials: grpc.ChannelCredentials | None
    has_identity: bool
    options: list[tuple[str, int | str]] = field(default_factory=list)

    @property
    def address(self) -> str:
        return ",".join(self.addresses)

    def at(self, address: str) -> "Settings":
        """The settings for a channel to one of the addresses."""
        return replace(self, addresses=(address,))

    @property
    def target(self) -> str:
        return f"dns:///{self.address}"

    def advice(self, cause: str) -> str:
        """What to try after a failure to connect. gRPC tells the causes apart only in words."""
        if self.credentials is not None:
            if "WRONG_VERSION_NUMBER" in cause:
                return "; the server does not seem to serve TLS"
            if "CERTIFICATE_VERIFY_FAILED" in cause:
                return "; give the authority that signed the server's certificate as tls_ca"
            if re.search("peer certificate|Hostname Verification", cause):
                return "; connect by a name in the server's certificate, or give one as tls_name"
        if re.search("refused|resol|timed out|Deadline|unreachable|No route", cause, re.I):
            return ""
        if self.credentials is None:
            return "; if it serves TLS, pass tls=True or tls_ca"
        if self.has_identity:
            return "; check that it serves TLS, and that its client authority has signed tls_cert"
        return "; check that it serves TLS, and pass tls_cert and tls_key if it asks for them"


def make_settings(
    address: str | Sequence[str],
    token: str | None,
    tls: bool,
    tls_ca: Pem | None,
    tls_cert: Pem | None,
    tls_key: Pem | None,
    tls_name: str | None,
    connect_timeout: Duration,
    max_request_size: int,
    stale: bool,
) -> Settings:
    addresses = _addresses(address)
    connect_ms = to_ms("connect_timeout", connect_timeout)
    if not 0 < connect_ms < 1 << 31:
        raise InvalidArgument("connect_timeout must be less than 24 days")
    for name, flag in [("tls", tls), ("stale", stale)]:
        if not isinstance(flag, bool):
            raise wrong_type(name, "a bool", flag)
    # Despite its name, this is gRPC's time limit for an attempt to connect.
    options = _OPTIONS | {"grpc.min_reconnect_backoff_ms": max(connect_ms, 100)}
    for option in ["keepalive_time_ms", "keepalive_timeout_ms", "http2.ping_timeout_ms"]:
        options[f"grpc.{option}"] = _NODE_KEEPALIVE_MS if len(addresses) > 1 else _KEEPALIVE_MS
    metadata = [] if token is None else [("authorization", _bearer(token))]
    if stale:
        metadata.append(("sennitdb-stale", "true"))
    if tls_name is not None:
        options["grpc.ssl_target_name_override"] = to_str("tls_name", tls_name)
    tls = tls or any(given is not None for given in (tls_ca, tls_cert, tls_key, tls_name))
    return Settings(
        addresses=addresses,
        is_stale=stale,
        connect_seconds=connect_ms / 1000,
        request_bytes=to_int("max_request_size", max_request_size, UINT64[64:]),
        metadata=tuple(metadata),
        credentials=_credentials(tls_ca, tls_cert, tls_key) if tls else None,
        has_identity=tls_cert is not None,
        options=list(options.items()),
    )


def _addresses(given: str | Sequence[str]) -> tuple[str, ...]:
    if not isinstance(given, str | list | tuple):
        raise wrong_type("address", "a str or a list of them", given)
    listed = given.split(",") if isinstance(given, str) else given
    addresses = tuple(dict.fromkeys(to_str("address", each).strip() for each in listed))
    for address in addresses or ("",):
        parts = _ADDRESS.fullmatch(address)
        if not parts or int(parts[1]) > 0xFFFF:
            raise InvalidArgument(f"the address {address!r} is not HOST:PORT")
    return addresses


def _bearer(token: str) -> str:
    token = to_str("token", token).strip()
    if not (token.isascii() and token.isprintable()):
        raise InvalidArgument("a token is printable ASCII on one line")
    return f"Bearer {token}"


def _credentials(ca: Pem | None, cert: Pem | None, key: Pem | None) -> grpc.ChannelCredentials:
    if (cert is None) != (key is None):
        raise InvalidArgument("tls_cert and tls_key must be given together")
    # Where the system has no file of authorities, gRPC uses the list that it ships with.
    ca = ssl.get_default_verify_paths().cafile if ca is None else ca
    private_key = _pem("tls_key", key, b"PRIVATE KEY")
    if private_key and re.search(b"BEGIN ENCRYPTED|,ENCRYPTED", private_key):
        raise InvalidArgument("tls_key must have no passphrase; `openssl pkey` removes one")
    return grpc.ssl_channel_credentials(
        _pem("tls_ca", ca, b"CERTIFICATE"), private_key, _pem("tls_cert", cert, b"CERTIFICATE")
    )


def _pem(name: str, source: Pem | None, kind: bytes) -> bytes | None:
    if source is None:
        return None
    if isinstance(source, bytes):
        text = source
    elif isinstance(source, str) and "-----BEGIN" in source:
        text = source.encode()
    elif isinstance(source, str | os.PathLike):
        text = Path(source).read_bytes()
    else:
        raise wrong_type(name, "a path or PEM text", source)
    if kind + b"-----" not in text:
        raise InvalidArgument(f"{name} holds no {kind.decode().lower()} in PEM form")
    return text
