"""ModwareServer."""

import asyncio
from collections.abc import Iterable
from functools import partial
from time import monotonic
from typing import Any

from modware.audit.writer import AuditLog
from modware.daemon.settings import require_same
from modware.errors import LinkError, ProtocolError, Refused
from modware.identity.directory import Identity
from modware.identity.lane import lane_of
from modware.identity.link import KeyServerLink
from modware.learning.learner import Learner
from modware.protocol import limits
from modware.protocol.control import RosterClient
from modware.protocol.crypto import PrivateKey, PublicKey, sha256
from modware.protocol.frames import Kind
from modware.protocol.handshake import Hello
from modware.protocol.rate import RateLimit
from modware.protocol.session import DATA
from modware.protocol.times import describe_older, larger
from modware.runtime import tasks
from modware.runtime.events import Events, log
from modware.server.calls import OutgoingCalls
from modware.server.devices.access import DeviceAccess
from modware.server.devices.device import Device
from modware.server.devices.table import DeviceTable
from modware.server.mismatches import mismatches
from modware.server.session import ClientSession
from modware.server.settings import ServerSettings
from modware.server.streams.table import StreamTable
from modware.server.verify import HostVerification, allow_time, require_roster
from modware.transport import handshakes
from modware.transport.connection import Connection
from modware.transport.keylog import KeyLog
from modware.transport.listener import Listener

_NOTHING = RosterClient((), ())
_DRY_RUN = "DRY RUN: the rules are NOT enforced, and any allowed client can write anything"
_DRY_RUN_REMINDER = 60.0
_STOP_WAIT = 2.0  # for replies that are already on their way


