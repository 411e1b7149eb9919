"""Keeps the keys directory in step with the rosters, off the event loop."""

import asyncio
import functools
import threading
from collections.abc import Awaitable, Callable
from typing import Protocol

from modware.errors import ModwareError
from modware.identity.directory import Identity
from modware.identity.rotation import update_key_files
from modware.protocol import limits
from modware.protocol.control import NewKey, Roster
from modware.runtime import tasks
from modware.runtime.events import Events, log
from modware.runtime.loops import restart_on_error

_STOP_WAIT = 5.0  # for the last roster to reach the disk


class WriterOwner(Protocol):
    def on_roster_stored(self) -> None: ...

    def on_keys_changed(self) -> None: ...

    def offer_key(self, offer: NewKey) -> None: ...


class DirectoryWriter:
    def __init__(self, identity: Identity, events: Events, owner: WriterOwner) -> None:
        self._identity, self._events, self._owner = identity, events, owner
        self.unsaved: Roster | None = None
        self.fresh: Roster | None = None
        """The roster of the session that is up. Only such a one may make or delete a key."""
        self._save_due, self._keys_due = asyncio.Event(), asyncio.Event()
        self._saving = threading.Lock()
        self._tasks: list[asyncio.Task[None]] = []

    def start(self) -> None:
        # Two tasks, so that a revocation is stored at once even while a slow box makes a key.
        chores = ((self._save_due, self._save_roster), (self._keys_due, self._update_keys))
        self._tasks = [
            asyncio.create_task(restart_on_error(functools.partial(self._whenever, *chore)))
            for chore in chores
        ]

    async def stop(self) -> None:
        await tasks.cancel(self._tasks)
        if self._tasks and self.unsaved:
            try:
                async with asyncio.timeout(_STOP_WAIT):
                    await self._save_roster()
            except (ModwareError, TimeoutError) as error:
                log.error(f"the last roster is not stored: {str(error) or 'the disk is stuck'}")

    def store(self, roster: Roster) -> None:
        self.unsaved = self.fresh = roster
        self._save_due.set()
        self._keys_due.set()

    async def _whenever(self, due: asyncio.Event, work: Callable[[], Awaitable[None]]) -> None:
        """Also soon after it has failed, and once at the start in case a bug ended it."""
        while True:
            retry = None
            try:
                await work()
            except ModwareError as error:
                self._events.failed(error, "", "cannot update the keys directory")
                retry = limits.RETRY_IDLE
            await tasks.wait(due, retry)

    async def _save_roster(self) -> None:
        def save() -> Roster | None:
            with self._saving:  # the thread of a cancelled task runs on, and must not come last
                if latest := self.unsaved:
                    self._identity.save_roster(latest)
                return latest

        if self.unsaved and await asyncio.to_thread(save) is self.unsaved:
            self.unsaved = None
            self._owner.on_roster_stored()

    async def _update_keys(self) -> None:
        identity, roster = self._identity, self.fresh
        if identity.keyserver.der != identity.enrollment.keyserver_key:
            await asyncio.to_thread(identity.save_keyserver)
            log.info(
                "pinned the KeyServer's new key", key=identity.keyserver.fingerprint.hex()[:16]
            )
        before = identity.ring.keys.keys()
        offer = await tasks.in_key_maker(
            update_key_files, identity, roster, in_token=identity.ring.in_token
        )
        if identity.ring.keys.keys() != before:
            self._owner.on_keys_changed()
        if offer:
            self._owner.offer_key(offer)
