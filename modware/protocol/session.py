"""A session above its records: the clock, heartbeats, ageing and long control messages."""

import math
from struct import Struct
from typing import NamedTuple

from modware.errors import LinkError, ProtocolError
from modware.protocol import codec, limits
from modware.protocol.control import SetTimes
from modware.protocol.frames import Kind
from modware.protocol.handshake import SessionKeys
from modware.protocol.keepalive import Keepalive
from modware.protocol.records import MAX_PLAINTEXT, Records
from modware.protocol.times import LinkTimes

_SLOW = 1 - limits.CLOCK_DRIFT
_SLOW_PART = 4096  # bytes of a long message in one record, so that a slow link shows life often
_HEARTBEAT = Struct("!QQ")  # our clock, and that of the last heartbeat that we received


class Profile(NamedTuple):
    heartbeat: float
    silence: float
    max_control: int = limits.MAX_CONTROL
    echoes: bool = False
    """The initiator's heartbeats go out even when it is busy, and each is answered at once."""


DATA = Profile(limits.HEARTBEAT, limits.SILENCE)
AT_KEYSERVER = Profile(limits.KEYSERVER_HEARTBEAT, limits.KEYSERVER_SILENCE, echoes=True)
TO_KEYSERVER = AT_KEYSERVER._replace(max_control=limits.MAX_ROSTER)


