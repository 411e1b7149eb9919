"""One master's Modbus TCP connection: exactly one reply per request, in the master's order."""

import asyncio
from collections import deque
from collections.abc import Callable
from time import monotonic

from modware.client.masters.connection import OUTAGES, MasterConnection, MasterOwner
from modware.client.masters.patience import Patience
from modware.client.sessions.request import Request
from modware.errors import ProtocolError
from modware.modbus import mbap
from modware.modbus import pdu as modbus
from modware.protocol import limits
from modware.protocol.requests import ANSWERED, MALFORMED

_PIPELINE = limits.MASTER_PIPELINE


class Master(MasterConnection):
    def __init__(self, owner: MasterOwner, master_id: int) -> None:
        super().__init__(owner, master_id)
        self._pending: deque[tuple[Request, int, int]] = deque()  # with transaction and unit ids
        self._partial = b""
        self._backlog: deque[tuple[bytes, float]] = deque()  # unread, with the time it came
        self._blocked = self._resuming = False
        self._timer: asyncio.TimerHandle | None = None  # ends a linger, or a too long request
        self._overlong: mbap.Overlong | None = None
        self._to_skip = 0
        self._patience = Patience()
        self._held: Request | None = None  # the last whose exception was kept back
        self._reuses_ids = False

    @property
    def waits(self) -> bool:
        return bool(self._pending)

    def data_received(self, data: bytes) -> None:
        if self._closing:
            return
        if type(data) is not bytes:  # Windows' event loop may give a bytearray
            data = bytes(data)
        if not self.known:
            self._owner.check_framing(self, self._partial + data)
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
            self.transport.pause_reading()
        self._resume_soon()

    def _take(self, data: bytes, arrived: float, now: float) -> bytes:
        """Submit the requests in `data`, and return what the pipeline had no room for."""
        if self._partial:
            data, self._partial = self._partial + data, b""
        at, size, pending, routes = 0, len(data), self._pending, self.table.by_unit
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
            request = self._request(routes[unit], unit, pdu, since)
            if pending and not self._patience.pipelines:
                self._overtaken(transaction, arrived)
            pending.append((request, transaction, unit))
            if self.present and not request.done:
                request.route.dispatcher.submit(request)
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
                request = self._refused(bytes((overlong.function,)), now, MALFORMED)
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
        if self._patience.overtaken(arrived - previous.arrived) and previous.route:
            self._owner.gave_up(self, previous.route.timeout)

    def on_outcome(self, request: Request, now: float) -> None:
        self._reply(now)
        if request.route:
            request.route.health.record(request, now)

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
        if replies and not self.transport.is_closing():
            self.transport.write(replies)
        if self._backlog or self._closing or not self.present:
            self._resume_soon()

    def _holds_back(self, request: Request, now: float) -> bool:
        seconds = min(self._patience.hold_for(now - request.arrived), request.expires - now)
        if seconds <= 0 or request is self._held or self._pending or not request.route:
            return False
        if request.outcome not in OUTAGES or request.route.settings.on_failure != "exception":
            return False
        self._held = request
        asyncio.get_running_loop().call_later(seconds, lambda: self._reply(monotonic()))
        return True

    def _exception(self, request: Request, now: float) -> bytes:
        """Empty if the master is to get none."""
        if request.outcome in OUTAGES and request.route:
            on_failure = request.route.settings.on_failure
            if on_failure == "close":
                self._pending.clear()
                self._closing = True
            if on_failure != "exception":
                return b""
            # Without ids to go by, a master that does pipeline would cross the replies that follow.
            late = self._patience.misses(now - request.arrived, bool(self._pending))
            if late and not self._reuses_ids:
                self._owner.gave_up(self, request.route.timeout)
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
        if self.transport.is_closing():
            return
        if self._closing or (not self.present and not backlog):
            if not self._pending:
                self._leave()
                self.transport.close()
                self._after(limits.MASTER_LINGER, self.abort)
        elif not backlog:
            self.transport.resume_reading()

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False
        self._resume_soon()

    def hang_up(self) -> None:
        self._closing = True
        self._resume_soon()

    def eof_received(self) -> bool:
        """It may have closed only its own half, so what was already sent still gets its reply."""
        self._leave()
        self._resume_soon()
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self._backlog.clear()
        if self._timer:
            self._timer.cancel()
        super().connection_lost(exc)
