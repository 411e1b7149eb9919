"""A proxy's session with the KeyServer: rosters come in, and confirmations go out."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from time import monotonic
from typing import Any, Protocol

from modware.errors import LinkError, ModwareError
from modware.identity.dialer import KeyServerDialer
from modware.identity.directory import Identity
from modware.identity.reports import HealthReporter
from modware.identity.roster import RosterInForce, describe_ending
from modware.identity.rotation import describe_stuck
from modware.identity.tickets import TicketRequests
from modware.identity.writer import DirectoryWriter
from modware.protocol import limits, rosters
from modware.protocol.control import (
    REVISION,
    Applied,
    AskTime,
    Control,
    NewKey,
    ProxyInfo,
    Roster,
    RosterChange,
    RosterHeld,
    TicketReply,
    TicketRequest,
    TimeLeft,
)
from modware.protocol.crypto import PrivateKey, sha256
from modware.protocol.expiry import expiries_of
from modware.protocol.rate import Backoff
from modware.protocol.session import TO_KEYSERVER
from modware.protocol.times import with_advice
from modware.runtime import tasks
from modware.runtime.events import Events, log
from modware.runtime.loops import restart_on_error
from modware.transport import handshakes
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.handler import Handler

KEYSERVER = "keyserver"  # its name in counters and in the list of links


class Proxy(Protocol):
    def on_roster(self) -> None:
        """The roster in force, or the set of our own keys, has changed."""

    def keys_in_use(self) -> Iterable[bytes]:
        """Fingerprints, ours and our peers', that we would miss if they were retired now."""


