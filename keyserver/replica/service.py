"""The KeyServer service: one replica."""

import asyncio
import logging
import socket
import time
from collections.abc import Coroutine
from time import monotonic
from typing import Any

from keyserver.fleet import enrollment, presence, upkeep
from keyserver.fleet.directory import Home
from keyserver.fleet.presence import Sighting
from keyserver.fleet.snapshot import LIVE, RETIRED, SELF, Key
from keyserver.replica.sessions import FormerMember, Joiner, Member
from keyserver.replica.tickets import Tickets
from keyserver.replica.watcher import View
from modware.errors import LinkError, ModwareError, Refused
from modware.identity.lane import lane_of
from modware.identity.rotation import describe_stuck
from modware.protocol import limits, succession
from modware.protocol.control import Roster
from modware.protocol.crypto import PrivateKey, PublicKey, sha256
from modware.protocol.frames import Kind
from modware.protocol.handshake import Hello
from modware.protocol.rate import RateLimit
from modware.protocol.session import AT_KEYSERVER
from modware.runtime import tasks
from modware.runtime.events import Events, log
from modware.runtime.loops import for_ever
from modware.transport import handshakes
from modware.transport.address import Address
from modware.transport.connection import Connection
from modware.transport.listener import Listener

_GATHER = 0.05  # sightings wait this long for company
_UPKEEP = 0.5
_STUCK_CHECK = 2.0


