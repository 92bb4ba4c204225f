"""The search for the node of a cluster to talk to.

Any node takes any call, but the leader of the shard that has the keys answers soonest. It is found
by asking each node where it stands, so the client needs no address that it was not given. Every
answer also carries the map.
"""

import random
import time
from contextlib import suppress
from enum import IntEnum

from . import _pb as pb
from ._errors import Error, InvalidArgument, NotFound, Unavailable
from ._map import GET_MAP, Map
from ._runtime import Channel, Mailbox, Runtime
from ._settings import Settings

HEALTH = "/grpc.health.v1.Health/Check"
# A HealthCheckRequest for the service "leader", and a HealthCheckResponse of SERVING.
LEADER, SERVING = b"\x0a\x06leader", b"\x08\x01"

_ASKING_PAUSE = 0.05
ASKING_SECONDS = 1.0
# How long to look for a leader while some node is missing, which may have been the last one, and
# while all are there, which is enough for a hand-over.
_ELECTION_SECONDS, _HANDOVER_SECONDS = 2.5, 0.3


class _Answer(IntEnum):
    UNHEALTHY, FOLLOWS_ELSEWHERE, LEADS_ELSEWHERE, FOLLOWS, LEADS = range(5)


class Search:
    def __init__(self, settings: Settings, runtime: Runtime, known: Map, shard: int) -> None:
        self._settings, self._runtime, self._map, self._shard = settings, runtime, known, shard
        self._wanted = _Answer.FOLLOWS if settings.is_stale else _Answer.LEADS
        self._news: Mailbox[tuple[str, _Answer | Error]] = runtime.mailbox()
        self._answers: dict[str, _Answer] = {}
        self._failures: dict[str, Error] = {}
        self._is_over = False
        self._ended: Mailbox[bool] = runtime.mailbox()

    async def run(self) -> str:
        """The first node to give the wanted answer.

        If none does soon, the best of the others can pass calls on, or say what is wrong.
        """
        began = time.monotonic()
        try:
            for address in self._settings.addresses:
                self._runtime.spawn(self._keep_asking(address))
            while (left := began + self._patience() - time.monotonic()) > 0:
                if (news := await self._news.take(left)) is None:
                    break
                address, answer = news
                self._answers.pop(address, None)
                self._failures.pop(address, None)
                if isinstance(answer, NotFound):
                    # Nobody closes a client that could not be made, so leave nothing running.
                    self._is_over = True
                    for _ in self._settings.addresses:
                        await self._ended.take(_ELECTION_SECONDS)
                    why = "is no node of a cluster, so give its address alone"
                    raise InvalidArgument(f"the server at {address} {why}")
                if isinstance(answer, Error):
                    self._failures[address] = answer
                elif answer == self._wanted:
                    return address
                else:
                    self._answers[address] = answer
        finally:
            self._is_over = True
        if not self._answers:
            cause = next((f": {failure}" for failure in self._failures.values()), "")
            raise Unavailable(f"no node of the cluster answers{cause}")
        best = max(self._answers.values())
        return random.choice([node for node, answer in self._answers.items() if answer == best])

    async def reaches_shard(self) -> bool:
        """Whether some node of the shard can take calls."""
        for address in self._own_nodes():
            with suppress(Error):
                if await self._ask(address) >= _Answer.FOLLOWS:
                    return True
        return False

    def _own_nodes(self) -> list[str]:
        return [it for it in self._settings.addresses if self._map.may_be_of(it, self._shard)]

    def _patience(self) -> float:
        """The nodes of other shards are waited for only until one can stand in."""
        own, everyone = self._own_nodes(), len(self._settings.addresses)
        has_stand_in = any(answer > _Answer.UNHEALTHY for answer in self._answers.values())
        has_heard_all = len(self._answers) + len(self._failures) == everyone
        if len(own) < everyone and not (has_stand_in or has_heard_all):
            return _ELECTION_SECONDS
        nodes, answered = len(own), sum(node in self._answers for node in own)
        failed = sum(node in self._failures for node in own)
        if not own or (answered + failed == nodes and failed > answered):
            return 0
        if answered == nodes or (answered and self._settings.is_stale):
            return _HANDOVER_SECONDS
        return _ELECTION_SECONDS

    async def _keep_asking(self, address: str) -> None:
        while not self._is_over:
            try:
                self._news.put((address, await self._ask(address)))
            except Error as failure:
                self._news.put((address, failure))
            await self._runtime.sleep(_ASKING_PAUSE)
        self._ended.put(True)

    async def _ask(self, address: str) -> _Answer:
        channel = self._runtime.channel(self._settings.at(address))
        try:
            leads = await self._leads(address, channel)
            if not (leads or await _call(channel, HEALTH, b"") == SERVING):
                return _Answer.UNHEALTHY
            if self._map.may_be_of(address, self._shard):
                return _Answer.LEADS if leads else _Answer.FOLLOWS
            return _Answer.LEADS_ELSEWHERE if leads else _Answer.FOLLOWS_ELSEWHERE
        except Unavailable:
            # One that has gone may come back upgraded.
            self._map.old.discard(address)
            raise
        finally:
            await channel.close()

    async def _leads(self, address: str, channel: Channel) -> bool:
        """Whether the node leads its shard. The health check tells that too, and needs no token."""
        if address not in self._map.old:
            try:
                heard = pb.GetMapResponse.FromString(await _call(channel, GET_MAP, b""))
                self._map.learn(address, heard)
                return heard.leads
            except Unavailable:
                raise
            except Error as refusal:
                self._map.note_refusal(address, refusal)
        return await _call(channel, HEALTH, LEADER) == SERVING


async def _call(channel: Channel, method: str, request: bytes) -> bytes:
    stream = channel.open(method, request, ASKING_SECONDS)
    response = await stream.read()
    await stream.read()
    return response or b""
