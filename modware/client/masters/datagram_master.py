"""A master on UDP, which loses, repeats and reorders. Each source address is one master."""

import asyncio
import logging
from time import monotonic
from typing import Any, NamedTuple

from modware.client.masters.connection import MasterConnection, MasterOwner, reply_to
from modware.client.masters.repeats import Numbering, RecentWrites, Write
from modware.client.masters.settings import RouteSettings
from modware.client.sessions.request import Request
from modware.endpoints import schemes
from modware.endpoints.url import EndpointUrl
from modware.modbus import mbap
from modware.modbus import pdu as modbus
from modware.protocol import limits
from modware.protocol.requests import BUSY, NOT_SENT


class _Asked(NamedTuple):
    datagram: bytes
    unit: int
    write: Write | None


class DatagramMaster(MasterConnection):
    def __init__(
        self, owner: MasterOwner, master_id: int, url: EndpointUrl, writes: RecentWrites
    ) -> None:
        super().__init__(owner, master_id)
        self._bus = schemes.bus_framing(url) if url.is_bus else None
        self._writes, self._numbering = writes, Numbering(has_ids=not url.is_bus)
        self._pending: dict[Request, _Asked] = {}
        self._shares_line = bool(url.is_bus and url.line.baud)
        self._awaited: Request | None = None  # by a master without ids
        self._latest_write: Write | None = None
        self._timer: asyncio.TimerHandle | None = None

    @property
    def waits(self) -> bool:
        return bool(self._pending)

    def connection_made(self, transport: Any) -> None:
        self._source = transport.get_extra_info("peername")
        super().connection_made(transport)
        if not self._closing:
            self.active_at = monotonic()
            self._close_if_idle()

    def _close_if_idle(self) -> None:
        left = self.active_at + limits.DATAGRAM_IDLE - monotonic()
        if left <= 0 and not self._pending:
            return self.abort()
        self._timer = asyncio.get_running_loop().call_later(max(left, 1), self._close_if_idle)

    def data_received(self, data: bytes) -> None:
        found = self._bus.unframe(data) if self._bus else mbap.unframe(data)
        if found is None:
            if not self._owner.check_framing(self, data):
                self._owner.note(self, "not_modbus", "dropped a datagram that is not one request")
        elif not self._closing and (self.known or self._owner.welcome(self)):
            self.active_at = monotonic()
            earlier, self._awaited = self._awaited, self._under_way(data)
            if self._bus and earlier and earlier not in (self._awaited, self._broadcast):
                self._abandon(earlier)
            if self._awaited is None:
                self._take(data, found[0], found[1], self.active_at)

    def _under_way(self, datagram: bytes) -> Request | None:
        """The request whose reply will answer this datagram too."""
        for request, asked in self._pending.items():
            if asked.datagram == datagram and asked.write in (None, self._latest_write):
                return request
        return None

    def _take(self, datagram: bytes, unit: int, pdu: bytes, now: float) -> None:
        is_broadcast, is_write = bool(self._bus) and unit == 0, not modbus.is_read(pdu)
        routes = self.table.broadcast if is_broadcast else [self.table.by_unit[unit]]
        if is_broadcast and pdu[0] not in modbus.BROADCASTABLE:
            return
        if self._shares_line and not any(routes):
            return
        refusal = None
        if is_write and routes and routes[0]:
            since = now - self._window(routes[0].settings)
            earlier = self._writes.get(self._source, datagram)
            if earlier and (earlier.reply is None or earlier.at > since):
                if now - earlier.at > routes[0].timeout:
                    self._numbering.repeated_late()
                return self._repeated(datagram, unit, pdu, earlier)
            if self._numbering.is_overtaken(datagram, since):
                message = "exception 0A: a later write of this master has come before this one"
                self._owner.note(self, "write_overtaken", message)
                refusal = NOT_SENT
        refusal = self._past_limit(pdu, len(self._pending)) or refusal
        write = self._writes.add(self._source, datagram, now) if is_write else None
        if refusal is None:
            self._numbering.took(datagram, is_write, now)
            self._latest_write = write or self._latest_write
        for route in routes:
            request = (
                self._refused(pdu, now, refusal)
                if refusal
                else self._request(route, unit, pdu, now)
            )
            self._pending[request] = _Asked(datagram, unit, write)
            if is_broadcast:
                self._broadcast = request
            else:
                self._awaited = request
            self._dispatch(request, now)

    def _window(self, settings: RouteSettings) -> float:
        window = settings.repeat_window
        return self._numbering.window(settings.timeout) if window is None else window

    def _repeated(self, datagram: bytes, unit: int, pdu: bytes, earlier: Write) -> None:
        """Only the latest is acknowledged again: "on, off, on" can look like a repeat too."""
        message = "took a write for a repeat, and did not send it again; see repeat_window"
        self._owner.note(self, "write_repeated", message, level=logging.INFO)
        if earlier is self._latest_write:
            self._send(earlier.reply or b"")
        elif not self._numbering.distinct:
            self._send(self._frame(datagram, unit, modbus.exception(pdu, BUSY)))

    def _frame(self, datagram: bytes, unit: int, pdu: bytes) -> bytes:
        if self._bus:
            return self._bus.frame(unit, pdu) if unit and pdu else b""
        return pdu and mbap.frame(int.from_bytes(datagram[:2]), unit, pdu)

    def _send(self, frame: bytes) -> None:
        if frame and not self.transport.is_closing():
            self.transport.write(frame)

    def on_outcome(self, request: Request, now: float) -> None:
        datagram, unit, write = self._pending.pop(request)
        frame = self._frame(datagram, unit, reply_to(request))
        if write:
            write.reply, write.at = frame, now
        if not self._bus or (request is self._awaited and now < request.expires):
            self._send(frame)
        if request.route:
            request.route.health.record(request, now)
        if self._closing:
            self.hang_up()

    def hang_up(self) -> None:
        self._closing = True
        if not self._pending:
            self.transport.close()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        super().connection_lost(exc)
