"""The KeyServer service: one replica."""

import asyncio
import logging
import socket
import time
from collections.abc import Iterable
from typing import Any

from keyserver.fleet import presence, upkeep
from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.presence import PresenceRecord
from keyserver.fleet.rows import RETIRED, SELF
from keyserver.replica.admission import Admission
from keyserver.replica.guests import EndedKeySession, JoinSession
from keyserver.replica.member import MemberSession
from keyserver.replica.reporter import PresenceReporter
from keyserver.replica.rotations import Rotations
from keyserver.replica.rule_timer import RuleTimer
from keyserver.replica.tickets import TicketIssuer
from keyserver.replica.watcher import DatabaseWatcher
from modware.errors import LinkError, ModwareError, Refused
from modware.identity.lane import lane_of
from modware.identity.rotation import describe_stuck
from modware.protocol import verifyhost
from modware.protocol.control import Roster
from modware.protocol.crypto import PrivateKey, PublicKey
from modware.protocol.frames import Kind
from modware.protocol.handshake import Hello
from modware.protocol.session import AT_KEYSERVER
from modware.runtime import tasks
from modware.runtime.events import Events, log
from modware.runtime.loops import restart_on_error
from modware.transport import handshakes
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.listener import Listener

_UPKEEP = 0.5


class KeyServer:
    def __init__(
        self, data_dir: DataDirectory, listen: Address, policy: upkeep.RotationPolicy | None = None
    ) -> None:
        self._listen, self._policy = listen, policy or upkeep.RotationPolicy()
        self.events = Events()
        self.watcher = DatabaseWatcher(data_dir, self.events, self._on_change)
        self._background = tasks.Background()
        self._admission = Admission(self.watcher)
        self._reporter = PresenceReporter(self.watcher, self.events)
        self._tickets = TicketIssuer(self.watcher, self.events, self._background)
        self.rule_timer = RuleTimer(self.watcher)
        self.rotations = Rotations(self.watcher, self.events, self._policy, self._on_change)
        self.listener = Listener(
            {Kind.HELLO: self._greet, Kind.MAC_REQUEST: _not_a_server}, self.events
        )
        self.members: dict[str, list[MemberSession]] = {}

    async def start(self) -> None:
        await self.listener.bind(self._listen)
        self._reporter.replica = lane_of(self.watcher.data_dir.path, [self.listener.address]).hex()
        self._background.spawn(restart_on_error(self.watcher.run))
        await self.watcher.write(
            presence.reset, self.watcher.data_dir.store, self._reporter.replica
        )
        await self.watcher.write(
            upkeep.record_grace, self.watcher.data_dir, self._policy.rotation_grace
        )
        for work in (self._reporter.run, self._upkeep, self._watch):
            self._background.spawn(restart_on_error(work))
        key = self.watcher.fleet.fingerprint.hex()[:16]
        log.info("KeyServer listening", on=self.listener.address, key=key)

    async def stop(self) -> None:
        self.listener.close()
        self._dismiss(LinkError("done", "stopping"))
        await self._background.cancel()
        if self._reporter.replica:
            try:
                async with asyncio.timeout(3):
                    await self._reporter.flush(leaving=True)
            except (ModwareError, TimeoutError):
                log.warning("could not record that this replica has stopped")
        self.watcher.close()

    def _each_member(self) -> list[MemberSession]:
        return [member for members in self.members.values() for member in members]

    def _on_change(self, affected: Iterable[str] | None) -> None:
        for name in list(self.members) if affected is None else affected:
            for member in list(self.members.get(name, ())):
                member.update()

    def _dismiss(self, why: ModwareError) -> None:
        for member in self._each_member():
            member.connection.close(why)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            if self.watcher.stale:
                self._dismiss(LinkError("unavailable", "this replica has lost its database"))

    def _dismiss_former(self, connection: Connection, agreed: handshakes.HandshakeResult) -> None:
        hello, key = agreed.hello, self._admission.key_of(agreed.hello)
        if key and hello.lane:
            self._reporter.record(
                PresenceRecord(hello.name, presence.RETIRED_LANE, False, time.time())
            )
        ended, code = ("retired", "retired_key") if key else ("unknown", "unknown_key")
        self.events.note(
            code, key.name if key else "", f"told a box that its key is {ended}",
            name=hello.name, peer=connection.remote,
        )  # fmt: skip
        connection.start(
            agreed.session, EndedKeySession(agreed.session.started, connection.times.patience)
        )
        connection.send_control(Roster(ended=ended))

    async def _greet(self, connection: Connection, body: bytes) -> None:
        def named(hello: Hello) -> None:
            times = self.watcher.fleet.link(hello.name).times
            self.listener.allow_time(connection, hello.name, times)

        def proven(hello: Hello) -> None:
            if not self._admission.is_guest(hello):
                return self.listener.admit(connection, hello.name)
            self._admission.limit_guest(hello, connection.remote.host)
            self.listener.admit(connection)

        def admit(hello: Hello) -> None:
            if not self._admission.is_guest(hello):
                handshakes.make_room(
                    [m for m in self.members.get(hello.name, ()) if m.is_live], hello
                )

        if not self.watcher.stale:
            await self.watcher.refresh()
        agreed = await handshakes.respond(
            connection, AT_KEYSERVER, body, self._admission.authorize, named, proven, admit
        )
        if agreed.hello.token:
            joiner = JoinSession(self.watcher, self.events, self._background, connection, agreed)
            return connection.start(agreed.session, joiner)
        if connection.error:
            return
        key = self._admission.key_of(agreed.hello)
        if key is None or key.state == RETIRED:
            return self._dismiss_former(connection, agreed)
        member = MemberSession(
            self.watcher, self.events, self._background, self._reporter, self._tickets, self,
            connection, agreed,
        )  # fmt: skip
        connection.count_in(self.events.links[member.name])
        self.members.setdefault(member.name, []).append(member)
        self.events.note(
            "proxy_connected", "", "proxy connected",
            level=logging.INFO, detail=member.name, name=member.name, peer=connection.remote,
        )  # fmt: skip
        connection.start(agreed.session, member)
        member.update()

    def forget(self, member: MemberSession) -> None:
        self.members[member.name].remove(member)
        if not self.members[member.name]:
            del self.members[member.name]

    def authorize_rekey(self, hello: Hello) -> tuple[PrivateKey, PublicKey]:
        return self._admission.authorize_rekey(hello)

    async def _upkeep(self) -> None:
        watcher = self.watcher
        while True:
            await asyncio.sleep(_UPKEEP)
            if watcher.stale or watcher.failed:
                continue
            try:
                await self.rule_timer.delete_ended()
                await watcher.write(upkeep.maintain, watcher.data_dir, self._policy)
                await self.rotations.review()
            except ModwareError as error:
                self.events.failed(error, "", "upkeep failed")

    def status(self) -> dict[str, Any]:
        peers = [member.connection.status(member.name) for member in self._each_member()]
        stuck = self.rotations.stuck
        return {
            "role": SELF,
            "name": socket.gethostname(),
            "listen": [str(self.listener.address)],
            "peers": sorted(peers, key=lambda peer: str(peer["name"])),
            "rotations_stuck": sorted(stuck),
            "warnings": [describe_stuck(name, waiting) for name, waiting in sorted(stuck.items())],
            "problems": [self.watcher.problem] if self.watcher.stale else [],
        }


async def _not_a_server(connection: Connection, body: bytes) -> None:
    if not handshakes.answers_probe(connection, verifyhost.decode_request(body)):
        raise Refused("wrong_server", "this is a KeyServer; enroll the server with its own address")
