"""Entries that wait for the disk. What does not fit is counted, and the count is logged."""

import itertools
import time
from collections import Counter, deque
from typing import Any, NamedTuple

from modware.protocol import limits
from modware.protocol.crypto import PublicKey
from modware.protocol.rate import RateLimit

_COUNT_INTERVAL = 1.0


class Pending(NamedTuple):
    entry: dict[str, Any]
    key: PublicKey | None
    """It made the entry's signature."""
    at: float


class Backlog:
    def __init__(self) -> None:
        self._entries: deque[Pending] = deque()
        self.lost = 0
        self.omitted: Counter[str] = Counter()
        self._unsent = RateLimit(limits.AUDIT_UNSENT)
        self._counted_at = self._moved_at = 0.0

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def full(self) -> bool:
        return len(self._entries) >= limits.AUDIT_BACKLOG

    @property
    def stalled(self) -> bool:
        return bool(self._entries) and time.monotonic() - self._moved_at > limits.AUDIT_STALL

    def add(self, entry: dict[str, Any], key: PublicKey | None = None) -> bool:
        if self.full:
            self.lost += 1
            return False
        if not self._entries:
            self._moved_at = time.monotonic()
        self._entries.append(Pending(entry, key, time.time()))
        return True

    def takes_unsent(self, client: str) -> bool:
        """A flood of refused requests must not push real writes out of the backlog or the files."""
        allowed = self._unsent.allow(client, time.monotonic())
        if not allowed:
            self.omitted[client] += 1
        return allowed

    def count_omitted(self, now: bool) -> None:
        if now or time.monotonic() - self._counted_at >= _COUNT_INTERVAL:
            omitted, self.omitted, self._counted_at = self.omitted, Counter(), time.monotonic()
            for client, count in omitted.items():
                self.add({"event": "omitted", "client": client, "count": count})

    def oldest(self, count: int) -> list[Pending]:
        return list(itertools.islice(self._entries, count))

    def written(self, count: int) -> None:
        for _ in range(count):
            self._entries.popleft()
        self._moved_at = time.monotonic()
        if lost := self.lost:
            self.lost = 0
            self.add({"event": "gap", "lost": lost})