class KeyServer:
    def __init__(self, home: Home, listen: Address, ageing: upkeep.Ageing | None = None) -> None:
        self._listen, self._ageing = listen, ageing or upkeep.Ageing()
        self.events = Events()
        self.view = View(home, self.events, self._on_change)
        self.tickets = Tickets(self)
        self.listener = Listener(
            {Kind.HELLO: self._greet, Kind.MAC_REQUEST: _not_a_server}, self.events
        )
        self.members: dict[str, list[Member]] = {}
        self._attempts = RateLimit(limits.JOIN_ATTEMPTS)
        self._token_attempts = RateLimit(limits.TOKEN_ATTEMPTS)
        self._unknown_keys = RateLimit(limits.UNKNOWN_KEYS)
        self._retired = RateLimit(limits.RETIRED_REFUSALS)
        self.stuck: dict[str, list[str]] = {}
        """Rotations that have outlasted their grace, each with whom it waits for."""
        self._moves = RateLimit(limits.ADDRESS_MOVES)
        self._sightings: dict[tuple[str, str], Sighting] = {}
        self._addresses: dict[str, str] = {}
        self._news = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._replica = ""

    async def start(self) -> None:
        await self.listener.bind(self._listen)
        self._replica = lane_of(self.view.home.path, [self.listener.address]).hex()
        self.spawn(for_ever(self.view.run))
        await self.view.write(presence.reset, self.view.home.store, self._replica)
        await self.view.write(upkeep.record_grace, self.view.home, self._ageing.rotation_grace)
        for work in (self._report, self._upkeep, self._watch):
            self.spawn(for_ever(work))
        key = self.view.fleet.fingerprint.hex()[:16]
        log.info("KeyServer listening", on=self.listener.address, key=key)

    async def stop(self) -> None:
        self.listener.close()
        self._dismiss(LinkError("done", "stopping"))
        await tasks.cancel(self._tasks)
        if self._replica:
            try:
                async with asyncio.timeout(3):
                    await self._flush(leaving=True)
            except (ModwareError, TimeoutError):
                log.warning("could not record that this replica has stopped")
        self.view.close()

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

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

    def authorize(self, hello: Hello) -> tuple[PrivateKey, PublicKey]:
        view, fleet = self.view, self.view.fleet
        if view.stale or view.failed:
            raise Refused("unavailable", "this KeyServer has lost its database; see its log")
        if hello.responder != view.key.public.fingerprint:
            if steps := succession.after(fleet.chain, hello.responder):
                raise Refused("key_changed", "the KeyServer's key has changed", steps)
            raise Refused(
                "wrong_keyserver",
                "this is not the KeyServer that enrolled you; check the address, or enroll again",
            )
        if hello.token:
            token = fleet.tokens.get(hello.token)
            if token is None or token.name != hello.name:
                raise Refused("unknown_token", enrollment.UNKNOWN_TOKEN)
            newcomer = PublicKey(hello.public_key)
            enrollment.check_usable(token, newcomer.fingerprint, time.time())
            return view.key, newcomer
        # A key that is not live is let in only to be told so: see Member.update and FormerMember.
        if key := self._enrolled(hello):
            return view.key, PublicKey(key.der)
        if sha256(hello.public_key) == hello.fingerprint:
            return view.key, PublicKey(hello.public_key)
        raise _not_enrolled(hello)

    def authorize_rekey(self, hello: Hello) -> tuple[PrivateKey, PublicKey]:
        if self._is_guest(hello):
            raise _not_enrolled(hello)
        return self.authorize(hello)

    def _enrolled(self, hello: Hello) -> Key | None:
        """In whatever state."""
        key = self.view.fleet.keys.get(hello.fingerprint)
        return key if key and key.name == hello.name else None

    def _is_guest(self, hello: Hello) -> bool:
        key = self._enrolled(hello)
        return bool(hello.token) or key is None or key.state != LIVE

    def _limit_guest(self, hello: Hello, host: str) -> None:
        """Each costs us a signature. Limits by address come first, so that one host cannot use up
        what all share.
        """
        key, now = self._enrolled(hello), monotonic()
        if hello.token:  # its id crosses the network in the clear, so anybody can get this far
            allowed = self._attempts.allow((hello.token, host), now)
            allowed = allowed and self._token_attempts.allow(hello.token, now)
        elif key is None:
            allowed = self._attempts.allow(host, now) and self._unknown_keys.allow(None, now)
        else:
            # A refusal makes a process look for a new key that another has put in its directory.
            has_not_looked = key.state == RETIRED and not hello.public_key
            if has_not_looked and self._retired.allow((hello.fingerprint, hello.lane), now):
                raise _not_enrolled(hello)
            allowed = self._attempts.allow(hello.fingerprint, now)
        if not allowed:
            raise Refused("too_many_attempts", "too many attempts; try again shortly")

    def _dismiss_former(self, connection: Connection, agreed: handshakes.Agreed) -> None:
        hello, key = agreed.hello, self._enrolled(agreed.hello)
        if key and hello.lane:
            self.sighted(Sighting(hello.name, presence.RETIRED_LANE, False, time.time()))
        ended, code = ("retired", "retired_key") if key else ("unknown", "unknown_key")
        self.events.note(
            code, key.name if key else "", f"told a box that its key is {ended}",
            name=hello.name, peer=connection.remote,
        )  # fmt: skip
        connection.start(agreed.session, FormerMember(agreed.session.started))
        connection.send_control(Roster(ended=ended))

    async def _greet(self, connection: Connection, body: bytes) -> None:
        def proven(hello: Hello) -> None:
            if not self._is_guest(hello):
                return self.listener.admit(connection, hello.name)
            self._limit_guest(hello, connection.remote.host)
            self.listener.admit(connection)

        def admit(hello: Hello) -> None:
            if not self._is_guest(hello):
                handshakes.make_room(
                    [m for m in self.members.get(hello.name, ()) if m.is_live], hello
                )

        if not self.view.stale:
            await self.view.refresh()
        agreed = await handshakes.respond(
            connection, AT_KEYSERVER, body, self.authorize, proven, admit
        )
        if agreed.hello.token:
            return connection.start(agreed.session, Joiner(self, connection, agreed))
        if connection.error:
            return
        key = self._enrolled(agreed.hello)
        if key is None or key.state == RETIRED:
            return self._dismiss_former(connection, agreed)
        member = Member(self, connection, agreed)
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

    # What goes back to the database

    def sighted(self, sighting: Sighting) -> None:
        self._sightings[sighting.name, sighting.lane] = sighting
        self._news.set()

    def listens_at(self, name: str, address: Address) -> bool:
        """False means not now: each move makes every replica load the fleet again."""
        proxy = self.view.fleet.proxies[name]
        if proxy.role == "server" and not proxy.address and proxy.seen_address != str(address):
            if not self._moves.allow(name, monotonic()):
                self.events.note("too_many_moves", name, "its address keeps changing", name=name)
                return False
            self._addresses[name] = str(address)
            self._news.set()
        return True

    async def _flush(self, leaving: bool = False) -> None:
        sightings, self._sightings = self._sightings, {}
        addresses, self._addresses = self._addresses, {}
        store = self.view.home.store

        def write() -> None:
            presence.report(store, self._replica, sightings.values(), leaving)
            if addresses:
                with store.change(upkeep.ACTOR) as change:
                    for name, address in addresses.items():
                        enrollment.seen_at(change, name, address)

        try:
            await self.view.write(write)
        except BaseException:
            self._sightings, self._addresses = (
                sightings | self._sightings,
                addresses | self._addresses,
            )
            raise

    async def _report(self) -> None:
        while True:
            try:
                await self._flush()
            except ModwareError as error:
                self.events.failed(error, "", "cannot record who is online")
            await tasks.wait(self._news, presence.REPLICA_HEARTBEAT)
            await asyncio.sleep(_GATHER)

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


def _not_enrolled(hello: Hello) -> Refused:
    return Refused("unknown_key", f"this key is not enrolled as {hello.name}; enroll again")


async def _not_a_server(connection: Connection, body: bytes) -> None:
    raise Refused("wrong_server", "this is a KeyServer; enroll the server with its own address")
