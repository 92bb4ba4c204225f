"""Keeping the route of a stream fresh.

The map is asked for now and then while the stream is in use, and at once after an abort which
suggests that it has changed. If the stream makes a detour, because no node of its own shard
answered, one is looked for too.
"""

import time
from collections.abc import Callable
from contextlib import suppress

from ._channels import Channels
from ._errors import Error
from ._nodes import Search

_PERIOD_SECONDS = 1.0
# However many transactions a move aborts, the map is asked for only this often.
_LEAST_PAUSE_SECONDS = 0.02
_DOUBTING_RULES = ("range-moved", "shard-lost")


class Lookout:
    def __init__(self, channels: Channels, shard: int, on_outdated: Callable[[], None]) -> None:
        """For a stream that is meant for `shard`."""
        self._channels, self._shard, self._on_outdated = channels, shard, on_outdated
        self._last_look, self._is_looking = time.monotonic(), False
        self._home: int | None = None
        self._asking = channels.runtime.lock()

    async def home(self) -> int:
        """The shard that runs the stream's transactions."""
        if self._home is None:
            async with self._asking:
                if self._home is None:
                    try:
                        self._home = await self._channels.home(self._shard)
                    except Error:
                        self._home = self._shard
        return self._home

    def note(self, rule: str = "") -> None:
        """The stream's reader calls it for each frame, and with the rule of each abort."""
        pause = _LEAST_PAUSE_SECONDS if rule in _DOUBTING_RULES else _PERIOD_SECONDS
        is_due = not self._is_looking and time.monotonic() - self._last_look >= pause
        if is_due and self._channels.has_choice:
            self._is_looking = True
            self._channels.runtime.spawn(self._look())

    async def _look(self) -> None:
        channels, shard = self._channels, self._shard
        try:
            with suppress(Error):
                is_detour = await self.home() != shard
                await channels.refresh_map(shard)
                search = Search(channels.settings, channels.runtime, channels.map, shard)
                if is_detour and await search.reaches_shard():
                    await channels.retire(shard)
                    self._on_outdated()
        finally:
            self._last_look, self._is_looking = time.monotonic(), False
