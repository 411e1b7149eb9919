"""Connections that have not yet authenticated or sent a request."""

import asyncio
import math
import sys
import weakref
from collections.abc import Callable, Hashable

from modware.protocol import limits

_all_pending: "weakref.WeakSet[PendingConnections]" = weakref.WeakSet()
"""Those of all listeners, since they draw on the descriptors of one process."""


def _descriptor_share() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return math.inf if allowed == resource.RLIM_INFINITY else allowed * limits.STRANGER_SHARE


class PendingConnections:
    """Bounded in size and in time.

    When full it evicts the oldest connection of the address that holds the most, so a flood
    cannot lock a newcomer out. Connections that have left are never touched.
    """

    def __init__(self, size: int, evict: Callable[[Hashable, str], None]) -> None:
        """`evict` takes the connection and the reason code."""
        self._size, self._evict = size, evict
        self._waiting: dict[Hashable, tuple[str, asyncio.TimerHandle]] = {}
        self._by_host: dict[str, dict[Hashable, None]] = {}
        _all_pending.add(self)

    def __len__(self) -> int:
        return len(self._waiting)

    def __contains__(self, connection: Hashable) -> bool:
        return connection in self._waiting

    def enter(self, connection: Hashable, host: str, seconds: float) -> None:
        if len(self._waiting) >= self._size:
            self._evict_from_fullest("too_many_strangers")
        elif sum(map(len, _all_pending)) >= max(_descriptor_share(), 1):
            max(_all_pending, key=len)._evict_from_fullest("few_descriptors")
        loop = asyncio.get_running_loop()
        timer = loop.call_later(seconds, self._expel, connection, "stranger_timeout")
        self._waiting[connection] = (host, timer)
        self._by_host.setdefault(host, {})[connection] = None

    def leave(self, connection: Hashable) -> None:
        if entry := self._waiting.pop(connection, None):
            host, timer = entry
            timer.cancel()
            del self._by_host[host][connection]
            if not self._by_host[host]:
                del self._by_host[host]

    def _evict_from_fullest(self, code: str) -> None:
        crowd = max(self._by_host.values(), key=len)
        self._expel(next(iter(crowd)), code)

    def _expel(self, connection: Hashable, code: str) -> None:
        self.leave(connection)
        self._evict(connection, code)


def explain(code: str, crowded: str, late: str) -> str:
    """The words for an eviction, given the listener's own for its size and its time."""
    if code == "few_descriptors":
        return "strangers hold too many of this process's descriptors; raise its open-file limit"
    return crowded if code == "too_many_strangers" else late
