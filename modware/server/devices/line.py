"""One connection's worth of a device: its queue, its pacing and the matching of its replies.

No I/O: bytes and the time come in, and a Port carries out what is decided here. Whatever the
device does, each job is finished exactly once and written at most once.
"""

import logging
import math
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Protocol

from modware.modbus import hidden
from modware.modbus import pdu as modbus
from modware.modbus.framer import Event, Trouble
from modware.protocol import limits
from modware.protocol.rate import Backoff
from modware.protocol.requests import ANSWERED, BUSY, NOT_SENT, REFUSED, UNKNOWN
from modware.runtime.events import Events, Traffic
from modware.runtime.outages import Outages
from modware.server.devices import advice
from modware.server.devices.health import UnitHealth
from modware.server.devices.late import LateReplies
from modware.server.devices.parsers import KnownFunctions, Settling
from modware.server.devices.queue import FairQueue, Job
from modware.server.devices.settings import DeviceSettings

_BROADCAST = -1  # the key of a request that expects no reply
_SHORT_LIVED = 1.0  # a connection that ends sooner, without a reply, counts as a failed attempt


class Port(Protocol):
    def open(self) -> None:
        """Later call the line's `connected` or `connect_failed`."""

    def write(self, frame: bytes, soon: bool) -> None:
        """With `soon`, it may wait for the other frames of this turn of the loop."""

    def drop(self) -> None:
        """Close the connection, or give up opening it. Report nothing more of it."""

    def wake_at(self, when: float) -> None:
        """Call the line's `wake` no later than this."""

    def ended(self) -> None:
        """A private line has lost its connection for good."""


class State(Enum):
    DOWN = auto()
    CONNECTING = auto()
    UP = auto()
    ENDED = auto()


_UP = State.UP