class KeyServerLink(Handler):
    def __init__(self, identity: Identity, proxy: Proxy, events: Events) -> None:
        self.identity, self._proxy, self._events = identity, proxy, events
        self.in_force = RosterInForce(identity, events)
        self.lane = b""
        """Empty for a probe, which stores nothing and which the KeyServer does not record."""
        self.port = 0
        self.failure: ModwareError | None = None
        self.synced = asyncio.Event()
        """Set while a session is up and has delivered its roster."""
        self.info = ProxyInfo()
        self.dialer = KeyServerDialer(identity, events.links[KEYSERVER])
        self._warned: list[str] = []
        self._connection: Connection | None = None
        self._offered = False
        self._own_key = b""
        self._heard: float | None = None
        self._rosters = 0  # how many this session has brought
        self._received: tuple[Roster, bytes, int] | None = None  # with its digest and count
        self._time_asked_at: deque[float] = deque()  # for each answer that is still to come
        self._reconfigured = asyncio.Event()
        self._reported: Applied | None = None
        self._writer = DirectoryWriter(identity, events, self)
        self._tickets = TicketRequests()
        self._status: Callable[[], dict[str, Any]] | None = None
        self._health: HealthReporter | None = None
        self._tasks: list[asyncio.Task[None]] = []

    def configure(self, max_offline: float | None, addresses: Sequence[Address]) -> None:
        if self._tasks and addresses != self.dialer.configured:
            self._reconfigured.set()
            if self._connection:  # with a long heartbeat, it may be dead without our knowing
                self._connection.close(LinkError("reconfigured", "its addresses have changed"))
        self.in_force.max_offline, self.dialer.configured = max_offline, addresses

    def start(self, lane: bytes, status: Callable[[], dict[str, Any]] | None = None) -> None:
        """`status` is the service's, of which the KeyServer gets reports."""
        self.lane, self._status = lane, status
        self.enforce()
        self._writer.start()
        self._tasks = [
            asyncio.create_task(restart_on_error(work)) for work in (self._run, self._watch)
        ]

    async def stop(self) -> None:
        await tasks.cancel(self._tasks)
        if self._connection:
            self._connection.close()
        await self.dialer.stop()
        await self._writer.stop()

    def warnings(self) -> list[str]:
        waiting = self.info.rotation_waits_for
        stuck = [describe_stuck(self.identity.name, waiting)] if waiting else []
        return stuck + self.in_force.warnings()

    def status(self) -> dict[str, Any]:
        connection, heard = self._connection, self._last_heard()
        return {
            "up": self.synced.is_set(),
            "address": str(connection.remote) if connection else None,
            "last_contact_age": None if heard is None else monotonic() - heard,
            "round_trip": connection.session.round_trip if connection else None,
            "error": str(self.failure) if self.failure else None,
        }

    def _last_heard(self) -> float | None:
        live = self._connection if self.synced.is_set() else None
        return live.session.fresh if live else self._heard

    def enforce(self) -> None:
        if self.in_force.update(self._last_heard(), connected=self.synced.is_set()):
            self._proxy.on_roster()

    def obstacle(self) -> ModwareError | None:
        """Why this proxy can talk to nobody, if that is so."""
        return self.in_force.obstacle(self.failure)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(0.2)
            self.enforce()
            self._report()
            if (warnings := self.in_force.warnings()) != self._warned:
                self._warned = warnings
                for warning in warnings:
                    log.warning(warning)

    # The session

    async def connect(self) -> Connection:
        connection, agreed = await self.dialer.connect(self.lane)
        self.identity.keyserver = agreed.peer
        self._connection, self._own_key = connection, agreed.own.public.fingerprint
        self._offered, self._rosters = False, 0
        connection.start(agreed.session, self)
        self._health = self._status and HealthReporter(connection, self._status, self._events)
        if agreed.hello.holds_roster:
            connection.send_control(rosters.held(self.identity.roster or Roster()))
        return connection

    async def _run(self) -> None:
        backoff = Backoff()
        while True:
            if await self.dialer.has_work():
                try:
                    self.failure = await self._hold(await self.connect(), backoff)
                except ModwareError as error:
                    self.failure = error
                failure = with_advice(self.failure, self.identity.name, self.identity.times)
                self._events.failed(failure, KEYSERVER, "no session with the KeyServer")
            backoff.longest = self.identity.times.longest_retry
            backoff.failed(monotonic())
            await tasks.wait(self._reconfigured, backoff.due() - monotonic())

    async def _hold(self, connection: Connection, backoff: Backoff) -> ModwareError:
        self._events.note(
            "keyserver_connected", "", "connected to the KeyServer",
            level=logging.INFO, address=connection.remote,
        )  # fmt: skip
        error = await connection.wait_closed()
        roster = self.identity.roster
        if roster is not None and not roster.own:
            self.dialer.turned_away()
            return self.obstacle() or error
        if monotonic() - connection.session.started > limits.RETRY_IDLE:
            backoff.succeeded()
            self.dialer.welcomed()
        elif self._offered and roster and roster.rotate:  # the KeyServer could not store our key
            self.dialer.turned_away()
        return error

    def on_control(self, message: Control, body: bytes) -> None:
        self._rosters += isinstance(message, Roster | RosterChange)
        if isinstance(message, Roster):
            self._take(message, sha256(body))
        elif isinstance(message, RosterChange):
            if roster := rosters.apply(self.identity.roster or Roster(), message):
                self._take(roster, message.digest)
            elif self._connection:
                # The roster that we hold is out of date now, so it must not count as fresh.
                self._heard = self._last_heard()
                self.synced.clear()
                self._connection.send_control(RosterHeld())
        elif isinstance(message, ProxyInfo):
            self.info = message
            self._proxy.on_roster()
        elif isinstance(message, TicketReply):
            self._tickets.answer(message)
        elif isinstance(message, TimeLeft) and self._time_asked_at:
            self.in_force.learn_time(message, self._time_asked_at.popleft())
            self.enforce()
            self._report()

    def _take(self, sent: Roster, digest: bytes) -> None:
        before, roster = self.identity.roster, self.identity.adopt(sent)
        if roster != before and roster.own:
            log.info("roster applied", peers=len(roster.clients) + len(roster.servers))
        elif roster != before:
            log.error(f"this key {describe_ending(roster)}")
        self._received = (roster, digest, self._rosters)
        self.failure = None
        self.synced.set()
        self.enforce()
        self._writer.store(roster)
        if self._connection:
            self._connection.set_times(self.identity.times)
            if expiries_of(roster):
                self._time_asked_at.append(monotonic())
                self._connection.send_control(AskTime())

    def on_tick(self, now: float) -> None:
        connection, keys = self._connection, self.in_force.own_keys()
        if connection:
            connection.session.keepalive.at_least_every = self.in_force.refresh_interval()
        if self._health and self._received:
            self._health.tick(now)
        if connection and keys and self._received and not connection.busy:
            rotated = keys[0].public.fingerprint != self._own_key
            if rotated or connection.session.wants_rekey(now):
                connection.spawn(self._rekey(connection, keys[0]))

    async def _rekey(self, connection: Connection, key: PrivateKey) -> None:
        identity = self.identity
        await handshakes.initiate(
            connection, TO_KEYSERVER, identity.name, key, identity.keyserver, lane=self.lane
        )
        self._own_key = key.public.fingerprint

    def on_closed(self, error: ModwareError) -> None:
        self._heard = self._last_heard()
        self._connection = self._received = self._reported = self._writer.fresh = None
        self.info = ProxyInfo(self.info.address)
        self._time_asked_at.clear()
        self.synced.clear()
        self._tickets.fail_all(error)

    def require_session(self) -> Connection:
        if not self._connection or not self.synced.is_set():
            why = f" ({self.failure})" if self.failure else ""
            raise LinkError("no_keyserver", f"a first contact needs the KeyServer{why}")
        return self._connection

    async def ticket(
        self, server: str, fingerprint: bytes, ip: str, mac: str
    ) -> tuple[TicketRequest, TicketReply]:
        """What we asked, and the reply, whose ticket is yet to be checked."""
        known = next((key for name, key in self.identity.verified if name == server), b"")
        asked = TicketRequest(self._tickets.next_id(), server, fingerprint, ip, mac, known)
        return asked, await self._tickets.ask(self.require_session(), asked)

    # What follows a roster: a new key, and the confirmation

    def on_keys_changed(self) -> None:
        self._proxy.on_roster()

    def offer_key(self, offer: NewKey) -> None:
        if self._connection:
            self._offered = True
            self._connection.send_control(offer)

    def on_roster_stored(self) -> None:
        self._report()

    def _report(self) -> None:
        if not (self._connection and self._received) or self._writer.unsaved or self._time_asked_at:
            return
        roster, digest, count = self._received
        outgoing = {f for server in roster.servers.values() for f in server.fingerprints[1:]}
        outgoing.update(
            sha256(key) for client in roster.clients.values() for key in client.keys[1:]
        )
        outgoing.update(roster.own[1:])
        needs = outgoing and outgoing & {self._own_key, *self._proxy.keys_in_use()}
        applied = Applied(
            digest, tuple(sorted(needs))[: limits.MAX_NEEDS], self.port, REVISION, count
        )
        if applied != self._reported:
            self._reported = applied
            self._connection.send_control(applied)
