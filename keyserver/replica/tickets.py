"""The KeyServer's side of VerifyHost."""

import contextlib
import functools
from time import monotonic
from typing import Protocol

from keyserver.fleet import problems, upkeep
from keyserver.fleet.rows import REVOKED, Key
from keyserver.replica.watcher import DatabaseWatcher
from modware.errors import ModwareError, Refused, SetupError, printable
from modware.identity import keyfile
from modware.protocol import limits, verifyhost
from modware.protocol.control import TicketReply, TicketRequest
from modware.protocol.crypto import PrivateKey, PublicKey
from modware.protocol.rate import RateLimit
from modware.runtime.events import Events, log
from modware.runtime.tasks import Background, in_key_thread
from modware.transport.connection import Connection


class Applicant(Protocol):
    name: str
    key: PublicKey
    connection: Connection

    def needs(self, fingerprint: bytes) -> bool:
        """Whether it has reported that it still uses this outgoing key."""


class TicketIssuer:
    def __init__(self, watcher: DatabaseWatcher, events: Events, background: Background) -> None:
        self._watcher, self._events, self._background = watcher, events, background
        self._rate = RateLimit(limits.TICKET_ISSUES)
        self._recorded: set[tuple[str, str]] = set()
        self._escrowed = functools.lru_cache(256)(self._open_escrow)

    def request(self, member: Applicant, request: TicketRequest) -> None:
        try:
            key = self._check(member, request)
        except Refused as refusal:
            self._refuse(member, request, refusal)
        else:
            self._background.spawn(self._issue(member, request, key))

    def _check(self, member: Applicant, request: TicketRequest) -> Key:
        fleet, client, name = self._watcher.fleet, member.name, request.server
        if fleet.proxies[client].role != "client" or not fleet.has_rules(client, name):
            raise Refused("not_allowed", f"{client} may not reach {name}; see `keyserver allow`")
        key = next((k for k in fleet.live_keys(name) if k.fingerprint == request.fingerprint), None)
        if key is None:
            raise Refused("wrong_key", f"that is not a key of {name}")
        enrolled = fleet.proxies[name].mac
        if enrolled and enrolled != request.mac and not self._has_met(member, request):
            raise Refused(
                "wrong_mac",
                f"{request.ip[:60]} answers with MAC {request.mac[:60] or 'none'}, but {name} is "
                f"enrolled with {enrolled}; look for an address conflict, "
                f"or run: keyserver set {name} --mac MAC",
            )
        if not self._rate.allow(client, monotonic()):
            raise Refused("too_many_tickets", "too many tickets; try again shortly")
        return key

    def _has_met(self, member: Applicant, request: TicketRequest) -> bool:
        """Whether the client has verified this box before. A replacement revokes the old keys."""
        for key in self._watcher.fleet.keys_of(request.server):
            if key.state == REVOKED:
                break
            # An older client does not say, but reports the key as needed during a rotation.
            if key.fingerprint == request.known or member.needs(key.fingerprint):
                return True
        return False

    async def _report_mac(self, request: TicketRequest) -> str:
        """A warning for the client, if the server no longer has its enrolled MAC."""
        watcher, name, mac = self._watcher, request.server, printable(request.mac[:60])
        proxy = watcher.fleet.proxies.get(name)
        if not proxy or proxy.mac in ("", mac):
            return ""
        warning = problems.describe_mac(name, proxy.mac, mac)
        self._events.note("mac_changed", name, warning, name=name)

        def record() -> None:
            with watcher.data_dir.store.change(upkeep.ACTOR) as change:
                problems.record_mac(change, name, mac)

        if (name, proxy.mac) not in self._recorded:
            with contextlib.suppress(ModwareError):  # still issue the ticket
                await watcher.write(record)
                self._recorded.add((name, proxy.mac))
        return warning[:500]

    def _open_escrow(self, key: Key) -> PrivateKey | None:
        if key.escrow is None:
            return None
        return keyfile.parse(
            key.escrow, self._watcher.data_dir.passphrase, f"the escrowed key of {key.name}"
        )

    async def _issue(self, member: Applicant, request: TicketRequest, key: Key) -> None:
        signer, client_key = self._watcher.key, member.key

        def issue() -> bytes:
            escrowed = self._escrowed(key)
            return verifyhost.issue(
                signer, member.name, client_key, request, PublicKey(key.der), escrowed
            )

        try:
            ticket = await in_key_thread(issue)
        except SetupError as error:
            return self._refuse(member, request, error)
        log.info(
            "ticket issued", client=member.name, server=key.name, ip=request.ip, mac=request.mac
        )
        warning = await self._report_mac(request)
        member.connection.send_control(TicketReply(request.id, ticket, message=warning))

    def _refuse(self, member: Applicant, request: TicketRequest, error: ModwareError) -> None:
        self._events.failed(error, member.name, "ticket refused", client=member.name)
        if not member.connection.congested:
            member.connection.send_control(
                TicketReply(request.id, b"", error.code, str(error)[:500])
            )
