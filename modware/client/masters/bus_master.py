"""A master that speaks RTU or ASCII, on a serial line or over TCP.

It has no transaction ids, so it would take a late reply for the answer to its next request. And it
may share its line with real devices. So we speak only while it is waiting for us.
"""

import asyncio
from time import monotonic
from typing import Any

from modware.client.masters.connection import OUTAGES, MasterConnection, MasterOwner, reply_to
from modware.client.masters.route import Route
from modware.client.sessions.request import Request
from modware.endpoints import schemes
from modware.endpoints.url import EndpointUrl
from modware.modbus import pdu as modbus
from modware.modbus.echo import EchoFilter
from modware.modbus.scanner import Found, Frame
from modware.protocol import limits
from modware.runtime.tasks import Alarm

_GLITCH = 1  # bytes that a line may make up when the master's driver lets go of it


class BusMaster(MasterConnection):
    def __init__(
        self, owner: MasterOwner, master_id: int, url: EndpointUrl, echo: bool | None
    ) -> None:
        super().__init__(owner, master_id)
        self._url, self._framing = url, schemes.bus_framing(url)
        self._shares_line = bool(url.line.baud)
        self._scanner = self._framing.scanner(self, url.character_time, url.frame_gap)
        self._echo = EchoFilter(echo if self._shares_line else bool(echo))
        self._alarm = Alarm(lambda: self._handle(self._scanner.wake(monotonic())))
        self._awaited: tuple[Request, int] | None = None  # with the master's unit id
        self._heard_since = self._unfinished = 0

    def __contains__(self, unit: object) -> bool:
        """Whether a frame with this unit id is a request to us."""
        return not self._shares_line or (isinstance(unit, int) and bool(self.table.by_unit[unit]))

    @property
    def waits(self) -> bool:
        return self._awaited is not None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        if self._url.path and not self._closing:
            self.host = self._url.path
            self._owner.welcome(self)

    def data_received(self, data: bytes) -> None:
        now = self.active_at = monotonic()
        heard = self._echo.filter(bytes(data), now)
        if heard:
            self._heard_since += len(heard)
            self._handle(self._scanner.feed(heard, now))

    def _handle(self, found: list[Found]) -> None:
        last = next((each for each in reversed(found) if isinstance(each, Frame)), None)
        for each in found:
            self._echo.followed_by(sound_frame=isinstance(each, Frame))
            if not isinstance(each, Frame):
                self._noise(each)
            elif not self._closing and (self.known or self._owner.welcome(self)):
                self._moved_on()
                self._take(each, is_latest=each is last)
        if not self._closing:
            self._alarm.set(self._scanner.due)

    def _noise(self, data: bytes) -> None:
        if len(data) > _GLITCH and not self._owner.check_framing(self, data):
            message = "dropped bytes that are no frame; check baud, parity and wiring"
            self._owner.note(self, "line_noise", message)

    def _moved_on(self) -> None:
        if self._awaited:
            (request, _), self._awaited = self._awaited, None
            self._abandon(request)

    def _take(self, frame: Frame, is_latest: bool) -> None:
        unit, pdu, _ = frame
        if unit == 0:
            for route in self.table.broadcast if pdu[0] in modbus.BROADCASTABLE else ():
                self._broadcast = self._bounded(route, frame)
                self._submit(self._broadcast)
        elif unit in self and pdu[0] < 0x80:
            if not is_latest:
                message = "dropped a request, since the master has sent something after it"
                return self._owner.note(self, "request_overtaken", message, unit=unit)
            request = self._bounded(self.table.by_unit[unit], frame)
            self._awaited, self._heard_since = (request, unit), len(self._scanner.buffer)
            self._submit(request)

    def _bounded(self, route: Route | None, frame: Frame) -> Request:
        if refusal := self._past_limit(frame.pdu, self._unfinished):
            return self._refused(frame.pdu, frame.ended, refusal)
        return self._request(route, *frame)

    def _submit(self, request: Request) -> None:
        self._unfinished += 1
        self._dispatch(request, monotonic())

    def on_outcome(self, request: Request, now: float) -> None:
        self._unfinished -= 1
        if request.route:
            request.route.health.record(request, now)
        pause = request.arrived + self._url.frame_gap - now
        if pause > 0:  # the master needs it to turn its driver round
            asyncio.get_running_loop().call_later(pause + 0.001, self._reply, request)
        else:
            self._reply(request)

    def _reply(self, request: Request) -> None:
        if not self._awaited or self._awaited[0] is not request:
            return
        (_, unit), self._awaited, now = self._awaited, None, monotonic()
        in_time = now < request.expires and self._heard_since <= _GLITCH
        if in_time and (pdu := reply_to(request)) and not self.transport.is_closing():
            frame = self._framing.frame(unit, pdu)
            self._echo.sent(frame, now + len(frame) * self._url.character_time, pdu == request.pdu)
            self.transport.write(frame)
        closes = request.route and request.route.settings.on_failure == "close"
        if self._closing or (closes and request.outcome in OUTAGES):
            self.hang_up()

    def pause_writing(self) -> None:
        """A master that has stopped reading must not get old replies when it starts again."""
        asyncio.get_running_loop().call_soon(self.abort)

    def hang_up(self) -> None:
        self._closing = True
        if not self._awaited:
            self.transport.close()
            asyncio.get_running_loop().call_later(limits.MASTER_LINGER, self.abort)

    def eof_received(self) -> bool:
        self._leave()
        self.hang_up()
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self._alarm.cancel()
        super().connection_lost(exc)