class Server:
    def __init__(self, settings: ServerSettings) -> None:
        self.settings = settings
        self.events = Events()
        self.identity = Identity(settings.keys, "server")
        self.name = self.identity.name
        self.link = KeyServerLink(self.identity, self, self.events)
        self.link.configure(settings.max_offline, settings.keyserver)
        self.audit = AuditLog(
            settings.audit, settings.audit_dir, self.name, self._audit_key, self.events
        )
        self.audit.append({"event": "start", "server": self.name, "dry_run": settings.dry_run})
        self.key_log = KeyLog(settings.key_log, self.events)
        self.listener = Listener(
            {Kind.HELLO: self._open_session, Kind.MAC_REQUEST: self._verify_host}, self.events
        )
        self._verification = HostVerification(self.link, self.listener, self.events)
        self._calls = OutgoingCalls(self.link, self.listener, self.events, self._has_session)
        self.peers: set[ClientSession] = set()
        self._access = DeviceAccess(self.events, self._reconnect)
        self.devices = DeviceTable(
            partial(Device, events=self.events, hang_up=ClientSession.hang_up, access=self._access)
        )
        self._streams = StreamTable()
        self._learner = Learner(settings.keys, self.events)
        self._stranger_entries = RateLimit(limits.LOG_REPEATS)
        self._mismatches: list[str] = []
        self._reminder: asyncio.Task[None] | None = None

    async def start(self) -> None:
        async with self._access.changing(self.settings.device):
            await self.listener.bind(self.settings.listen)
        self.audit.start()
        await self._learner.switch(self.settings.learn)
        self._configure_devices()
        self.link.port = self.listener.address.port
        self.link.start(lane_of(self.settings.keys, [self.listener.address]), self.status)
        self._reminder = asyncio.create_task(self._remind())
        log.info("ModwareServer listening", name=self.name, on=self.listener.address)

    async def reload(self, settings: ServerSettings) -> None:
        """Whatever can fail comes first, so that a bad configuration changes nothing."""
        require_same(self.settings, settings, "keys", "metrics", "audit")
        key_log = KeyLog(settings.key_log, self.events)
        async with self._access.changing(settings.device):
            if settings.listen != self.settings.listen:
                await self.listener.bind(settings.listen)
                self.link.port = self.listener.address.port
        if settings.dry_run != self.settings.dry_run:
            self.audit.append({"event": "reload", "dry_run": settings.dry_run})
        self.settings, self.key_log = settings, key_log
        self.link.configure(settings.max_offline, settings.keyserver)
        self._configure_devices()
        self.on_roster()
        if settings.dry_run:
            log.error(_DRY_RUN)
        await self._learner.switch(settings.learn)
        self.on_roster()  # sessions forget the reads that they pass without counting

    def _configure_devices(self) -> None:
        self.devices.configure(self.settings.device)
        self._streams.configure(self.settings.stream)
        for name in self._access.take_distrusted():
            self._reconnect(name)
        for text in (*self._access.problems(), *self._access.warnings()):
            log.warning(text)

    def _reconnect(self, name: str) -> None:
        device = self.devices.get(name.encode())
        for line in device.lines() if device else ():
            line.replace_connection()

    async def stop(self) -> None:
        self.listener.close()
        await tasks.cancel([self._reminder])
        await self.link.stop()
        await self._calls.stop()
        lines = [line for device in self.devices for line in device.lines()]
        for device in self.devices:
            device.stop_taking()
        patience = monotonic() + _STOP_WAIT
        while any(line.in_flight for line in lines) and monotonic() < patience:
            await asyncio.sleep(0.01)
        for device in self.devices:
            device.close()
        self._access.close()
        for peer in list(self.peers):
            peer.connection.close()
        await self.audit.stop()
        await self._learner.switch(False)

    async def _remind(self) -> None:
        while True:
            if self.settings.dry_run:
                log.error(_DRY_RUN)
            await asyncio.sleep(_DRY_RUN_REMINDER)

    # The roster

    def on_roster(self) -> None:
        roster = self.link.in_force.roster
        for peer in list(self.peers):
            entry = roster.clients.get(peer.name, _NOTHING)
            if peer.key.der in entry.keys and peer.own_key.fingerprint in roster.own:
                peer.review(entry, self.settings.dry_run)
                peer.connection.set_times(larger(self.identity.times, entry.times))
            else:
                peer.review(_NOTHING, self.settings.dry_run)
                why = self.link.obstacle() or LinkError("not_allowed", "it is off the roster")
                peer.connection.close(why)
        self._calls.on_roster()
        devices = [device.name for device in self.settings.device]
        known = self._mismatches
        self._mismatches = mismatches(self.link, self.listener.address, devices, self._streams)
        for warning in (each for each in self._mismatches if each not in known):
            log.warning(warning)

    def keys_in_use(self) -> Iterable[bytes]:
        return (key.fingerprint for peer in self.peers for key in (peer.key, peer.own_key))

    def _audit_key(self) -> PrivateKey:
        return next(iter(self.link.in_force.own_keys() or self.identity.ring.keys.values()))

    # Connections

    def authorize(self, hello: Hello) -> tuple[PrivateKey, PublicKey]:
        require_roster(self.link)
        own = next(
            (k for k in self.link.in_force.own_keys() if k.public.fingerprint == hello.responder),
            None,
        )
        if own is None:
            raise Refused("wrong_server", "this server does not hold the key that was asked for")
        for der in self.link.in_force.roster.clients.get(hello.name, _NOTHING).keys:
            if sha256(der) == hello.fingerprint and not hello.token:
                return own, PublicKey(der)
        raise Refused(
            "unknown_key", f"this key of {hello.name} is not on the roster; see `keyserver allow`"
        )

    def _has_session(self, client: str) -> bool:
        """Of our dialling. Another process under that name may have dialled us."""
        return any(p.name == client and p.lane and p.connection.dialled for p in self.peers)

    def call_again(self, client: str) -> None:
        self._calls.call_again(client)

    async def _verify_host(self, connection: Connection, body: bytes) -> None:
        await self._verification.answer(connection, body)

    async def _open_session(self, connection: Connection, body: bytes) -> None:
        try:
            agreed = await handshakes.respond(
                connection,
                DATA,
                body,
                self.authorize,
                lambda hello: allow_time(self.link, self.listener, connection, hello.name),
                lambda hello: self.listener.admit(connection, hello.name),
                lambda new: handshakes.make_room(
                    [p for p in self.peers if p.name == new.name], new
                ),
            )
        except (Refused, ProtocolError) as error:
            # Rate-limited, or strangers could rotate the real history out of the log.
            if self._stranger_entries.allow(None, monotonic()):
                entry = {"event": "session", "outcome": "refused", "reason": error.code}
                self.audit.append({**entry, "detail": str(error), "from": str(connection.remote)})
            raise
        hello = agreed.hello
        peer = ClientSession(
            self.name, self.devices, self._streams, self.audit, self._learner, self.events, self,
            connection, agreed, self.link.in_force.roster.clients[hello.name],
            self.settings.dry_run,
        )  # fmt: skip
        self.peers.add(peer)
        connection.count_in(self.events.links[hello.name])
        self.key_log.record(agreed)
        log.info("session opened", client=hello.name, peer=connection.remote)
        connection.start(agreed.session, peer)

    def on_rekeyed(self, agreed: handshakes.HandshakeResult) -> None:
        self.key_log.record(agreed)

    def on_session_closed(self, session: ClientSession) -> None:
        self.peers.discard(session)

    def status(self) -> dict[str, Any]:
        devices = [device.status() for device in self.devices]
        problems = [f"device {d['name']}: {d['error']}" for d in devices if d["error"]]
        streams = [target.status() for target in self._streams.values()]
        problems += filter(None, (str(self.link.obstacle() or ""), self.audit.problem))
        return {
            "role": "server",
            "name": self.name,
            "listen": [str(self.listener.address)],
            "keyserver": self.link.status(),
            "peers": sorted(
                (peer.connection.status(peer.name) for peer in self.peers), key=lambda p: p["name"]
            ),
            "devices": devices,
            "streams": streams,
            "timed_rules": self.link.in_force.timed_rules(),
            "warnings": [
                *[_DRY_RUN] * self.settings.dry_run,
                *self._mismatches,
                *self._access.warnings(),
                *self._learner.warnings(),
                *self.link.warnings(),
                *{describe_older(p.name) for p in self.peers if p.connection.peer_is_older()},
            ],
            "outages": self._calls.outages() + self._access.problems(),
            "problems": problems,
        }
