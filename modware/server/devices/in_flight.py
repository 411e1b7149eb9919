"""Requests that have been sent, and how long each one's reply is waited for."""

from modware.server.devices.late import LateReplies
from modware.server.devices.queue import Job
from modware.server.devices.settings import DeviceSettings

BROADCAST = -1  # the key of a request that expects no reply


class InFlight:
    __slots__ = ("framer", "jobs", "late", "quiet_at", "_settings", "_character")

    def __init__(self, settings: DeviceSettings) -> None:
        self.framer = settings.framer()
        self.jobs: dict[int, tuple[Job, float]] = {}
        """By the framer's key, with the time at which we stop waiting. Never replaced."""
        self.late = LateReplies(self.framer)
        self.quiet_at = 0.0
        """If nothing more has come by then, the framer's buffer holds a whole reply."""
        self.configure(settings)

    def configure(self, settings: DeviceSettings) -> None:
        if settings.options != self.framer.options:
            self.framer = self.late.framer = settings.framer()
        self._settings, self._character = settings, settings.url.character_time

    def start(self, job: Job, now: float, broadcast: bool) -> tuple[bytes, float]:
        """The frame to send, and when to stop waiting."""
        framer, wait = self.framer, self._settings.timeout
        key, frame = framer.encode(job.unit, job.pdu)
        if broadcast:
            del framer.expected[key]
            key, wait = BROADCAST, self._settings.turnaround
        if self._character:
            size = framer.options.dialect.likely_reply_size(job.pdu)
            reply = 0 if broadcast else framer.wire_size(size)
            wait += (len(frame) + reply) * self._character
        job.sent_at = now
        self.jobs[key] = (job, now + wait)
        return frame, now + wait

    def abandon(self, key: int, job: Job, until: float) -> float | None:
        """However early we give up, the reply has its full timeout and then the drain to come.

        Returns when its key may be used again, if it has to rest.
        """
        drain = self._settings.drain_time
        self.late.watch(key, job.pdu, until + drain if drain else job.sent_at)
        return self.late.resting.get(key)

    def last_on_bus(self, job: Job, now: float) -> float:
        """When an unanswered exchange last put a byte there. Behind a gateway we cannot know."""
        if not self._settings.url.is_bus or self.framer.has_heard():
            return now
        return job.sent_at + self.framer.wire_size(len(job.pdu)) * self._character

    def overdue(self, now: float) -> list[int]:
        return [key for key, (_, until) in self.jobs.items() if now >= until]

    def deadlines(self) -> list[float]:
        due = [*(until for _, until in self.jobs.values()), *self.late.resting.values()]
        return due + [self.quiet_at] * self.framer.wants_silence
