"""The KeyServer's end of its session with an enrolled proxy."""

import time
from typing import Protocol

from keyserver.fleet import authority, enrollment
from keyserver.fleet.presence import PresenceRecord
from keyserver.fleet.rows import LIVE, REVOKED
from keyserver.fleet.snapshot import EMPTY_ROSTER
from keyserver.replica.reporter import PresenceReporter
from keyserver.replica.roster_feed import RosterFeed
from keyserver.replica.rotations import Rotations
from keyserver.replica.rule_timer import RuleTimer
from keyserver.replica.tickets import TicketIssuer
from keyserver.replica.watcher import DatabaseWatcher
from modware.errors import LinkError, ModwareError, ProtocolError
from modware.identity import keyfile
from modware.protocol import limits
from modware.protocol.control import (
    Applied,
    AskTime,
    Control,
    NewKey,
    ProxyInfo,
    Report,
    RosterHeld,
    TicketRequest,
    TimeLeft,
    new_key_statement,
)
from modware.protocol.crypto import Label, PrivateKey, PublicKey, SoftwareKey
from modware.protocol.handshake import Hello
from modware.runtime.events import Events, log
from modware.runtime.tasks import Background, in_key_maker
from modware.transport import handshakes
from modware.transport.address import Address, ip_of
from modware.transport.connection import Connection
from modware.transport.handler import Handler

_NAMES_TOLD = 20


class MemberOwner(Protocol):
    rotations: Rotations
    rule_timer: RuleTimer

    def authorize_rekey(self, hello: Hello) -> tuple[PrivateKey, PublicKey]: ...

    def forget(self, member: "MemberSession") -> None: ...


