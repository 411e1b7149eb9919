"""Counts a server's requests, and saves the counts behind the request path."""

import asyncio
import contextlib
import os
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from modware.errors import ModwareError, SetupError
from modware.learning import stored
from modware.learning.stored import Learnt, Use
from modware.protocol import limits
from modware.runtime import files, tasks
from modware.runtime.events import Events

_GATHER = 0.5  # new requests within this time are saved together
_SAVE_COUNTS = 10.0


def _now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


class Learner:
    def __init__(self, keys: Path, events: Events) -> None:
        self._keys, self._events = keys, events
        self.is_on = False
        self._since = _now()
        self._counts: dict[Use, int] = {}
        self._per_client: Counter[str] = Counter()
        self._missed: Counter[str] = Counter()
        self._unsaved, self._news = False, asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    async def switch(self, on: bool) -> None:
        """Switching on goes on from what is on disk, so deleting that file starts afresh."""
        if on and not self.is_on:
            learnt = await asyncio.to_thread(self._load)
            self._since, self._counts = learnt.since, dict(learnt.counts)
            self._per_client = Counter(use.client for use in self._counts)
            self._missed, self.is_on = Counter(learnt.missed), True
            self._task = asyncio.create_task(self._run())
        elif self._task and not on:
            task, self._task, self.is_on = self._task, None, False
            self._news.set()
            await asyncio.wait([task], timeout=limits.AUDIT_STALL)

    def _load(self) -> Learnt:
        path = stored.path_in(self._keys)
        try:
            if os.path.exists(path):
                return stored.load(self._keys)
        except SetupError as error:
            aside = path.with_name(f"learnt-unreadable-{int(time.time())}.json")
            self._events.failed(
                error, "", f"learning starts afresh, and keeps the old as {aside.name}"
            )
            with contextlib.suppress(OSError):  # then saving fails too, and says so
                path.rename(aside)
        return Learnt(files.FORMAT, _now(), _now(), [], {})

    def count(self, use: Use) -> None:
        self._unsaved = True
        if use in self._counts:
            self._counts[use] += 1
        elif self._per_client[use.client] < limits.MAX_LEARNT and (
            len(self._counts) < limits.MAX_LEARNT_IN_ALL
        ):
            self._counts[use] = 1
            self._per_client[use.client] += 1
            self._news.set()
        else:
            if use.client not in self._missed:
                self._events.note("learning_full", use.client, stored.describe_full(use.client, 1))
                self._news.set()
            self._missed[use.client] += 1

    def warnings(self) -> list[str]:
        """Without the count, which would make each report to the KeyServer differ."""
        missed = sorted(self._missed) if self.is_on else ()
        return [f"learning is full for {client}; see `modware learn`" for client in missed]

    async def _run(self) -> None:
        while self.is_on:
            await tasks.wait(self._news, _SAVE_COUNTS)
            if self.is_on:
                await asyncio.sleep(_GATHER)
            await self._save()
        await self._save()  # what came during the last one

    async def _save(self) -> None:
        if not self._unsaved:
            return
        self._unsaved = False
        counts, missed = list(self._counts.items()), dict(self._missed)
        content = msgspec.json.encode(Learnt(files.FORMAT, self._since, _now(), counts, missed))
        try:
            await asyncio.to_thread(files.replace, stored.path_in(self._keys), content)
        except ModwareError as error:
            self._unsaved = True
            self._events.failed(error, "", "cannot save what was learnt")
