"""The client's requests for one server: what waits, what is sent, and when each gives up.

A request is sealed into a record at most once. If its session ends first, it is answered with
"possibly sent", and never sent again.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Callable
from time import monotonic
from typing import Any

from modware.client.sessions import reasons
from modware.client.sessions.request import Request, Requester
from modware.errors import ModwareError, printable
from modware.modbus.pdu import is_read
from modware.protocol import codec, limits, requests
from modware.protocol.control import DeviceState, MasterGone, MasterOrigin, Watch
from modware.protocol.crypto import Label, PrivateKey
from modware.protocol.requests import ANSWERED, BUSY, NOT_SENT, PRIVATE, UNKNOWN
from modware.runtime.events import Events
from modware.runtime.tasks import Alarm, in_key_thread
from modware.transport.connection import Connection

_MARGIN = limits.DEADLINE_MARGIN
_MAX_OUTSTANDING = limits.MAX_OUTSTANDING


class Dispatcher:
    def __init__(
        self, client: str, server: str, events: Events, request_attention: Callable[[], None]
    ) -> None:
        """`request_attention` is called when a session is needed, or a rekey is due."""
        self._client, self.server, self._events, self._request_attention = (
            client,
            server,
            events,
            request_attention,
        )
        self.sign_writes = False
        self.connection: Connection | None = None
        self.key: PrivateKey | None = None
        self.budget = self.rekey_at = 0
        """Requests that these session keys may still carry, and how many are left at a rekey."""
        self.waiting: deque[Request] = deque()
        self._held: Counter[int] = Counter()  # how many of `waiting` each master has
        self._private: dict[int, Requester] = {}
        self._introduced: set[int] = set()  # masters whose address this session has been told
        self._alarm = Alarm(self._expire)
        self._signing: asyncio.Future[bytes] | None = None
        self._serial = 0
        self._signing_time = 0.0
        self._awaits_clock = False
        self.device_errors: dict[bytes, str | None] = {}
        """What the server says of each device that a route names. None until it has said."""

    def watch(self, device: bytes) -> None:
        if device not in self.device_errors:
            self.device_errors[device] = None
            if self.connection:
                self.connection.send_control(Watch(device.decode()))

    def attached(self) -> None:
        """A session has started."""
        assert self.connection
        for device in self.device_errors:
            self.connection.send_control(Watch(device.decode()))
        self.drain()

    def on_device_state(self, state: DeviceState) -> None:
        device = state.device.encode()
        if device in self.device_errors:
            self.device_errors[device] = state.error
            if state.error:
                self._events.note(
                    "route_down", self.server, state.error, detail=device,
                    server=self.server, device=state.device or None,
                )  # fmt: skip

    def submit(self, request: Request) -> None:
        if request.expires < self._alarm.at:
            self._alarm.set(request.expires)
        connection = self.connection
        if connection and connection.session.keepalive.agreed:
            self._refresh_clock(connection, request)
        # If there is room, whatever waits is waiting for a signature. Other masters may pass it.
        unsigned = self.sign_writes and self._unsigned(request)
        if not unsigned and self._has_room() and request.master not in self._held:
            self._send(request)
        elif len(self.waiting) >= limits.MAX_WAITING:
            self._fail(request, BUSY, "client_busy", reasons.words("client_busy"))
        else:
            self.waiting.append(request)
            self._held[request.master] += 1
            self.drain()
            if self.connection is None:
                self._request_attention()

    def _refresh_clock(self, connection: Connection, request: Request) -> None:
        """After a long quiet our estimate of the server's clock is so cautious that a deadline
        would pass on the way. Then a heartbeat goes first, if that costs less time than it wins.
        One always goes before a write, which would be late if that clock had stood still.
        """
        session, now = connection.session, monotonic()
        worthwhile = max(session.round_trip, (request.expires - request.arrived) / 10)
        needed = session.clock_is_stale(now) and not is_read(request.pdu)
        if not self._awaits_clock and (needed or session.clock_doubt(now) > worthwhile):
            self._awaits_clock = True
            connection.send(session.ping(now))

    def on_clock(self) -> None:
        if self._awaits_clock:
            self._awaits_clock = False
            self.drain()

    def _has_room(self) -> bool:
        connection = self.connection
        return (
            connection is not None
            and self.budget > 0
            and not (connection.congested or self._awaits_clock)
            and len(connection.session.records.outstanding) < _MAX_OUTSTANDING
        )

    def _unsigned(self, request: Request) -> bool:
        return self.sign_writes and not request.proof and not is_read(request.pdu)

    def drain(self) -> None:
        while self.waiting and self._has_room():
            unsigned = self._unsigned(self.waiting[0])
            if unsigned and self._sign(self.waiting[0]):
                return
            request = self.waiting.popleft()
            self._held[request.master] -= 1
            if not self._held[request.master]:
                del self._held[request.master]
            if unsigned:
                self._fail(request, NOT_SENT, "signing_behind", reasons.words("signing_behind"))
            else:
                self._send(request)

    def _send(self, request: Request) -> None:
        connection = self.connection
        assert connection
        session, expires = connection.session, request.expires
        margin = (expires - request.arrived) / 10
        deadline = session.peer_clock(expires - (margin if margin < _MARGIN else _MARGIN))
        plaintext = requests.encode_request(
            deadline, request.master, request.device, request.unit, request.pdu, request.proof
        )
        if request.master not in self._introduced:
            self._introduce(connection, request)
        if session.records.outstanding:
            connection.send_soon(session.records.request(plaintext, request))
        else:
            connection.send(session.records.request(plaintext, request))
        self.budget -= 1
        if self.budget == self.rekey_at:
            self._request_attention()

    def _introduce(self, connection: Connection, request: Request) -> None:
        if len(self._introduced) >= limits.MAX_ORIGINS:  # as the server does
            self._introduced.clear()
        self._introduced.add(request.master)
        origin = MasterOrigin(request.master, printable(request.requester.origin)[:200])
        connection.send_soon(connection.session.seal_control(codec.encode(origin)))

    def sign_with(self, key: PrivateKey | None) -> None:
        if key is not self.key:
            self.key = key
            for request in self.waiting:
                request.proof = b""

    def _sign(self, request: Request) -> bool:
        """False if it would expire first. Signing those would leave no time for any other."""
        connection, key, now = self.connection, self.key, monotonic()
        if self._signing or not connection or not key:
            return True
        # Always sign a request that has most of its time left. Otherwise one slow signature would
        # set an estimate that no later request could meet.
        needed = min(1.2 * self._signing_time + _MARGIN, 0.75 * (request.expires - request.arrived))
        if request.expires - now < needed:
            return False
        self._serial = serial = self._serial + 1
        statement = requests.write_statement(
            connection.session.id, serial, self._client, self.server,
            request.device, request.unit, request.pdu,
        )  # fmt: skip

        def signed(future: asyncio.Future[bytes]) -> None:
            self._signing, self._signing_time = None, monotonic() - now
            if future.cancelled():
                return
            if error := future.exception():
                self.withdraw(lambda other: other is request, "signing_failed", str(error))
            elif self.connection is connection and self.key is key:
                request.proof = serial.to_bytes(8) + future.result()
            self.drain()

        self._signing = in_key_thread(key.sign, Label.WRITE, statement)
        self._signing.add_done_callback(signed)
        return True

    def on_response(self, request: Any, plaintext: bytes, now: float) -> None:
        try:
            clock, outcome, flags, payload = requests.decode_response(plaintext)
        except ModwareError as error:
            self._fail(request, UNKNOWN, error.code, str(error))
            raise
        assert self.connection
        self.connection.session.observe(clock, now)
        if flags & PRIVATE and request.requester.present:
            self._private[request.master] = request.requester
        if request.done:
            message = (
                f"a response came after its deadline, {now - request.arrived:.1f} s after the "
                "request; if that is usual, raise the route's timeout"
            )
            self._events.note("late_response", self.server, message)
        elif outcome == ANSWERED:
            request.done, request.outcome, request.payload = True, ANSWERED, payload
            request.requester.on_outcome(request, now)
        else:
            code, words = reasons.explain(payload)
            if code in reasons.OF_WHOLE_DEVICE:
                words = self.device_errors.get(request.device) or words
            elif code == "deadline_passed":
                timeout = request.expires - request.arrived
                words = reasons.too_slow(self.connection.session.round_trip, timeout) or words
            self._fail(request, outcome, code, words)
        if self.waiting:
            self.drain()

    def _fail(self, request: Request, outcome: int, code: str, message: str) -> None:
        if request.done:
            return
        request.done, request.outcome, request.payload = True, outcome, code.encode()
        self._events.note(
            code, self.server, f"exception {outcome:02X}: {message}",
            server=self.server, unit=request.unit, function=request.pdu[0],
        )  # fmt: skip
        request.requester.on_outcome(request, monotonic())

    def withdraw(self, chosen: Callable[[Request], bool], code: str, message: str) -> None:
        """Fail the chosen requests among those not yet sent."""
        taken: list[Request] = []
        kept: deque[Request] = deque()
        for request in self.waiting:
            (taken if chosen(request) else kept).append(request)
        self.waiting, self._held = kept, Counter(request.master for request in kept)
        for request in taken:
            self._fail(request, NOT_SENT, code, message)

    def _in_flight(self, connection: Connection | None) -> list[Request]:
        sent = connection.session.records.outstanding.values() if connection else ()
        return [request for _, request in sent if not request.done]

    def _expire(self) -> None:
        now = monotonic()
        for request in self._in_flight(self.connection):
            if now >= request.expires:
                assert self.connection
                timeout = request.expires - request.arrived
                words = reasons.too_slow(self.connection.session.round_trip, timeout)
                self._fail(request, UNKNOWN, "no_response", words or reasons.words("no_response"))
        if self.waiting:
            message = "no session was ready within the route's timeout"
            self.withdraw(lambda request: now >= request.expires, "no_session", message)
            self.drain()
        if pending := [*self.waiting, *self._in_flight(self.connection)]:
            self._alarm.set(min(request.expires for request in pending))

    def master_left(self, master: int) -> None:
        self._private.pop(master, None)
        self._introduced.discard(master)
        if master in self._held:
            self.withdraw(
                lambda request: request.master == master, "master_gone", "its master left"
            )
            self.drain()
        if self.connection:
            self.connection.send_control(MasterGone(master))

    def master_gave_up(self, master: int) -> None:
        """Drop what it has not yet sent, unless that would cost it its own device connection."""
        if master not in self._private:
            self.master_left(master)

    def device_left(self, master: int) -> None:
        if requester := self._private.pop(master, None):
            message = "its own device connection has ended"
            self.withdraw(lambda request: request.master == master, "device_down", message)
            requester.hang_up()

    def detach(self, error: ModwareError) -> None:
        connection, self.connection = self.connection, None
        self.device_errors, self._awaits_clock = dict.fromkeys(self.device_errors), False
        self._introduced.clear()
        self.sign_with(None)  # a signature names its session
        for request in self._in_flight(connection):
            self._fail(request, UNKNOWN, "session_lost", f"the session ended: {error}")
        for master in list(self._private):
            self.device_left(master)

    def close(self) -> None:
        self._alarm.cancel()
        self.withdraw(lambda _: True, "stopping", "the route is closing")
