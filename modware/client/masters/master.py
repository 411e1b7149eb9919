"""One master's Modbus TCP connection: exactly one reply per request, in the master's order."""

import asyncio
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import Any, Protocol

from modware.client.masters.patience import Patience
from modware.client.masters.route import Route
from modware.client.sessions.request import Request
from modware.errors import ProtocolError
from modware.modbus import mbap
from modware.modbus import pdu as modbus
from modware.protocol import limits
from modware.protocol.requests import ANSWERED, MALFORMED, NOT_SENT, UNKNOWN
from modware.transport import sockets

_PIPELINE = limits.MASTER_PIPELINE
_OUTAGES = (NOT_SENT, UNKNOWN)


class MasterOwner(Protocol):
    """The listener, as its connections see it."""

    def route_for(self, master: "Master", transport: asyncio.Transport) -> Route | None: ...

    def welcome(self, master: "Master") -> bool: ...

    def note(self, master: "Master", code: str, message: str) -> None: ...

    def junk(self, master: "Master") -> None: ...

    def gave_up(self, master: "Master") -> None: ...

    def forget(self, master: "Master") -> None: ...


class Master(asyncio.Protocol):
    route: Route

    def __init__(self, owner: MasterOwner, master_id: int) -> None:
        self._owner, self._id = owner, master_id
        self.present = True
        self.known = False
        """It has sent a request."""
        self.active_at = 0.0
        self._pending: deque[tuple[Request, int, int]] = deque()  # with transaction and unit ids
        self._partial = b""
        self._backlog: deque[tuple[bytes, float]] = deque()  # unread, with the time it came
        self._blocked = self._closing = self._resuming = False
        self._timer: asyncio.TimerHandle | None = None  # ends a linger, or a too long request
        self._overlong: mbap.Overlong | None = None
        self._to_skip = 0
        self._patience = Patience()
        self._held: Request | None = None  # the last whose exception was kept back
        self._reuses_ids = False

    @property
    def waits(self) -> bool:
        return bool(self._pending)

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.Transport = transport
        self._write = transport.write
        self.host = sockets.endpoint(transport, "peername").host
        route = self._owner.route_for(self, transport)
        if route is None:
            return self.abort()
        self.route = route
        transport.set_write_buffer_limits(limits.MASTER_WRITE_BUFFER)
        sockets.keep_alive(transport)

    def data_received(self, data: bytes) -> None:
        if self._closing:
            return
        if type(data) is not bytes:  # Windows' event loop may give a bytearray
            data = bytes(data)
        if self._backlog or self._blocked:
            self._hold(data, monotonic())
        else:
            now = monotonic()
            if rest := self._take(data, now, now):
                self._hold(rest, now)

    def _hold(self, data: bytes, arrived: float) -> None:
        backlog = self._backlog
        backlog.append((data, arrived))
        size = sum(len(chunk) for chunk, _ in backlog)
        if len(backlog) > limits.MASTER_BACKLOG_READS or size > limits.MASTER_BACKLOG:
            self._transport.pause_reading()
        self._resume_soon()

    def _take(self, data: bytes, arrived: float, now: float) -> bytes:
        """Submit the requests in `data`, and return what the pipeline had no room for."""
        if self._partial:
            data, self._partial = self._partial + data, b""
        at, size, pending, route = 0, len(data), self._pending, self.route
        self.active_at = now
        while at < size and not self._closing:
            if len(pending) >= _PIPELINE or self._blocked:
                return data[at:]
            if self._overlong:
                at += self._skip(self._overlong, size - at, now)
                continue
            try:
                found = mbap.next_request(data, at)
            except mbap.Overlong as overlong:
                self._owner.note(self, overlong.code, str(overlong))
                self._overlong, self._to_skip = overlong, overlong.frame_size
                self._after(limits.OVERLONG_TIMEOUT, self._never_whole)
                continue
            except ProtocolError as error:
                self._owner.note(self, error.code, f"closing a master's connection: {error}")
                self.hang_up()
                break
            if found is None:
                self._partial = data[at:]
                break
            at, transaction, unit, pdu = found
            if not pdu:
                self._owner.junk(self)
                continue
            if not self.known and not self._owner.welcome(self):
                break
            # A write's deadline runs from its arrival. A read's starts now: late reads do no harm.
            since = now if arrived == now or modbus.is_read(pdu) else arrived
            request = Request(
                self, self._id, route.device, route.units[unit], pdu, since, route.timeout
            )
            if pending and not self._patience.pipelines:
                self._overtaken(transaction, arrived)
            pending.append((request, transaction, unit))
            if self.present:
                route.dispatcher.submit(request)
            else:
                request.done = True
                self.on_outcome(request, now)
        return b""

    def _skip(self, overlong: mbap.Overlong, available: int, now: float) -> int:
        """Returns how many bytes it took. With the last, the request gets its exception."""
        taken = min(self._to_skip, available)
        self._to_skip -= taken
        if not self._to_skip:
            self._overlong = None
            if self.known or self._owner.welcome(self):
                request = Request(self, self._id, b"", 0, bytes((overlong.function,)), now, 0)
                request.done, request.outcome = True, MALFORMED
                self._pending.append((request, overlong.transaction, overlong.unit))
                self._reply(now)
        return taken

    def _never_whole(self) -> None:
        if self._overlong:
            message = "closing a master's connection: its request never ended"
            self._owner.note(self, "impossible_length", f"{message}; set the master to Modbus TCP")
            self.hang_up()

    def _overtaken(self, transaction: int, arrived: float) -> None:
        previous, previous_transaction, _ = self._pending[-1]
        self._reuses_ids |= transaction == previous_transaction
        if self._patience.overtaken(arrived - previous.arrived):
            self._owner.gave_up(self)

    def on_outcome(self, request: Request, now: float) -> None:
        self._reply(now)
        self.route.health.record(request, now)

    def _reply(self, now: float) -> None:
        pending, replies = self._pending, b""
        while pending and pending[0][0].done:
            request, transaction, unit = entry = pending.popleft()
            if request.outcome == ANSWERED:
                replies += mbap.frame(transaction, unit, request.payload)
            elif self._holds_back(request, now):
                pending.appendleft(entry)
                break
            elif exception := self._exception(request, now):
                replies += mbap.frame(transaction, unit, exception)
        if replies and not self._transport.is_closing():
            self._write(replies)
        if self._backlog or self._closing or not self.present:
            self._resume_soon()

    def _holds_back(self, request: Request, now: float) -> bool:
        seconds = min(self._patience.hold_for(now - request.arrived), request.expires - now)
        if seconds <= 0 or request is self._held or self._pending:
            return False
        if request.outcome not in _OUTAGES or self.route.settings.on_failure != "exception":
            return False
        self._held = request
        asyncio.get_running_loop().call_later(seconds, lambda: self._reply(monotonic()))
        return True

    def _exception(self, request: Request, now: float) -> bytes:
        """Empty if the master is to get none."""
        if request.outcome in _OUTAGES:
            on_failure = self.route.settings.on_failure
            if on_failure == "close":
                self._pending.clear()
                self._closing = True
            if on_failure != "exception":
                return b""
            # Without ids to go by, a master that does pipeline would cross the replies that follow.
            late = self._patience.misses(now - request.arrived, bool(self._pending))
            if late and not self._reuses_ids:
                self._owner.gave_up(self)
                return b""
        return modbus.exception(request.pdu, request.outcome)

    def _after(self, seconds: float, action: Callable[[], None]) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(seconds, action)

    def _resume_soon(self) -> None:
        """Not at once, since we may be inside the dispatcher."""
        if not self._resuming:
            self._resuming = True
            asyncio.get_running_loop().call_soon(self._resume)

    def _resume(self) -> None:
        self._resuming, backlog = False, self._backlog
        while backlog and not (self._closing or self._blocked or len(self._pending) >= _PIPELINE):
            data, arrived = backlog.popleft()
            if rest := self._take(data, arrived, monotonic()):
                backlog.appendleft((rest, arrived))
        if self._transport.is_closing():
            return
        if self._closing or (not self.present and not backlog):
            if not self._pending:
                self._leave()
                self._transport.close()
                self._after(limits.MASTER_LINGER, self.abort)
        elif not backlog:
            self._transport.resume_reading()

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False
        self._resume_soon()

    def hang_up(self) -> None:
        """Close once the requests already taken have their replies."""
        self._closing = True
        self._resume_soon()

    def abort(self) -> None:
        self._closing = True
        self._transport.abort()

    def _leave(self) -> None:
        if self.present:
            self.present = False
            if self.known:
                self.route.dispatcher.master_left(self._id)

    def eof_received(self) -> bool:
        """It may have closed only its own half, so what was already sent still gets its reply."""
        self._leave()
        self._resume_soon()
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self._closing = True
        self._backlog.clear()
        if self._timer:
            self._timer.cancel()
        self._leave()
        self._owner.forget(self)
