"""Writes to the database who is connected to this replica, their health, and their addresses."""

import asyncio
import time

from keyserver.fleet import enrollment, health, presence, upkeep
from keyserver.fleet.health import Received
from keyserver.fleet.presence import PresenceRecord
from keyserver.replica.watcher import DatabaseWatcher
from modware.errors import ModwareError
from modware.protocol import limits
from modware.protocol.control import SENDS_REPORTS, Report
from modware.protocol.rate import RateLimit
from modware.runtime import tasks
from modware.runtime.events import Events
from modware.transport.address import Address

_GATHER = 0.05  # changes within this time go into one transaction


class PresenceReporter:
    def __init__(self, watcher: DatabaseWatcher, events: Events) -> None:
        self._watcher, self._events = watcher, events
        self.replica = ""
        """This replica's id, once it listens."""
        self._moves = RateLimit(limits.ADDRESS_MOVES)
        self._records: dict[tuple[str, str], PresenceRecord] = {}
        self._addresses: dict[str, str] = {}
        self._revisions: dict[str, int] = {}
        self._reports: dict[tuple[str, str], Received | None] = {}
        self._news = asyncio.Event()

    def record(self, record: PresenceRecord) -> None:
        self._records[record.name, record.lane] = record
        self._news.set()

    def speaks(self, name: str, lane: bytes, revision: int) -> None:
        self._revisions[name] = revision
        if revision < SENDS_REPORTS:  # it may have been rolled back
            self._reports[name, lane.hex()] = None

    def reports(self, name: str, lane: bytes, report: Report) -> None:
        self._reports[name, lane.hex()] = Received(time.time(), report)
        self._news.set()

    def listens_at(self, name: str, address: Address) -> bool:
        """False means not now: each move is a line in the history and a roster for its clients."""
        fleet = self._watcher.fleet
        proxy = fleet.proxies[name]
        wanted = proxy.role == "server" and not (proxy.address or fleet.link(name).dial_out)
        if wanted and proxy.seen_address != str(address):
            if not self._moves.allow(name, time.monotonic()):
                self._events.note("too_many_moves", name, "its address keeps changing", name=name)
                return False
            self._addresses[name] = str(address)
            self._news.set()
        return True

    async def flush(self, leaving: bool = False) -> None:
        records, self._records = self._records, {}
        addresses, self._addresses = self._addresses, {}
        revisions, self._revisions = self._revisions, {}
        reports, self._reports = self._reports, {}
        store = self._watcher.data_dir.store

        def write() -> None:
            presence.report(store, self.replica, records.values(), leaving)
            if revisions:
                presence.record_revisions(store, revisions)
            if reports:
                health.record(store, reports)
            if addresses:
                with store.change(upkeep.ACTOR) as change:
                    for name, address in addresses.items():
                        enrollment.seen_at(change, name, address)

        try:
            await self._watcher.write(write)
        except BaseException:
            self._records = records | self._records
            self._addresses = addresses | self._addresses
            self._revisions = revisions | self._revisions
            self._reports = reports | self._reports
            raise

    async def run(self) -> None:
        while True:
            try:
                await self.flush()
            except ModwareError as error:
                self._events.failed(error, "", "cannot record who is online")
            await tasks.wait(self._news, presence.REPLICA_HEARTBEAT)
            await asyncio.sleep(_GATHER)
