"""Tells a new write from a datagram that the network or the master has repeated or held up."""

from collections import deque
from collections.abc import Hashable

from modware.protocol import limits

_WITH_IDS = 30.0  # longer than any master retries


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
        self.distinct = has_ids
        """So far, a new request has always had a new id."""
        self._last = b""
        self._seen: deque[int] = deque(maxlen=4 * limits.REORDER_SPAN)
        self._last_write: tuple[int, float] | None = None

    def window(self, timeout: float) -> float:
        """Without ids, a repeat that comes any later is more likely meant."""
        return max(_WITH_IDS, timeout) if self.distinct else timeout

    def is_overtaken(self, datagram: bytes, since: float) -> bool:
        """Whether a write that the master sent after this one has been taken since then."""
        if not (self.distinct and self._last_write) or self._last_write[1] < since:
            return False
        number = int.from_bytes(datagram[:2])
        behind = (self._last_write[0] - number) & 0xFFFF
        return 0 < behind <= limits.REORDER_SPAN and number not in self._seen

    def took(self, datagram: bytes, is_write: bool, now: float) -> None:
        if datagram[:2] == self._last[:2] and datagram != self._last:
            self.distinct = False
        self._last, number = datagram, int.from_bytes(datagram[:2])
        self._seen.append(number)
        if is_write:
            self._last_write = (number, now)
