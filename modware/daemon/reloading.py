"""Reads the configuration again, on SIGHUP or for `modware reload`."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable

from modware.daemon import systemd
from modware.runtime import tasks
from modware.runtime.events import Events, log

NO_FILE = "there is no configuration file to read again"


class Reloader:
    """One reload at a time. All who ask during one share the next, which reads the file anew."""

    def __init__(self, reload: Callable[[], Awaitable[None]] | None, events: Events) -> None:
        self._reload, self._events = reload, events
        self._asked = asyncio.Event()
        self._next: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

    @property
    def has_file(self) -> bool:
        return self._reload is not None

    def ask(self) -> asyncio.Future[str | None]:
        """The future gives the reason for a refusal, or None. It is shared: do not cancel it."""
        self._asked.set()
        return self._next

    async def run(self) -> None:
        for number in itertools.count(1):
            await tasks.wait(self._asked, None)
            outcome, self._next = self._next, asyncio.get_running_loop().create_future()
            outcome.set_result(await self._apply(number))

    async def _apply(self, number: int) -> str | None:
        if self._reload is None:
            log.info(f"SIGHUP ignored: {NO_FILE}")
            return NO_FILE
        try:
            await self._reload()
        except Exception as error:  # whatever it is, the next request must still be heard
            self._events.note("reload_failed", "", f"keeping the old configuration: {error}")
            systemd.report_reload(number, error)
            return str(error) or type(error).__name__
        log.info("configuration reloaded")
        systemd.report_reload(number, None)
        return None