class Session:
    """The session clock counts microseconds from just before the responder sent its first Attest.

    The initiator's own counts from when that arrived. Each end reads its own with `clock`, and
    estimates the other's with `peer_clock`.
    """

    def __init__(self, keys: SessionKeys, initiator: bool, profile: Profile, now: float) -> None:
        self.id = keys.id
        self.records = Records(keys, initiator)
        self.profile = profile
        self.started = self.keyed = self.heard = now
        self.fresh = now
        """At the initiator: the responder sent its latest record after this time of ours.

        Unlike `heard`, it cannot be kept recent by holding records back and passing them on slowly.
        """
        self._sent_at_tick = self._echo = 0
        self.keepalive = Keepalive(profile.heartbeat, profile.silence, now)
        self.told_at: float | None = None
        """When we first stated our times."""
        self.round_trip = 0.0
        """At the initiator: of the last answered heartbeat, or the handshake's last step."""
        self._beat_at = self._sent_at = self._answered_at = now
        self._parts = bytearray()
        self._offset = self._best_offset = -now * _SLOW
        # Attest was the initiator's first sample. The responder has none yet.
        self._offset_expires = now + limits.CLOCK_SAMPLE_AGE if initiator else -math.inf

    def clock(self, now: float) -> int:
        return int((now - self.started) * 1e6)

    def observe(self, clock: int, now: float) -> None:
        """The peer's clock read `clock` some time before `now`, so it is at least that now.

        Delay can only make a sample early. The least delayed one is kept, but not for long: the
        peer's clock may have been paused since.
        """
        offset = clock * 1e-6 - now * _SLOW
        if offset >= self._offset or now > self._offset_expires:
            self._offset = offset
            self._offset_expires = now + limits.CLOCK_SAMPLE_AGE

    def peer_clock(self, when: float) -> int:
        """The least that the peer's clock can read at our time `when`."""
        estimate = int((self._offset + when * _SLOW) * 1e6)
        return estimate if estimate > 0 else 0

    def _heartbeat(self, now: float) -> bytes:
        self._beat_at = now
        return self.records.seal(Kind.HEARTBEAT, _HEARTBEAT.pack(self.clock(now), self._echo))

    def ping(self, now: float) -> bytes:
        """With agreed times: a heartbeat, whose answer is a fresh sample of the peer's clock."""
        self._best_offset = -math.inf
        if self.keepalive.asked:
            return b""
        self.keepalive.asked = (self.clock(now), now)
        return self._heartbeat(now)

    def clock_doubt(self, now: float) -> float:
        """How much of a deadline a fresh sample of the peer's clock might win back."""
        age = now - self._offset_expires + limits.CLOCK_SAMPLE_AGE
        return max(self._best_offset - self._offset, 0) + age * limits.CLOCK_DRIFT

    def clock_is_stale(self, now: float) -> bool:
        """Whether the peer's clock could have stood still unnoticed, as in a suspended machine."""
        return now > self._offset_expires + limits.SILENCE

    def on_heartbeat(self, plaintext: bytes, now: float) -> bytes:
        """Returns what to send."""
        if len(plaintext) < _HEARTBEAT.size:
            raise ProtocolError("bad_record", "a heartbeat lacks its clocks")
        self._echo, echo = _HEARTBEAT.unpack_from(plaintext)
        self.observe(self._echo, now)
        keepalive = self.keepalive
        if not self.records.initiator:
            return self._heartbeat(now) if self.profile.echoes or keepalive.agreed else b""
        if echo:
            self.fresh = min(self.started + echo * 1e-6, now)
        if keepalive.asked and echo >= keepalive.asked[0]:
            self.round_trip, keepalive.asked = now - self.fresh, None
        return b""

    def declare(self, times: LinkTimes, now: float) -> bytes:
        """Our end's times. Returns what to send."""
        if times == self.keepalive.own:
            return b""
        self.keepalive.set_own(times, now)
        return self._tell_times(now)

    def on_times(self, times: LinkTimes, now: float) -> bytes:
        """The peer's. Returns what to send."""
        first = not self.keepalive.agreed
        self.keepalive.set_theirs(times, now)
        answer = b"" if self.told_at is not None else self._tell_times(now)
        return answer + self.ping(now) if first and self.records.initiator else answer

    def _tell_times(self, now: float) -> bytes:
        own = self.keepalive.own
        self.told_at = now if self.told_at is None else self.told_at
        return self.seal_control(codec.encode(SetTimes(own.heartbeat, own.patience)))

    def tick(self, now: float, may_send: bool = True) -> bytes:
        """Call twice per `profile.heartbeat`. Returns what to send, or raises to end it."""
        records, keepalive = self.records, self.keepalive
        keepalive.check(now, self.heard, records.initiator)
        grace = limits.SESSION_GRACE + 2 * limits.PATIENT_STEPS * keepalive.declared.patience
        if now - self.keyed > limits.SESSION_AGE + grace:
            raise LinkError("session_too_old", "the session was not rekeyed in time")
        idle, self._sent_at_tick = records.sent == self._sent_at_tick, records.sent
        if keepalive.agreed:
            return self._tick_agreed(now, idle) if records.initiator and may_send else b""
        if self.profile.echoes and records.initiator:
            idle = now - self._beat_at >= 0.75 * self.profile.heartbeat  # every second tick
        return self._heartbeat(now) if idle and may_send else b""

    def _tick_agreed(self, now: float, idle: bool) -> bytes:
        tick = self.profile.heartbeat / 2
        self._best_offset = max(self._best_offset, self._offset)
        if not idle:
            self._sent_at = max(self._beat_at, now - tick)
        if not self.records.outstanding:
            self._answered_at = now
        since = self._beat_at if self.profile.echoes else min(self._sent_at, self.heard)
        unanswered = now - max(self._answered_at, self.heard)
        if not self.keepalive.is_due(now - self._sent_at, now - since, unanswered, tick):
            return b""
        self.keepalive.asked = self.keepalive.asked or (self.clock(now), now)
        return self._heartbeat(now)

    def wants_rekey(self, now: float) -> bool:
        return now - self.keyed >= limits.SESSION_AGE

    def seal_control(self, body: bytes) -> bytes:
        size = _SLOW_PART if self.keepalive.declared.patience else MAX_PLAINTEXT
        *parts, last = (body[at : at + size] for at in range(0, len(body), size))
        sealed = [self.records.seal(Kind.CONTROL_PART, part) for part in parts]
        return b"".join([*sealed, self.records.seal(Kind.CONTROL, last)])

    def on_control(self, kind: int, plaintext: bytes) -> bytes | None:
        """The whole message, once its last part has come."""
        if len(self._parts) + len(plaintext) > self.profile.max_control:
            raise ProtocolError(
                "message_too_long", f"a control message is over {self.profile.max_control} bytes"
            )
        self._parts += plaintext
        if kind == Kind.CONTROL_PART:
            return None
        body, self._parts = bytes(self._parts), bytearray()
        return body
