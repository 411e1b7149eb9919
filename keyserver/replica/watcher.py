"""A replica's snapshot of the fleet, kept up with the database: a change costs what it touches."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from time import monotonic
from typing import Any, TypeVar

from keyserver.fleet import authority, changes
from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.rows import Moment, Rows, moment, revision
from keyserver.fleet.snapshot import Fleet
from modware.errors import ModwareError
from modware.runtime import tasks
from modware.runtime.events import Events, log

T = TypeVar("T")

_POLL = 0.1  # well inside the second in which a revocation must arrive
_REST = 0.02  # between polls that connections ask for
STALE = 3.0  # then proxies are sent away, to a replica that can still see changes


class DatabaseWatcher:
    def __init__(
        self, data_dir: DataDirectory, events: Events, on_change: Callable[[set[str] | None], None]
    ) -> None:
        """`on_change` is told whose rosters may have changed. None stands for all."""
        self.data_dir, self._events, self._on_change = data_dir, events, on_change
        self.fleet, self.key = authority.present(data_dir)
        """The fleet changes in place, so no other thread may read it."""
        self.problem = "the database does not answer"
        self.failed = False
        """The last poll did."""
        self._polled = monotonic()
        self._hurry = asyncio.Event()
        self._next_poll = asyncio.Event()
        # One thread each: a write that waits for a lock must not hold up a revocation.
        self._reader = ThreadPoolExecutor(1, "database-reader")
        self._writer = ThreadPoolExecutor(1, "database-writer")
        with data_dir.store.read(), data_dir.store.read():
            pass  # a connection for each thread now, since descriptors may be short later

    @property
    def stale(self) -> bool:
        return monotonic() - self._polled > STALE

    async def write(self, operation: Callable[..., T], *arguments: Any) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(
                self._writer, operation, *arguments
            )
        finally:
            self._hurry.set()

    async def refresh(self) -> None:
        """Wait for a poll that begins after this call, so that no proxy gets an older roster."""
        polled = self._next_poll
        self._hurry.set()
        await polled.wait()

    def _poll(self, known: Moment) -> Fleet | Rows | None:
        with self.data_dir.store.read() as db:
            # After a failure it may be a restored database, whose revisions count afresh.
            if (revision(db) == known.revision and not self.failed) or (now := moment(db)) == known:
                return None
            # No command moves the revision without an entry, so then nothing is known.
            touched = changes.touched_since(db, known) if now.entry != known.entry else None
            return Fleet(db) if touched is None else Rows(db, touched)

    async def _follow(self, news: Fleet | Rows) -> None:
        wanted = news.authority[-1].public_key if news.authority else b""
        if wanted != self.key.public.der:
            _, key = await self.write(authority.present, self.data_dir, ())
            if key.public.der != wanted:
                return  # it has changed again, as the next poll will show
            self.key, short = key, key.public.fingerprint.hex()[:16]
            log.warning("the KeyServer's key has changed; make a backup", key=short)
        if isinstance(news, Fleet):
            self.fleet = news
            self._on_change(None)
        else:
            self._on_change(self.fleet.take(news))

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            polled, self._next_poll = self._next_poll, asyncio.Event()
            try:
                if news := await loop.run_in_executor(self._reader, self._poll, self.fleet.moment):
                    await self._follow(news)
                self._polled, self.failed = monotonic(), False
            except ModwareError as error:
                self.problem, self.failed = str(error), True
                self._events.note(error.code, "", str(error), level=logging.ERROR)
            polled.set()
            await asyncio.sleep(_REST)
            await tasks.wait(self._hurry, _POLL - _REST)

    def close(self) -> None:
        for threads in (self._reader, self._writer):
            threads.shutdown(wait=False, cancel_futures=True)
        self.data_dir.store.close()
