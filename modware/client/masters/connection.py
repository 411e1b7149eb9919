"""What all masters have in common, whatever their framing and carrier."""

import asyncio
from typing import Any, Protocol

from modware.client.masters.route import Route, RouteTable
from modware.client.sessions.request import Request
from modware.endpoints.certificates import subject_and_role
from modware.errors import ModwareError
from modware.modbus import pdu as modbus
from modware.protocol import limits
from modware.protocol.requests import ANSWERED, BUSY, MALFORMED, NOT_SENT, REFUSED, UNKNOWN
from modware.transport import sockets

OUTAGES = (NOT_SENT, UNKNOWN)


class MasterOwner(Protocol):
    """The listener, as its connections see it."""

    def routes_for(self, master: "MasterConnection") -> RouteTable | None: ...

    def welcome(self, master: "MasterConnection") -> bool: ...

    def note(self, master: "MasterConnection", code: str, message: str, **fields: Any) -> None: ...

    def warn(self, master: "MasterConnection", code: str, message: str) -> None:
        """As `note`, and `status` and `check` show it for a while."""

    def check_framing(self, master: "MasterConnection", data: bytes) -> bool:
        """Whether these bytes are plainly of another framing, which has then been logged."""

    def junk(self, master: "MasterConnection") -> None: ...

    def gave_up(self, master: "MasterConnection", timeout: float) -> None: ...

    def forget(self, master: "MasterConnection") -> None: ...


class MasterConnection(asyncio.Protocol):
    table: RouteTable

    def __init__(self, owner: MasterOwner, master_id: int) -> None:
        self._owner, self._id = owner, master_id
        self.present = True
        self.known = False
        """It has sent a request."""
        self.active_at = 0.0
        self.used: set[Route] = set()
        self._closing = False
        self._broadcast: Request | None = None  # the latest
        self._holder: tuple[str, str | None] | None = None  # its certificate's subject and role

    @property
    def waits(self) -> bool:
        raise NotImplementedError

    def on_outcome(self, request: Request, now: float) -> None:
        raise NotImplementedError

    def hang_up(self) -> None:
        """Close once the requests already taken have their replies."""
        raise NotImplementedError

    def connection_made(self, transport: Any) -> None:
        self.transport: asyncio.Transport = transport
        peer = sockets.endpoint(transport, "peername")
        self.host, self.origin = peer.host, str(peer)
        table = self._owner.routes_for(self)
        if table is None:
            return self.abort()
        self.table = table
        transport.set_write_buffer_limits(limits.MASTER_WRITE_BUFFER)
        sockets.keep_alive(transport)

    def _request(self, route: Route | None, unit: int, pdu: bytes, since: float) -> Request:
        """One for its route's dispatcher, or else one that is already done."""
        if route is None:
            message = "exception 0A: no route takes this unit from this master; see units"
            self._owner.note(self, "no_route", message, unit=unit)
            return self._refused(pdu, since, NOT_SENT)
        if route.roles is not None and not self._role_allows(route, pdu):
            return self._refused(pdu, since, REFUSED)
        self.used.add(route)
        expires = since + route.timeout
        return Request(self, self._id, route.device, route.units[unit], pdu, since, expires, route)

    def _refused(self, pdu: bytes, now: float, outcome: int) -> Request:
        expires = now + limits.MAX_TIMEOUT
        return Request(self, self._id, b"", 0, pdu, now, expires, done=True, outcome=outcome)

    def _past_limit(self, pdu: bytes, unfinished: int) -> int | None:
        """The exception, if any, for a master that cannot be made to wait."""
        if len(pdu) > modbus.MAX_REQUEST:
            return MALFORMED
        if unfinished >= limits.MASTER_PIPELINE:
            self._owner.note(self, "master_busy", "it asks faster than the device can answer")
            return BUSY
        return None

    def _dispatch(self, request: Request, now: float) -> None:
        if request.done:
            self.on_outcome(request, now)
        else:
            request.route.dispatcher.submit(request)

    def _role_allows(self, route: Route, pdu: bytes) -> bool:
        assert route.roles is not None
        if self._holder is None:
            self._holder = subject_and_role(self.transport.get_extra_info("peer_certificate"))
        subject, role = self._holder
        if role is None:
            message = f"the certificate of {subject} has no role; issue one with a role"
            self._owner.warn(self, "no_role", f"exception 01: {message}")
        elif role not in route.roles:
            message = f"{subject} has the role {role[:64]!r}, which is not in roles; add it"
            self._owner.warn(self, "unknown_role", f"exception 01: {message}")
        elif route.roles[role].matches("", None, pdu):
            return True
        else:
            message = f"exception 01: the role {role!r} may only {route.roles[role].access}"
            self._owner.note(self, "role_refused", message, holder=subject, function=pdu[0])
        return False

    def _abandon(self, request: Request) -> None:
        """A master without transaction ids has moved on. We can withdraw only all that it has
        queued, so a write stays if a broadcast is among that. Its deadline still holds.
        """
        if request.route and not request.done:
            self._owner.gave_up(self, request.route.timeout)
            if not modbus.is_read(request.pdu) and (not self._broadcast or self._broadcast.done):
                request.route.dispatcher.master_gave_up(self._id)

    def abort(self) -> None:
        self._closing = True
        self.transport.abort()

    def _leave(self) -> None:
        if self.present:
            self.present = False
            for dispatcher in {route.dispatcher for route in self.used}:
                dispatcher.master_left(self._id)

    def connection_lost(self, exc: Exception | None) -> None:
        self._closing = True
        if isinstance(exc, ModwareError):
            self._owner.warn(self, exc.code, f"refused the master at {self.host}: {exc}")
        self._leave()
        self._owner.forget(self)


def reply_to(request: Request) -> bytes:
    """The PDU for a request that is done. Empty if the master is to get none."""
    if request.outcome == ANSWERED:
        return request.payload
    silent = request.route and request.route.settings.on_failure != "exception"
    if silent and request.outcome in OUTAGES:
        return b""
    return modbus.exception(request.pdu, request.outcome)
