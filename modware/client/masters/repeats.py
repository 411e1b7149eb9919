"""Tells a new write from a datagram that the network or the master has repeated or held up."""

from collections.abc import Hashable

from modware.protocol import limits

_WITH_IDS = 30.0  # longer than any master retries
_RETRIES = 3  # a master that has sent nothing but one datagram, this often again, keeps one id


class Write:
    __slots__ = ("reply", "at")

    def __init__(self, now: float) -> None:
        self.reply: bytes | None = None
        """None until it is done, and empty if the master is to get none."""
        self.at = now
        """When it was done, or until then when it came."""


class RecentWrites:
    """Those of all the masters at one port, so that they outlast a master that is evicted."""

    def __init__(self) -> None:
        self._writes: dict[tuple[Hashable, bytes], Write] = {}

    def get(self, source: Hashable, datagram: bytes) -> Write | None:
        return self._writes.get((source, datagram))

    def add(self, source: Hashable, datagram: bytes, now: float) -> Write:
        writes = self._writes
        writes.pop((source, datagram), None)
        write = writes[source, datagram] = Write(now)
        if len(writes) > limits.MAX_REMEMBERED_WRITES:
            del writes[next(iter(writes))]
        return write


class Numbering:
    """What one master's transaction ids say about the order and identity of its requests."""

    def __init__(self, has_ids: bool) -> None:
        self._reuses_ids = not has_ids
        self._seen: dict[int, int] = {}  # the latest ids, each with the hash of its datagram
        self._late_repeats = 0
        self._last_write: tuple[int, float] | None = None

    @property
    def distinct(self) -> bool:
        """Whether a new request has a new id. Until we have seen two, 0 counts as no id."""
        if len(self._seen) > 1 or self._reuses_ids:
            return not self._reuses_ids
        return 0 not in self._seen and self._late_repeats < _RETRIES

    def window(self, timeout: float) -> float:
        """Without ids, a repeat that comes any later is more likely meant."""
        return max(_WITH_IDS, timeout) if self.distinct else timeout

    def repeated_late(self) -> None:
        self._late_repeats += 1

    def is_overtaken(self, datagram: bytes, since: float) -> bool:
        """Whether a write that the master sent after this one has been taken since then."""
        if self._reuses_ids or not self._last_write or self._last_write[1] < since:
            return False
        number = int.from_bytes(datagram[:2])
        behind = (self._last_write[0] - number) & 0xFFFF
        return 0 < behind <= limits.REORDER_SPAN and number not in self._seen

    def took(self, datagram: bytes, is_write: bool, now: float) -> None:
        number, content = int.from_bytes(datagram[:2]), hash(datagram)
        self._reuses_ids |= self._seen.pop(number, content) != content
        self._seen[number] = content
        if len(self._seen) > 4 * limits.REORDER_SPAN:
            del self._seen[next(iter(self._seen))]
        if is_write:
            self._last_write = (number, now)
