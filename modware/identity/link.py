"""A proxy's session with the KeyServer, and the roster that is in force."""

import asyncio
import functools
import itertools
import logging
import threading
from collections.abc import Awaitable, Callable, Iterable
from time import monotonic
from typing import Any, Protocol

from modware.errors import LinkError, ModwareError, Refused
from modware.identity.dialer import KeyServerDialer
from modware.identity.directory import Identity
from modware.identity.rotation import describe_stuck, tend_keys
from modware.protocol import limits
from modware.protocol.control import Applied, Control, ProxyInfo, Roster, TicketReply, TicketRequest
from modware.protocol.crypto import PrivateKey, sha256
from modware.protocol.rate import Backoff
from modware.protocol.session import TO_KEYSERVER
from modware.runtime import tasks
from modware.runtime.events import Events, log
from modware.runtime.loops import for_ever
from modware.transport import handshakes
from modware.transport.connection import Connection, Handler

_NOBODY = Roster()
_ENDINGS = {
    "revoked": "is revoked; enroll again",
    "retired": "is retired, as in an old copy of a keys directory; enroll again with --replace",
    "unknown": "is unknown to the KeyServer, as after a restore; enroll again with --replace",
}
_STOP_WAIT = 5.0  # for the last roster to reach the disk


class Proxy(Protocol):
    def on_roster(self) -> None:
        """The roster in force, or the set of our own keys, has changed."""

    def keys_in_use(self) -> Iterable[bytes]:
        """Fingerprints, ours and our peers', that we would miss if they were retired now."""


