"""The search for the node of a cluster to talk to.

Any node takes any call, but the leader answers soonest. It is found by the standard health check,
so the client needs no address that it was not given.
"""

import random
import time
from enum import IntEnum

from ._errors import Error, InvalidArgument, NotFound, Unavailable
from ._runtime import Mailbox, Runtime
from ._settings import Settings

HEALTH = "/grpc.health.v1.Health/Check"
# A HealthCheckRequest for the service "leader", and a HealthCheckResponse of SERVING.
LEADER, SERVING = b"\x0a\x06leader", b"\x08\x01"

_ASKING_PAUSE = 0.05
_ASKING_SECONDS = 1.0
# How long to look for a leader while some node is missing, which may have been the last one, and
# while all are there, which is enough for a hand-over.
_ELECTION_SECONDS, _HANDOVER_SECONDS = 2.5, 0.3


class _Answer(IntEnum):
    UNHEALTHY, FOLLOWS, LEADS = range(3)


class Search:
    def __init__(self, settings: Settings, runtime: Runtime) -> None:
        self._settings, self._runtime = settings, runtime
        self._wanted = _Answer.FOLLOWS if settings.is_stale else _Answer.LEADS
        self._news: Mailbox[tuple[str, _Answer | Error]] = runtime.mailbox()
        self._answers: dict[str, _Answer] = {}
        self._failures: dict[str, Error] = {}
        self._is_over = False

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

    def _patience(self) -> float:
        nodes, answered = len(self._settings.addresses), len(self._answers)
        if answered + len(self._failures) == nodes and 2 * answered < nodes:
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

    async def _ask(self, address: str) -> _Answer:
        channel = self._runtime.channel(self._settings.at(address))
        try:
            for service, answer in [(LEADER, _Answer.LEADS), (b"", _Answer.FOLLOWS)]:
                stream = channel.open(HEALTH, service, _ASKING_SECONDS)
                status = await stream.read()
                await stream.read()
                if status == SERVING:
                    return answer
            return _Answer.UNHEALTHY
        finally:
            await channel.close()