class MemberSession(Handler):
    def __init__(
        self,
        watcher: DatabaseWatcher,
        events: Events,
        background: Background,
        reporter: PresenceReporter,
        tickets: TicketIssuer,
        owner: MemberOwner,
        connection: Connection,
        agreed: handshakes.HandshakeResult,
    ) -> None:
        self._watcher, self._events, self._background = watcher, events, background
        self._reporter, self._tickets, self._owner = reporter, tickets, owner
        self.connection = connection
        self.name, self.lane = agreed.hello.name, agreed.hello.lane
        self.key, self._own = agreed.peer, agreed.own.public.fingerprint
        self._feed, self._told = RosterFeed(connection, agreed.hello.holds_roster), ProxyInfo()
        self._applied: Applied | None = None
        self._dismissed_at: float | None = None
        self._offering = self._address_waits = False

    @property
    def is_live(self) -> bool:
        key = self._watcher.fleet.keys.get(self.key.fingerprint)
        return key is not None and key.state == LIVE and key.name == self.name

    def needs(self, fingerprint: bytes) -> bool:
        return self._applied is not None and fingerprint in self._applied.needs

    def update(self) -> None:
        """Send the roster if it differs from the last one sent."""
        fleet, connection = self._watcher.fleet, self.connection
        key = fleet.keys.get(self.key.fingerprint)
        if self._own != fleet.fingerprint:
            return connection.close(LinkError("key_changed", "the KeyServer's key has changed"))
        if self.is_live:
            roster, self._dismissed_at = fleet.roster(self.name), None
        elif key and key.state == REVOKED:
            roster, self._dismissed_at = EMPTY_ROSTER, self._dismissed_at or time.monotonic()
        else:
            return connection.close(LinkError("unknown_key", "its key is no longer enrolled"))
        if self.is_live and not connection.congested:
            connection.set_times(fleet.link(self.name).times)
            if connection.times.patience:
                connection.send_gently()
            waiting = tuple(self._owner.rotations.stuck.get(self.name, ())[:_NAMES_TOLD])
            if (info := ProxyInfo(fleet.proxies[self.name].address, waiting)) != self._told:
                self._told = info
                connection.send_control(info)
        waits = connection.congested or (self._feed.waits and self.is_live)
        if roster != self._feed.sent and not waits:
            self._events.counts["roster_sent", ""] += 1
            self._feed.send(roster)
            self._report_presence()
        if self.is_live and not fleet.proxies[self.name].seen_address:
            self._tell_address()

    on_writable = update

    def on_tick(self, now: float) -> None:
        linger = limits.KEYSERVER_HEARTBEAT + self.connection.times.patience
        if self._dismissed_at and now - self._dismissed_at > linger:
            raise LinkError("revoked", "its key is revoked")
        if self._address_waits:
            self._tell_address()

    def _report_presence(self) -> None:
        # A box that was replaced must not speak for the one that now has its name.
        if self.lane and (self.is_live or not self._watcher.fleet.live_keys(self.name)):
            seen = PresenceRecord(
                self.name, self.lane.hex(), not self.connection.error, time.time()
            )
            # Record no confirmation of an earlier roster. If the rules changed back while the proxy
            # was away, it would count as confirmed though it holds a later roster.
            if (applied := self._applied) and self._feed.is_confirmed_by(applied):
                needs = " ".join(each.hex() for each in applied.needs)
                seen = seen._replace(digest=applied.digest.hex(), needs=needs)
            self._reporter.record(seen)

    def _tell_address(self) -> None:
        if self._applied and self._applied.port and self.is_live and self.lane:
            ip = ip_of(self.connection.remote.host)
            address = Address(str(ip), self._applied.port)
            self._address_waits = not self._reporter.listens_at(self.name, address)

    def on_control(self, message: Control, body: bytes) -> None:
        if isinstance(message, Applied):
            if self._applied is None and self.is_live and self.lane:
                self._reporter.speaks(self.name, self.lane, message.revision)
            self._applied = message
            self._report_presence()
            self._tell_address()
        elif isinstance(message, AskTime):  # a revoked server confirms only after an answer
            left = self._owner.rule_timer.time_left(self.name) if self.is_live else TimeLeft()
            self.connection.send_control(left)
        elif not self.is_live:
            return
        elif isinstance(message, RosterHeld):
            self._feed.on_held(message)
            self.update()
        elif isinstance(message, Report) and self.lane:
            self._reporter.reports(self.name, self.lane, message)
        elif isinstance(message, TicketRequest):
            self._tickets.request(self, message)
        elif isinstance(message, NewKey) and self._watcher.fleet.proxies[self.name].rotate:
            if not self._offering:
                escrow = self._watcher.fleet.keys[self.key.fingerprint].escrow
                self._background.spawn(self._offered(message, bool(escrow)))
            self._offering = True

    async def _offered(self, offer: NewKey, is_escrowed: bool) -> None:
        try:
            checked = await in_key_maker(self._check, offer, is_escrowed)
            await self._watcher.write(self._accept, *checked)
        except ModwareError as error:
            self.connection.close(error)  # it offers the key again when it reconnects
        finally:
            self._offering = False

    def _check(self, offer: NewKey, is_escrowed: bool) -> tuple[PublicKey, SoftwareKey | None]:
        """The key, and its private half if that is to be escrowed."""
        key, private = PublicKey(offer.public_key), None
        if not key.verifies(Label.NEW_KEY, new_key_statement(self.name, key.der), offer.signature):
            raise ProtocolError("bad_signature", "the new key has not signed its own offer")
        if offer.escrow and is_escrowed:
            private = keyfile.parse_untrusted(offer.escrow)
            if private.public.der != key.der:
                raise ProtocolError("bad_key", "the key to escrow is not the key offered")
        return key, private

    def _accept(self, key: PublicKey, private: SoftwareKey | None) -> None:
        data_dir = self._watcher.data_dir
        escrow = authority.escrow(data_dir, private) if private else None
        with data_dir.store.change(f"{self.name} at {self.connection.remote.host}") as change:
            enrollment.accept_new_key(change, self.name, self.key.fingerprint, key, escrow)

    def on_rekey(self, hello: bytes) -> None:
        authorize = self._owner.authorize_rekey
        handshakes.respond_to_rekey(self.connection, hello, self.name, authorize, self._rekeyed)

    def _rekeyed(self, agreed: handshakes.HandshakeResult) -> None:
        self.key = agreed.peer
        self.update()

    def on_closed(self, error: ModwareError) -> None:
        self._owner.forget(self)
        if error.code != "superseded":
            self._report_presence()
        if error.code in ("closed", "done", "key_changed"):
            log.debug("proxy disconnected", name=self.name)
        else:
            self._events.failed(error, self.name, "session ended", name=self.name)