class KeyServerLink(Handler):
    def __init__(
        self, identity: Identity, proxy: Proxy, events: Events, max_offline: float | None = None
    ) -> None:
        self.identity, self._proxy, self._events = identity, proxy, events
        self.max_offline = max_offline
        self.lane = b""
        """Empty for a probe, which stores nothing and which the KeyServer does not record."""
        self.port = 0
        self.failure: ModwareError | None = None
        self.synced = asyncio.Event()
        """Set while a session is up and has delivered its roster."""
        self.roster = _NOBODY
        """The roster in force: empty before the first, and when `max_offline` has run out."""
        self.info = ProxyInfo()
        self._dialer = KeyServerDialer(identity)
        self._connection: Connection | None = None
        self._offered = False
        self._own_key = b""
        self._heard: float | None = None
        self._received: tuple[Roster, bytes] | None = None  # on this session, with its digest
        self._unsaved: tuple[Roster, bytes] | None = None  # it outlasts its session
        self._reported: Applied | None = None
        self._save_due, self._chores_due = asyncio.Event(), asyncio.Event()
        self._saving = threading.Lock()
        self._tickets: dict[int, asyncio.Future[TicketReply | ModwareError]] = {}
        self._ticket_ids = itertools.count()
        self._tasks: list[asyncio.Task[None]] = []

    def start(self, lane: bytes) -> None:
        self.lane = lane
        self.enforce()
        # Apart, so that a revocation is not stored only after a slow box has made a key.
        saving = functools.partial(self._whenever, self._save_due, self._save_roster)
        chores = functools.partial(self._whenever, self._chores_due, self._tend_keys)
        self._tasks = [
            asyncio.create_task(for_ever(work)) for work in (self._run, saving, chores, self._watch)
        ]

    async def stop(self) -> None:
        await tasks.cancel(self._tasks)
        if self._connection:
            self._connection.close()
        if self._tasks and self._unsaved:
            try:
                async with asyncio.timeout(_STOP_WAIT):
                    await self._save_roster()
            except (ModwareError, TimeoutError) as error:
                log.error(f"the last roster is not stored: {str(error) or 'the disk is stuck'}")

    def own_keys(self) -> list[PrivateKey]:
        """Those that the roster in force vouches for, newest first."""
        held = self.identity.ring.keys
        return [held[fingerprint] for fingerprint in self.roster.own if fingerprint in held]

    def obstacle(self) -> ModwareError | None:
        """Why this proxy can talk to nobody, if that is so."""
        latest = self.identity.roster
        if latest is None:
            why = f" ({self.failure})" if self.failure else ""
            return LinkError("no_roster", f"the KeyServer has never been reached{why}")
        if not latest.own:
            code = latest.ended if latest.ended in _ENDINGS else "revoked"
            return LinkError(code, f"this key of {self.identity.name} {_ENDINGS[code]}")
        if self.roster is _NOBODY:
            return LinkError("max_offline", "the KeyServer is away and max_offline has run out")
        return None

    def warnings(self) -> list[str]:
        waiting = self.info.rotation_waits_for
        return [describe_stuck(self.identity.name, waiting)] if waiting else []

    def status(self) -> dict[str, Any]:
        connection, heard = self._connection, self._last_heard()
        return {
            "up": self.synced.is_set(),
            "address": str(connection.remote) if connection else None,
            "last_contact_age": None if heard is None else monotonic() - heard,
            "error": str(self.failure) if self.failure else None,
        }

    # The roster in force

    def _last_heard(self) -> float | None:
        live = self._connection if self.synced.is_set() else None
        return live.session.fresh if live else self._heard

    def enforce(self) -> None:
        """Put the latest roster in force, unless `max_offline` forbids it."""
        roster = self.identity.roster or _NOBODY
        if self.max_offline is not None:
            # After a restart we cannot know how long we were away, so that counts as too long.
            heard, limit = self._last_heard(), self.max_offline
            if self.synced.is_set():
                limit = max(limit, 2 * limits.KEYSERVER_HEARTBEAT)
            if heard is None or monotonic() - heard > limit:
                if self.roster is not _NOBODY:
                    self._events.note("max_offline", "", "max_offline has run out: refusing all")
                roster = _NOBODY
        if roster is not self.roster:
            self.roster = roster
            self._proxy.on_roster()

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(0.2)
            self.enforce()
            self._report()

    # The session

    async def connect(self) -> Connection:
        connection, agreed = await self._dialer.connect(self.lane)
        self.identity.keyserver = agreed.peer
        self._connection, self._own_key = connection, agreed.own.public.fingerprint
        self._offered = False
        connection.start(agreed.session, self)
        return connection

    async def _run(self) -> None:
        backoff = Backoff()
        while True:
            if await self._dialer.has_work():
                try:
                    self.failure = await self._hold(await self.connect(), backoff)
                except ModwareError as error:
                    self.failure = error
                self._events.failed(self.failure, "keyserver", "no session with the KeyServer")
            backoff.failed(monotonic())
            await asyncio.sleep(backoff.due() - monotonic())

    async def _hold(self, connection: Connection, backoff: Backoff) -> ModwareError:
        self._events.note(
            "keyserver_connected", "", "connected to the KeyServer",
            level=logging.INFO, address=connection.remote,
        )  # fmt: skip
        error = await connection.wait_closed()
        roster = self.identity.roster
        if roster is not None and not roster.own:
            self._dialer.turned_away()
            return self.obstacle() or error
        if monotonic() - connection.session.started > limits.RETRY_IDLE:
            backoff.succeeded()
            self._dialer.welcomed()
        elif self._offered and roster and roster.rotate:  # it closes when it cannot take the key
            self._dialer.turned_away()
        return error

    def on_control(self, message: Control, body: bytes) -> None:
        if isinstance(message, Roster):
            before, roster = self.identity.roster, self.identity.adopt(message)
            if roster != before and roster.own:
                log.info("roster applied", peers=len(roster.clients) + len(roster.servers))
            elif roster != before:
                log.error(f"this key {_ENDINGS.get(roster.ended, _ENDINGS['revoked'])}")
            self._received = self._unsaved = (roster, sha256(body))
            self.failure = None
            self.synced.set()
            self.enforce()
            self._save_due.set()
            self._chores_due.set()
        elif isinstance(message, ProxyInfo):
            self.info = message
            self._proxy.on_roster()
        elif isinstance(message, TicketReply):
            waiter = self._tickets.get(message.id)
            if waiter and not waiter.done():
                waiter.set_result(message)

    def on_tick(self, now: float) -> None:
        connection, keys = self._connection, self.own_keys()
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
        self._connection = self._received = self._reported = None
        self.info = ProxyInfo(self.info.address)
        self.synced.clear()
        for waiter in self._tickets.values():
            if not waiter.done():
                waiter.set_result(error)

    def require_session(self) -> Connection:
        if not self._connection or not self.synced.is_set():
            why = f" ({self.failure})" if self.failure else ""
            raise LinkError("no_keyserver", f"a first contact needs the KeyServer{why}")
        return self._connection

    async def ticket(
        self, server: str, fingerprint: bytes, ip: str, mac: str
    ) -> tuple[TicketRequest, TicketReply]:
        """What we asked, and the reply, whose ticket is yet to be checked."""
        connection, number = self.require_session(), next(self._ticket_ids) & 0xFFFFFFFF
        known = next((key for name, key in self.identity.verified if name == server), b"")
        asked = TicketRequest(number, server, fingerprint, ip, mac, known)
        waiter = self._tickets[asked.id] = asyncio.get_running_loop().create_future()
        try:
            connection.send_control(asked)
            reply = await waiter
        finally:
            del self._tickets[asked.id]
        if isinstance(reply, ModwareError):
            raise LinkError("no_keyserver", f"lost the KeyServer: {reply}")
        if not reply.ticket:
            raise Refused(reply.code, f"the KeyServer refused: {reply.message}")
        return asked, reply

    # What follows a roster: files, keys and the confirmation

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
        def save() -> object:
            with self._saving:  # the thread of a cancelled task runs on, and must not come last
                if latest := self._unsaved:
                    self.identity.save_roster(latest[0])
                return latest

        if self._unsaved and await asyncio.to_thread(save) is self._unsaved:
            self._unsaved = None
            self._report()

    async def _tend_keys(self) -> None:
        identity, received, connection = self.identity, self._received, self._connection
        if identity.keyserver.der != identity.enrollment.keyserver_key:
            await asyncio.to_thread(identity.save_keyserver)
            log.info(
                "pinned the KeyServer's new key", key=identity.keyserver.fingerprint.hex()[:16]
            )
        before = identity.ring.keys.keys()
        offer = await asyncio.to_thread(tend_keys, identity, received[0] if received else None)
        if identity.ring.keys.keys() != before:
            self._proxy.on_roster()
        if offer and connection:
            self._offered = True
            connection.send_control(offer)

    def _report(self) -> None:
        if not (self._connection and self._received) or self._unsaved:
            return
        roster, digest = self._received
        outgoing = {f for server in roster.servers.values() for f in server.fingerprints[1:]}
        outgoing.update(
            sha256(key) for client in roster.clients.values() for key in client.keys[1:]
        )
        outgoing.update(roster.own[1:])
        needs = outgoing and outgoing & {self._own_key, *self._proxy.keys_in_use()}
        applied = Applied(digest, tuple(sorted(needs))[: limits.MAX_NEEDS], self.port)
        if applied != self._reported:
            self._reported = applied
            self._connection.send_control(applied)
