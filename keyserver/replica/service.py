"""The KeyServer service: one replica."""

import asyncio
import logging
import socket
import time
from time import monotonic
from typing import Any

from keyserver.fleet import presence, upkeep
from keyserver.fleet.directory import Home
from keyserver.fleet.presence import Sighting
from keyserver.fleet.snapshot import RETIRED, SELF
from keyserver.replica.admission import Admission
from keyserver.replica.guests import FormerMember, Joiner
from keyserver.replica.member import Member
from keyserver.replica.reporter import PresenceReporter
from keyserver.replica.tickets import Tickets
from keyserver.replica.watcher import View
from modware.errors import LinkError, ModwareError, Refused
from modware.identity.lane import lane_of
from modware.identity.rotation import describe_stuck
from modware.protocol.control import Roster
from modware.protocol.crypto import PrivateKey, PublicKey
from modware.protocol.frames import Kind
from modware.protocol.handshake import Hello
from modware.protocol.session import AT_KEYSERVER
from modware.runtime import tasks
from modware.runtime.events import Events, log
from modware.runtime.loops import for_ever
from modware.transport import handshakes
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.listener import Listener

_UPKEEP = 0.5
_STUCK_CHECK = 2.0


class KeyServer:
    def __init__(self, home: Home, listen: Address, ageing: upkeep.Ageing | None = None) -> None:
        self._listen, self._ageing = listen, ageing or upkeep.Ageing()
        self.events = Events()
        self.view = View(home, self.events, self._on_change)
        self._background = tasks.Background()
        self._admission = Admission(self.view)
        self._reporter = PresenceReporter(self.view, self.events)
        self._tickets = Tickets(self.view, self.events, self._background)
        self.listener = Listener(
            {Kind.HELLO: self._greet, Kind.MAC_REQUEST: _not_a_server}, self.events
        )
        self.members: dict[str, list[Member]] = {}
        self.stuck: dict[str, list[str]] = {}
        """Rotations that have outlasted their grace, each with whom it waits for."""

    async def start(self) -> None:
        await self.listener.bind(self._listen)
        self._reporter.replica = lane_of(self.view.home.path, [self.listener.address]).hex()
        self._background.spawn(for_ever(self.view.run))
        await self.view.write(presence.reset, self.view.home.store, self._reporter.replica)
        await self.view.write(upkeep.record_grace, self.view.home, self._ageing.rotation_grace)
        for work in (self._reporter.run, self._upkeep, self._watch):
            self._background.spawn(for_ever(work))
        key = self.view.fleet.fingerprint.hex()[:16]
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
        self.view.close()

    def _each_member(self) -> list[Member]:
        return [member for members in self.members.values() for member in members]

    def _on_change(self) -> None:
        for member in self._each_member():
            member.update()

    def _dismiss(self, why: ModwareError) -> None:
        for member in self._each_member():
            member.connection.close(why)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            if self.view.stale:
                self._dismiss(LinkError("unavailable", "this replica has lost its database"))

    # Sessions

    def _dismiss_former(self, connection: Connection, agreed: handshakes.Agreed) -> None:
        hello, key = agreed.hello, self._admission.key_of(agreed.hello)
        if key and hello.lane:
            self._reporter.record(Sighting(hello.name, presence.RETIRED_LANE, False, time.time()))
        ended, code = ("retired", "retired_key") if key else ("unknown", "unknown_key")
        self.events.note(
            code, key.name if key else "", f"told a box that its key is {ended}",
            name=hello.name, peer=connection.remote,
        )  # fmt: skip
        connection.start(agreed.session, FormerMember(agreed.session.started))
        connection.send_control(Roster(ended=ended))

    async def _greet(self, connection: Connection, body: bytes) -> None:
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

        if not self.view.stale:
            await self.view.refresh()
        agreed = await handshakes.respond(
            connection, AT_KEYSERVER, body, self._admission.authorize, proven, admit
        )
        if agreed.hello.token:
            joiner = Joiner(self.view, self.events, self._background, connection, agreed)
            return connection.start(agreed.session, joiner)
        if connection.error:
            return
        key = self._admission.key_of(agreed.hello)
        if key is None or key.state == RETIRED:
            return self._dismiss_former(connection, agreed)
        member = Member(
            self.view, self.events, self._background, self._reporter, self._tickets, self,
            connection, agreed,
        )  # fmt: skip
        self.members.setdefault(member.name, []).append(member)
        self.events.note(
            "proxy_connected", "", "proxy connected",
            level=logging.INFO, detail=member.name, name=member.name, peer=connection.remote,
        )  # fmt: skip
        connection.start(agreed.session, member)
        member.update()

    def forget(self, member: Member) -> None:
        self.members[member.name].remove(member)
        if not self.members[member.name]:
            del self.members[member.name]

    def authorize_rekey(self, hello: Hello) -> tuple[PrivateKey, PublicKey]:
        return self._admission.authorize_rekey(hello)

    # Rotations

    async def _upkeep(self) -> None:
        view, grace, looked = self.view, self._ageing.rotation_grace, (0, 0.0)
        while True:
            await asyncio.sleep(_UPKEEP)
            if view.stale or view.failed:
                continue
            try:
                await view.write(upkeep.tend, view.home, view.fleet, self._ageing)
                if view.fleet.revision != looked[0] or monotonic() - looked[1] > _STUCK_CHECK:
                    looked = (view.fleet.revision, monotonic())
                    self._set_stuck(
                        await view.write(upkeep.find_stuck, view.home, view.fleet, grace)
                    )
            except ModwareError as error:
                self.events.failed(error, "", "upkeep failed")

    def _set_stuck(self, stuck: dict[str, list[str]]) -> None:
        before, self.stuck = self.stuck, stuck
        for name in stuck.keys() - before.keys():
            self.events.note("rotation_stuck", name, describe_stuck(name, stuck[name]), name=name)
        for name in {*before, *stuck}:
            for member in list(self.members.get(name, ())):
                member.update()

    def status(self) -> dict[str, Any]:
        peers = [member.connection.status(member.name) for member in self._each_member()]
        return {
            "role": SELF,
            "name": socket.gethostname(),
            "listen": [str(self.listener.address)],
            "peers": sorted(peers, key=lambda peer: str(peer["name"])),
            "rotations_stuck": list(self.stuck),
            "warnings": [describe_stuck(name, waiting) for name, waiting in self.stuck.items()],
            "problems": [self.view.problem] if self.view.stale else [],
        }


async def _not_a_server(connection: Connection, body: bytes) -> None:
    raise Refused("wrong_server", "this is a KeyServer; enroll the server with its own address")
