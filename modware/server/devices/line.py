"""One connection's worth of a device: it decides what becomes of each request.

The queue, the pacer, the requests in flight, the units' health and the connector each keep their
own state, and a Line tells them of each event. No I/O: bytes and the time come in, and a Port
carries out what is decided. Whatever the device does, each job is finished exactly once and written
at most once.
"""

import logging
import math
from collections.abc import Callable
from functools import partial

from modware.modbus import hidden
from modware.modbus import pdu as modbus
from modware.modbus.framer import Event, Trouble
from modware.protocol import limits
from modware.protocol.requests import ANSWERED, BUSY, NOT_SENT, REFUSED, UNKNOWN
from modware.runtime.events import Events, ReplyStats
from modware.server.devices import advice
from modware.server.devices.connector import Connector, Port, State
from modware.server.devices.health import UnitHealth
from modware.server.devices.in_flight import BROADCAST, InFlight
from modware.server.devices.intake import FramingWatch, without_chatter
from modware.server.devices.known_functions import KnownFunctions
from modware.server.devices.pacing import Pacer
from modware.server.devices.queue import FairQueue, Job
from modware.server.devices.settings import DeviceSettings
from modware.server.devices.sharing import SharedReads

_UP = State.UP


class Line:
    def __init__(
        self,
        settings: DeviceSettings,
        port: Port,
        clock: Callable[[], float],
        events: Events,
        stats: ReplyStats,
    ) -> None:
        self._port, self._clock, self._events, self._stats = port, clock, events, stats
        self.queue, self.health, self.connector = FairQueue(), UnitHealth(), Connector(port)
        self._pacer, self._sent = Pacer(settings), InFlight(settings)
        self.in_flight, self._resting = self._sent.jobs, self._sent.late.resting
        self._known = KnownFunctions()
        self._doubted: Job | None = None
        """It may have left bytes in the device, so nothing may follow it on this connection."""
        self._silent_timeouts = 0
        self._taking = True
        self._watch = FramingWatch()
        self._active_at = 0.0
        self.configure(settings)

    def configure(self, settings: DeviceSettings) -> None:
        """Anything but the URL and `shared` may change. Only other framing costs the connection."""
        if settings.options != self._sent.framer.options:
            self._reconnect(self._clock(), message="the device's settings have changed")
        self.settings = settings
        self._pacer.configure(settings)
        self._sent.configure(settings)
        self._unit_zero_is_special = settings.broadcast or settings.url.is_bus
        self._guards_stream = not (settings.url.is_bus or settings.trust_framing)
        self._guards_bus = settings.is_rtu and not settings.trust_framing
        dialect, age = settings.options.dialect, settings.share_reads
        self._answers, self._chatter = dialect.answers, settings.chatter
        self._shared = None if age is None else SharedReads(age, dialect.is_shareable)
        self._whole_frames = settings.url.is_datagram and not settings.url.is_bus
        if self.connector.connected_at:  # idle_close may have come or gone
            self._port.wake_at(0.0)

    def hold(self, until: float) -> None:
        """Send nothing before then, so that whatever comes meanwhile is dropped."""
        self._pacer.hold(until)

    def settled_at(self) -> float:
        """Of a closed line: when no reply that a successor could mistake is still to come."""
        return max([self._pacer.ready_at, self._pacer.settled_at, *self._resting.values()])

    def _note(
        self, code: str, message: str, level: int = logging.WARNING, **fields: object
    ) -> None:
        name = self.settings.name
        self._events.note(code, name, message, level=level, device=name, **fields)

    def _fail(self, job: Job, outcome: int, code: str, message: str) -> None:
        self._stats.failures += 1
        self._note(code, message, client=job.owner.name, unit=job.unit, function=job.pdu[0])
        job.owner.finish(job, outcome, code.encode())

    # Requests

    def submit(self, job: Job) -> None:
        now = self._clock()
        if not self._taking:
            self._fail(job, NOT_SENT, "device_down", "the device connection is being closed")
        elif self._shared and (reply := self._shared.recent(job, self.queue, now)):
            self._share(reply, [job])
        elif self._may_send(now) and not self.queue.clients and not self._resting:
            self._send(job, now)
        elif self.health.fails_fast(job.unit, now):
            self._unit_down(job)
        elif self.queue.add(job, self.settings.queue_size):
            self._port.wake_at(job.deadline)
            self._send_queued(now)
        else:
            self._fail(job, BUSY, "queue_full", "the queue is full; poll less, or raise queue_size")

    def _share(self, reply: bytes, jobs: list[Job]) -> None:
        for job in jobs:
            self._events.counts["read_shared", self.settings.name] += 1
            job.owner.finish(job, ANSWERED, reply)

    def withdraw(self, chosen: Callable[[Job], bool], code: str, message: str) -> None:
        """Fail the chosen jobs among those not yet sent."""
        for job in self.queue.take(chosen):
            self._fail(job, NOT_SENT, code, message)

    def _may_send(self, now: float) -> bool:
        return (
            self.connector.state is _UP
            and len(self.in_flight) < self.settings.max_in_flight
            and now >= self._pacer.ready_at
            and self._doubted is None
        )

    def _send_queued(self, now: float) -> None:
        while self.queue.clients:
            if not self._may_send(now):
                if self.connector.state is State.DOWN:
                    self._connect_if_due(now)
                elif now < self._pacer.ready_at:
                    self._port.wake_at(self._pacer.ready_at)
                return
            now = self._clock()
            job = self.queue.pop(partial(self._must_rest, now) if self._resting else None)
            if job is None:
                return
            self._send(job, now)

    def _must_rest(self, now: float, job: Job) -> bool:
        resting = self._sent.framer.key_of(job.unit) in self._resting
        return resting and not self.health.fails_fast(job.unit, now)

    def _unit_down(self, job: Job) -> None:
        self.health.outages.failed(job.unit, "unit_down", self._clock())
        self._fail(job, NOT_SENT, "unit_down", "the unit is down; see probe_interval")

    def _expired(self, job: Job) -> None:
        """A queue grows when the device is away too, and then polling less is no cure."""
        if self.connector.state is not _UP:
            message = self.connector.error or "the device is not connected"
            self._fail(job, NOT_SENT, "device_down", message)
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
        if now < (settled := self._pacer.settled_for(job)):
            self._defer(job, settled)
            return True
        if self._guards_bus and (spacer := self._sent.framer.spacer(job.unit, job.pdu)):
            message = "this request and the bytes before it spell a write, so one byte goes between"
            self._note("frames_spaced", message, client=job.owner.name, unit=job.unit)
            self._port.write(spacer, False)
            pause = max(self._pacer.settle, self.settings.silence_time)
            self._defer(job, now + self.settings.url.character_time + pause)
            return True
        return False

    def _send(self, job: Job, now: float) -> None:
        """The last checks, and the only place where a request is written."""
        framer, unit, pdu = self._sent.framer, job.unit, job.pdu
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
        if self._sent.late.held_up and framer.key_of(unit) in self._sent.late.held_up:
            self._defer(job, now)
            return self._reconnect(now)
        if (self._pacer.settle or self._guards_bus) and self._waits_for_bus(job, now):
            return
        plain_read = 0 < pdu[0] <= 4 and not pdu[3] and 0 < pdu[4] <= 125
        if not plain_read and self._guards_stream and self._known.doubts(job):
            if job.hides_write:
                return self._fail(job, REFUSED, "hidden_write", advice.HIDDEN_WRITE)
            self._doubted = job
        # Reads may be batched into one write. Anything else leaves as its deadline is checked.
        batched = pdu[0] <= 4 and bool(self.in_flight)
        if self._shared:
            self._shared.sending(job, (other for other, _ in self.in_flight.values()))
        frame, until = self._sent.start(job, now, broadcast)
        self._watch.heard = b""
        self._port.write(frame, batched)
        self._port.wake_at(until)

    # Replies

    def received(self, data: bytes) -> None:
        if self._chatter and not self._sent.framer.buffer:
            data = without_chatter(data, self._chatter)
            if not data:
                return
        now = self._active_at = self._clock()
        self.connector.error = ""
        if self._pacer.frame_gap:
            self._pacer.hold(now + self._pacer.frame_gap)
        self._handle(self._sent.framer.feed(data), now)
        if self._whole_frames and self._sent.framer.buffer:  # no later datagram may complete it
            self._handle(self._sent.framer.silence(), now)
            self._sent.framer.clear()
        if not self._stats.replies and (message := self._watch.hear(data, self.settings)):
            self._note("wrong_framing", message)
        if self.settings.idle_close is not None:
            self._port.wake_at(now + self.settings.idle_close)
        if self._sent.framer.wants_silence:
            self._sent.quiet_at = now + self.settings.silence_time
            self._port.wake_at(self._sent.quiet_at)
        if self._doubted:
            self._replace_if_doubted(now)
        if self.queue.clients:
            self._send_queued(now)

    def _framing_hint(self) -> str:
        return "" if self._stats.replies else advice.on_never_answered(self.settings)

    def _handle(self, events: list[Event], now: float) -> None:
        for event in events:
            if not isinstance(event, tuple):
                self._trouble(event, now)
                continue
            key, reply = event
            self._silent_timeouts = 0
            if self._pacer.gap:
                self._pacer.hold(now + self._pacer.gap)
            waiting = self.in_flight.pop(key, None)
            if waiting is None:
                self._sent.late.held_up.discard(key)
                self._sent.late.forget(key)
                self._pacer.unsettled(now)
                self._note("late_reply", "dropped a reply that came too late; see timeout")
                continue
            job = waiting[0]
            if self._pacer.settle:
                self._pacer.answered(job, reply, now)
            wrong = self.settings.check_replies and not self._answers(job.pdu, reply)
            if self.health.outages.streaks or reply[0] > 0x7F or wrong:
                self._heard_from(job.unit, wrong or modbus.is_gateway_failure(reply), now)
            if wrong:
                self._abandon(key, *waiting)  # the right reply may still come
                self._fail(job, UNKNOWN, "wrong_reply", advice.WRONG_REPLY)
                if self._timeout_needs_reconnect():
                    return self._reconnect(now)
            else:
                if job is self._doubted and self._known.learn(job, reply):
                    self._doubted = None
                if self._sent.late.held_up:  # TCP keeps order, so nothing earlier is on its way
                    self._sent.late.held_up.clear()
                others = self._shared and self._shared.answered(job, reply, self.queue)
                job.owner.finish(job, ANSWERED, reply)
                self._stats.replied(job.sent_at, now)
                if others:
                    self._share(reply, others)

    def _heard_from(self, unit: int, useless: bool, now: float) -> None:
        if self.health.answered(unit):
            self._note("unit_back", "the unit answers again", logging.INFO, unit=unit)
        if useless:
            self.health.outages.failed(unit, "wrong_reply", now)
        else:
            self.health.outages.answered(unit)

    def _replace_if_doubted(self, now: float) -> None:
        if self._doubted and not self.in_flight:
            message = "reconnecting: the device may not have read a request to its end"
            self._note("unread_request", message, logging.INFO, function=self._doubted.pdu[0])
            self._reconnect(now)

    def _trouble(self, trouble: Trouble, now: float) -> None:
        waiting = bool(self.in_flight) and BROADCAST not in self.in_flight
        message = advice.on_trouble(trouble, self.settings, waiting)
        if not (trouble.fatal and self.in_flight):  # a failed request logs it itself
            self._note(trouble.value, message)
        if trouble.fatal:
            self._reconnect(now, trouble.value, message)

    def _abandon(self, key: int, job: Job, until: float) -> None:
        self._pacer.unsettled(self._sent.last_on_bus(job, self._clock()))
        if (rested := self._sent.abandon(key, job, until)) is not None:
            self._port.wake_at(rested)

    def _timeout_needs_reconnect(self) -> bool:
        """Without ids, a reply that is held up in TCP could come at any time."""
        return not self._sent.framer.unique_keys and self.settings.url.carrier in ("tcp", "tls")

    # Time

    def wake(self) -> None:
        now, framer = self._clock(), self._sent.framer
        if framer.wants_silence and now >= self._sent.quiet_at:
            self._handle(framer.silence(), now)
        for key in self._sent.overdue(now):
            if key in self.in_flight:
                self._timed_out(key, now)
        self._replace_if_doubted(now)
        self._sent.late.expire(now)
        for job in self.queue.take(lambda job: now >= job.deadline):
            self._expired(job)
        if self.connector.state is State.DOWN:
            self._connect_if_due(now)
        self._send_queued(now)
        if due := self.queue.deadlines() + self._sent.deadlines():
            self._port.wake_at(min(due))
        elif self.settings.idle_close is not None and self.connector.state is _UP:
            self._close_if_idle(now, self._active_at + self.settings.idle_close)

    def _close_if_idle(self, now: float, at: float) -> None:
        if now < at:
            return self._port.wake_at(at)
        self._disconnect(now, "device_lost", "it was idle")
        self.connector.retry_at_once()

    def _timed_out(self, key: int, now: float) -> None:
        job, until = self.in_flight.pop(key)
        self.hold(now + self._pacer.gap)
        self._active_at = now
        if key == BROADCAST:
            if hidden.confuses_bystanders(job.pdu):
                self._pacer.unsettled(self._sent.last_on_bus(job, now))
            return job.owner.finish(job, ANSWERED, modbus.acknowledgement(job.pdu))
        self._abandon(key, job, until)
        torn, last_reply = self._sent.framer.torn(), self._stats.last_reply or -math.inf
        message = advice.on_timeout(
            self.settings, job.sent_at - self.connector.connected_at, job.sent_at - last_reply
        )
        code, message = "device_timeout", advice.TORN if torn else message + self._framing_hint()
        if near_miss := self._sent.framer.near_miss(key):
            code, message = near_miss.value, advice.on_trouble(near_miss, self.settings, True)
        self._fail(job, UNKNOWN, code, message)
        self.health.outages.failed(job.unit, code, now)
        if not near_miss and self.health.timed_out(job.unit, now + self.settings.probe_interval):
            self._note("unit_down", "the unit is down: its requests now fail fast", unit=job.unit)
        self._silent_timeouts += 1
        self._port.timed_out()
        if self._silent_timeouts >= limits.TIMEOUTS_IN_A_ROW and self.settings.url.address:
            self._note("device_silent", "reconnecting: the connection has gone silent")
            self.health.probe_all()
            self._reconnect(now)
        elif self.settings.accept and self.settings.url.is_bus:
            # A converter may take long to call again, so wait until this unit is asked again.
            self._sent.late.held_up.add(key)
        elif torn or self._timeout_needs_reconnect():
            self._reconnect(now)

    # The connection

    def _connect_if_due(self, now: float) -> None:
        wanted, connector = bool(self.queue.clients), self.connector
        proven = connector.connected_at and not connector.error
        if wanted or self.settings.idle_close is None or not proven:
            connector.connect_if_due(now, wanted)

    def replace_connection(self) -> None:
        """With a new one, at once."""
        now = self._clock()
        if self.connector.state is State.CONNECTING and not self.settings.accept:
            self.connector.drop()
        self._reconnect(now, message="the connection was replaced")
        self.health.probe_all()
        self.connector.retry_at_once()
        if self.connector.state is State.DOWN:
            self._connect_if_due(now)

    def connected(self) -> None:
        now = self._clock()
        error = self.connector.error
        self.connector.connected(now)
        if self.settings.url.is_datagram:  # opening a socket proves nothing; only a reply does
            self.connector.error = error
        elif error:
            self._note("device_connected", "connected to the device", logging.INFO)
        self.hold(now + self.settings.connect_delay)
        if self.settings.idle_close is not None:
            self._active_at = now
            self._port.wake_at(now + self.settings.idle_close)
        self._send_queued(now)

    def connect_failed(self, reason: str) -> None:
        now = self._clock()
        self.connector.failed(now, reason)
        self._note("device_unreachable", reason)
        self.health.probe_all()
        self.withdraw(lambda _: True, "device_down", "the device is not connected")
        if self.settings.shared:
            self._connect_if_due(now)

    def lost(self, reason: str = "") -> None:
        """The device closed the connection. When it was idle, that is no error."""
        now = self._clock()
        if self._sent.framer.wants_silence:
            self._handle(self._sent.framer.silence(), now)
            if self.connector.state is not _UP:
                return
        fruitless = self.connector.was_fruitless(now, self._stats.last_reply)
        dialled = self.settings.url.address and not self.settings.accept
        if reason or (dialled and not self.in_flight and fruitless):
            self.connector.error = reason or advice.TURNED_AWAY
            self._note("device_unreachable", self.connector.error)
        else:
            self._note("device_closed", "the device closed the connection", logging.DEBUG)
        self.health.probe_all()
        self._reconnect(now, message=reason or "the connection ended" + self._framing_hint())

    def _reconnect(
        self, now: float, code: str = "device_lost", message: str = "the connection ended"
    ) -> None:
        if self.connector.state is not _UP:
            return  # finishing a job can end its session, and so close this line
        self._disconnect(now, code, message)
        if not self.settings.shared:
            self.close()
            return self._port.ended()
        self.connector.ended(now, self._stats.last_reply)
        self._connect_if_due(now)

    def _disconnect(self, now: float, code: str, message: str) -> None:
        self.connector.drop()
        self._sent.framer.clear()
        self._silent_timeouts = 0
        self._known, self._doubted = KnownFunctions(), None
        unanswered = self.in_flight.copy()
        self.in_flight.clear()
        for key, (job, until) in unanswered.items():
            if key == BROADCAST:  # the units still need their turnaround
                self.hold(until)
                self._pacer.unsettled(until)
            else:
                self._abandon(key, job, until)
                self.health.outages.failed(job.unit, code, now)
            self.hold(now + self._pacer.gap)
            self._fail(job, UNKNOWN, code, f"outcome unknown: {message}")
        self._sent.late.disconnected()

    def stop_taking(self) -> None:
        """Fail all that is not yet sent, now and later. What is in flight may still be answered."""
        self._taking = False
        self.withdraw(lambda _: True, "device_down", "the device connection is being closed")

    def close(self) -> None:
        self._disconnect(self._clock(), "device_lost", "the connection was closed")
        self.connector.state = State.ENDED
        self.stop_taking()