class Line:
    def __init__(
        self,
        settings: DeviceSettings,
        port: Port,
        clock: Callable[[], float],
        events: Events,
        traffic: Traffic,
    ) -> None:
        self._port, self._clock, self._events, self._traffic = port, clock, events, traffic
        self._framer = settings.framer()
        self.state = State.DOWN
        self.error = ""
        self.queue = FairQueue()
        self.health, self.outages = UnitHealth(), Outages()
        self.in_flight: dict[int, tuple[Job, float]] = {}
        """By key, with the time at which we stop waiting."""
        self._late = LateReplies(self._framer)
        self._resting = self._late.resting
        self._backoff = Backoff()
        self._ready_at = self._quiet_at = self._connected_at = 0.0
        self._silent_timeouts = 0
        self._taking = True
        self._known, self._settling = KnownFunctions(), Settling()
        self._doubted: Job | None = None
        """It may have left bytes in the device, so nothing may follow it on this connection."""
        self.configure(settings)

    def configure(self, settings: DeviceSettings) -> None:
        """Anything but the URL and `shared` may change. Only other framing costs the connection."""
        if settings.options != self._framer.options:
            self._reconnect(self._clock(), message="the device's settings have changed")
            self._framer = self._late.framer = settings.framer()
        self.settings = settings
        self._character = settings.url.character_time
        self._frame_gap = settings.url.frame_gap
        self._gap = max(settings.request_gap, self._frame_gap)
        self._unit_zero_is_special = settings.broadcast or settings.url.is_bus
        self._settle = settings.settle_time
        self._guards_stream = not (settings.url.is_bus or settings.trust_framing)
        self._guards_bus = settings.is_rtu and not settings.trust_framing

    def hold(self, until: float) -> None:
        """Send nothing before then, so that whatever comes meanwhile is dropped."""
        self._ready_at = max(self._ready_at, until)

    def settled_at(self) -> float:
        """Of a closed line: when no reply that a successor could mistake is still to come."""
        return max([self._ready_at, self._settling.until, *self._resting.values()])

    def _note(
        self, code: str, message: str, level: int = logging.WARNING, **fields: object
    ) -> None:
        name = self.settings.name
        self._events.note(code, name, message, level=level, device=name, **fields)

    def _fail(self, job: Job, outcome: int, code: str, message: str) -> None:
        self._traffic.failures += 1
        self._note(code, message, client=job.owner.name, unit=job.unit, function=job.pdu[0])
        job.owner.finish(job, outcome, code.encode())

    # Requests

    def submit(self, job: Job) -> None:
        now = self._clock()
        if not self._taking:
            self._fail(job, NOT_SENT, "device_down", "the device connection is being closed")
        elif self._may_send(now) and not self.queue.clients and not self._resting:
            self._send(job, now)
        elif self.health.fails_fast(job.unit, now):
            self._unit_down(job)
        elif self.queue.add(job, self.settings.queue_size):
            self._port.wake_at(job.deadline)
            self._pump(now)
        else:
            self._fail(job, BUSY, "queue_full", "the queue is full; poll less, or raise queue_size")

    def withdraw(self, chosen: Callable[[Job], bool], code: str, message: str) -> None:
        """Fail the chosen jobs among those not yet sent."""
        for job in self.queue.take(chosen):
            self._fail(job, NOT_SENT, code, message)

    def _may_send(self, now: float) -> bool:
        return (
            self.state is _UP
            and len(self.in_flight) < self.settings.max_in_flight
            and now >= self._ready_at
            and self._doubted is None
        )

    def _pump(self, now: float) -> None:
        while self.queue.clients:
            if not self._may_send(now):
                if self.state is State.DOWN:
                    self._connect_if_due(now)
                elif now < self._ready_at:
                    self._port.wake_at(self._ready_at)
                return
            now = self._clock()
            job = self.queue.pop(partial(self._must_rest, now) if self._resting else None)
            if job is None:
                return
            self._send(job, now)

    def _must_rest(self, now: float, job: Job) -> bool:
        resting = self._framer.key_of(job.unit) in self._resting
        return resting and not self.health.fails_fast(job.unit, now)

    def _unit_down(self, job: Job) -> None:
        self.outages.failed(job.unit, "unit_down", self._clock())
        self._fail(job, NOT_SENT, "unit_down", "the unit is down; see probe_interval")

    def _expired(self, job: Job) -> None:
        """A queue grows when the device is away too, and then polling less is no cure."""
        if self.state is not _UP:
            self._fail(job, NOT_SENT, "device_down", self.error or "the device is not connected")
        elif self._silent_timeouts or job.unit in self.health.timeouts:
            message = "it waited behind requests that the device did not answer; check the device"
            self._fail(job, NOT_SENT, "behind_timeouts", message)
        else:
            message = "dropped a request whose deadline had passed; see the route's timeout"
            self._fail(job, NOT_SENT, "deadline_passed", message)

    def _defer(self, job: Job, until: float) -> None:
        self.queue.put_back(job)
        self.hold(until)
        self._port.wake_at(min(until, job.deadline))

    def _waits_for_bus(self, job: Job, now: float) -> bool:
        if now < (settled := self._settling.due(job)):
            self._defer(job, settled)
            return True
        if self._guards_bus and (spacer := self._framer.spacer(job.unit, job.pdu)):
            message = "this request and the bytes before it spell a write, so one byte goes between"
            self._note("frames_spaced", message, client=job.owner.name, unit=job.unit)
            self._port.write(spacer, False)
            self._defer(job, now + self._character + max(self._settle, self.settings.silence_time))
            return True
        return False

    def _send(self, job: Job, now: float) -> None:
        """The last checks, and the only place where a request is written."""
        framer, unit, pdu = self._framer, job.unit, job.pdu
        if now >= job.deadline:
            return self._expired(job)
        if self.health.probe_at and self.health.fails_fast(unit, now):
            return self._unit_down(job)
        broadcast = unit == 0 and self._unit_zero_is_special
        if broadcast and not (self.settings.broadcast and pdu[0] in modbus.BROADCASTABLE):
            return self._fail(job, NOT_SENT, "no_broadcast", advice.NO_BROADCAST)
        if framer.buffer and not self.in_flight:
            if framer.torn():
                self._note("torn_reply", "reconnecting: part of a late reply has come")
                self._defer(job, now)
                return self._reconnect(now)
            framer.clear()
        if (self._settle or self._guards_bus) and self._waits_for_bus(job, now):
            return
        plain_read = 0 < pdu[0] <= 4 and not pdu[3] and 0 < pdu[4] <= 125
        if not plain_read and self._guards_stream and self._known.doubts(job):
            if job.hides_write:
                return self._fail(job, REFUSED, "hidden_write", advice.HIDDEN_WRITE)
            self._doubted = job
        key, frame = framer.encode(unit, pdu)
        wait = self.settings.timeout
        if broadcast:
            del framer.expected[key]
            key, wait = _BROADCAST, self.settings.turnaround
        if self._character:
            reply = 0 if broadcast else framer.wire_size(modbus.likely_reply_size(pdu))
            wait += (len(frame) + reply) * self._character
        job.sent_at = now
        # Only a read may wait for company: anything else leaves right after its deadline's check.
        soon = pdu[0] <= 4 and bool(self.in_flight)
        self.in_flight[key] = (job, now + wait)
        self._port.write(frame, soon)
        self._port.wake_at(now + wait)

    # Replies

    def received(self, data: bytes) -> None:
        now = self._clock()
        if self._frame_gap:
            self._ready_at = max(self._ready_at, now + self._frame_gap)
        self._handle(self._framer.feed(data), now)
        if self._framer.wants_silence:
            self._quiet_at = now + self.settings.silence_time
            self._port.wake_at(self._quiet_at)
        if self._doubted:
            self._end_doubt(now)
        if self.queue.clients:
            self._pump(now)

    def _handle(self, events: list[Event], now: float) -> None:
        for event in events:
            if not isinstance(event, tuple):
                self._trouble(event, now)
                continue
            key, reply = event
            self._silent_timeouts = 0
            if self._gap:
                self._ready_at = max(self._ready_at, now + self._gap)
            waiting = self.in_flight.pop(key, None)
            if waiting is None:
                self._late.forget(key)
                self._settling.unsettle(now + self._settle)
                self._note("late_reply", "dropped a reply that came too late; see timeout")
                continue
            job = waiting[0]
            if self._settle:
                self._settling.answered(job, reply, now, self._settle)
            wrong = self.settings.check_replies and not modbus.answers(job.pdu, reply)
            if self.outages.streaks or reply[0] > 0x7F or wrong:
                self._heard_from(job.unit, wrong or modbus.is_gateway_failure(reply), now)
            if wrong:
                self._abandon(key, *waiting)  # the right one may follow
                self._fail(job, UNKNOWN, "wrong_reply", advice.WRONG_REPLY)
                if self._reconnect_ends_doubt():
                    return self._reconnect(now)
            else:
                if job is self._doubted and self._known.learn(job, reply):
                    self._doubted = None
                job.owner.finish(job, ANSWERED, reply)
                self._traffic.replied(job.sent_at, now)

    def _heard_from(self, unit: int, useless: bool, now: float) -> None:
        if self.health.answered(unit):
            self._note("unit_back", "the unit answers again", logging.INFO, unit=unit)
        if useless:
            self.outages.failed(unit, "wrong_reply", now)
        else:
            self.outages.answered(unit)

    def _end_doubt(self, now: float) -> None:
        if self._doubted and not self.in_flight:
            message = "reconnecting: the device may not have read a request to its end"
            self._note("unread_request", message, logging.INFO, function=self._doubted.pdu[0])
            self._reconnect(now)

    def _trouble(self, trouble: Trouble, now: float) -> None:
        waiting = bool(self.in_flight) and _BROADCAST not in self.in_flight
        message = advice.on_trouble(trouble, self.settings, waiting)
        if not (trouble.fatal and self.in_flight):  # else each request that it costs says so
            self._note(trouble.value, message)
        if trouble.fatal:
            self._reconnect(now, trouble.value, message)

    def _abandon(self, key: int, job: Job, until: float) -> None:
        """However early we give up, the reply has its full timeout and then the drain to come."""
        drain = self.settings.drain_time
        self._settling.unsettle(self._sent_by(job) + self._settle)
        self._late.watch(key, job.pdu, until + drain if drain else job.sent_at)
        if key in self._resting:
            self._port.wake_at(self._resting[key])

    def _sent_by(self, job: Job) -> float:
        """When its last byte left. Behind a gateway we cannot know, so that counts as now."""
        if not self.settings.url.is_bus or self._framer.has_heard():
            return self._clock()
        return job.sent_at + self._framer.wire_size(len(job.pdu)) * self._character

    def _reconnect_ends_doubt(self) -> bool:
        """Without ids, a reply that is held up in TCP could come at any time."""
        return not self._framer.unique_keys and self.settings.url.address is not None

    # Time

    def wake(self) -> None:
        now, framer = self._clock(), self._framer
        if framer.wants_silence and now >= self._quiet_at:
            self._handle(framer.silence(), now)
        for key in [key for key, (_, until) in self.in_flight.items() if now >= until]:
            if key in self.in_flight:
                self._timed_out(key, now)
        self._end_doubt(now)
        self._late.expire(now)
        for job in self.queue.take(lambda job: now >= job.deadline):
            self._expired(job)
        if self.state is State.DOWN:
            self._connect_if_due(now)
        self._pump(now)
        due = [*self.queue.deadlines(), *(until for _, until in self.in_flight.values())]
        due += self._resting.values()
        due += [self._quiet_at] if framer.wants_silence else []
        if due:
            self._port.wake_at(min(due))

    def _timed_out(self, key: int, now: float) -> None:
        job, until = self.in_flight.pop(key)
        self.hold(now + self._gap)
        if key == _BROADCAST:
            if hidden.confuses_bystanders(job.pdu):
                self._settling.unsettle(self._sent_by(job) + self._settle)
            return job.owner.finish(job, ANSWERED, modbus.acknowledgement(job.pdu))
        self._abandon(key, job, until)
        torn, last_reply = self._framer.torn(), self._traffic.last_reply or -math.inf
        message = advice.on_timeout(
            self.settings, job.sent_at - self._connected_at, job.sent_at - last_reply
        )
        code, message = "device_timeout", advice.TORN if torn else message
        if near_miss := self._framer.near_miss(key):
            code, message = near_miss.value, advice.on_trouble(near_miss, self.settings, True)
        self._fail(job, UNKNOWN, code, message)
        self.outages.failed(job.unit, code, now)
        if not near_miss and self.health.timed_out(job.unit, now + self.settings.probe_interval):
            self._note("unit_down", "the unit is down: its requests now fail fast", unit=job.unit)
        self._silent_timeouts += 1
        if self._silent_timeouts >= limits.TIMEOUTS_IN_A_ROW and self.settings.url.address:
            self._note("device_silent", "reconnecting: the connection has gone silent")
            self.health.probe_all()
            self._reconnect(now)
        elif torn or self._reconnect_ends_doubt():
            self._reconnect(now)

    # The connection

    def _connect_if_due(self, now: float) -> None:
        due = self._backoff.due(wanted=bool(self.queue.clients))
        if now >= due:
            self.state = State.CONNECTING
            self._port.open()
        else:
            self._port.wake_at(due)

    def connected(self) -> None:
        now = self._clock()
        if self.error:
            self._note("device_connected", "connected to the device", logging.INFO)
        self.state, self.error, self._connected_at = _UP, "", now
        self.hold(now + self.settings.connect_delay)
        self._pump(now)

    def connect_failed(self, reason: str) -> None:
        now = self._clock()
        self.state, self.error = State.DOWN, reason
        self._note("device_unreachable", reason)
        self._backoff.failed(now)
        self.health.probe_all()
        self.withdraw(lambda _: True, "device_down", "the device is not connected")
        if self.settings.shared:
            self._connect_if_due(now)

    def lost(self) -> None:
        """The device closed the connection. When it was idle, that is no error."""
        now = self._clock()
        if self._framer.wants_silence:
            self._handle(self._framer.silence(), now)
            if self.state is not _UP:
                return
        if self.settings.url.address and not self.in_flight and self._fruitless(now):
            self.error = advice.TURNED_AWAY
            self._note("device_unreachable", self.error)
        else:
            self._note("device_closed", "the device closed the connection", logging.DEBUG)
        self.health.probe_all()
        self._reconnect(now)

    def _fruitless(self, now: float) -> bool:
        answered = (self._traffic.last_reply or -math.inf) >= self._connected_at
        return not answered and now - self._connected_at <= _SHORT_LIVED

    def _reconnect(
        self, now: float, code: str = "device_lost", message: str = "the connection ended"
    ) -> None:
        if self.state is not _UP:  # finishing a job can end its session, and so close this line
            return
        self._disconnect(now, code, message)
        if not self.settings.shared:
            self.close()
            return self._port.ended()
        if self._fruitless(now):
            self._backoff.failed(now)
        else:
            self._backoff.succeeded()
        self._connect_if_due(now)

    def _disconnect(self, now: float, code: str, message: str) -> None:
        self.state = State.DOWN
        self._port.drop()
        self._framer.clear()
        self._silent_timeouts = 0
        self._known, self._doubted = KnownFunctions(), None
        unanswered, self.in_flight = self.in_flight, {}
        for key, (job, until) in unanswered.items():
            if key == _BROADCAST:  # the units still need their turnaround
                self.hold(until)
                self._settling.unsettle(until + self._settle)
            else:
                self._abandon(key, job, until)
                self.outages.failed(job.unit, code, now)
            self.hold(now + self._gap)
            self._fail(job, UNKNOWN, code, f"outcome unknown: {message}")
        self._late.disconnected()

    def stop_taking(self) -> None:
        """Fail all that is not yet sent, now and later. What is in flight may still be answered."""
        self._taking = False
        self.withdraw(lambda _: True, "device_down", "the device connection is being closed")

    def close(self) -> None:
        self._disconnect(self._clock(), "device_lost", "the connection was closed")
        self.state = State.ENDED
        self.stop_taking()
