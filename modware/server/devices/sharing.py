"""Lets one device request answer identical reads: `share_reads`."""

from collections.abc import Callable, Iterable

from modware.modbus import pdu as modbus
from modware.protocol import limits
from modware.server.devices.queue import FairQueue, Job


class SharedReads:
    """An answer counts from when its request was sent, which is the oldest that it can be.

    Sending anything but a read ends all sharing of what was asked before or beside it. So a value
    from before a write is gone by the time that the write is acknowledged.
    """

    def __init__(self, max_age: float, is_shareable: Callable[[bytes], bool]) -> None:
        self._max_age, self._is_shareable = max_age, is_shareable
        self._answers: dict[tuple[int, bytes], tuple[float, bytes]] = {}
        self._generation = object()

    def recent(self, job: Job, queue: FairQueue, now: float) -> bytes | None:
        """The answer that a new job may have at once."""
        job.arrived = now
        sent_at, reply = self._answers.get((job.unit, job.pdu), (None, None))
        if sent_at is None or sent_at <= now - self._max_age:
            return None
        earlier = queue.clients.get(job.owner.name, ())
        return None if any(_is_write_of(job, other) for other in earlier) else reply

    def sending(self, job: Job, in_flight: Iterable[Job]) -> None:
        if not modbus.is_read(job.pdu):
            self._answers.clear()
            self._generation = object()
        elif self._is_shareable(job.pdu) and all(modbus.is_read(each.pdu) for each in in_flight):
            job.generation = self._generation

    def answered(self, job: Job, reply: bytes, queue: FairQueue) -> list[Job]:
        """Takes from the queue the jobs that this reply answers too."""
        if job.generation is not self._generation or reply[0] > 0x7F:
            return []
        key = (job.unit, job.pdu)
        self._answers.pop(key, None)
        self._answers[key] = (job.sent_at, reply)
        if len(self._answers) > limits.MAX_SHARED_READS:
            del self._answers[next(iter(self._answers))]
        newest, behind_a_write = job.sent_at + self._max_age, set()

        def fits(other: Job) -> bool:
            if other.pdu == job.pdu and other.unit == job.unit and other.arrived <= newest:
                return (other.owner, other.master) not in behind_a_write
            if not modbus.is_read(other.pdu):
                behind_a_write.add((other.owner, other.master))
            return False

        return queue.take(fits)


def _is_write_of(job: Job, other: Job) -> bool:
    return other.owner is job.owner and other.master == job.master and not modbus.is_read(other.pdu)
