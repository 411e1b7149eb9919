"""Token buckets and back-off."""

import random
from collections.abc import Hashable

from modware.protocol import limits


class RateLimit:
    """One token bucket per key. The least recently used keys are forgotten."""

    def __init__(self, rate: tuple[int, float]) -> None:
        self._burst, self._per_second = rate
        self._buckets: dict[Hashable, tuple[float, float]] = {}

    def allow(self, key: Hashable, now: float) -> bool:
        tokens, then = self._buckets.pop(key, (self._burst, now))
        tokens = min(self._burst, tokens + (now - then) * self._per_second)
        allowed = tokens >= 1
        self._buckets[key] = (tokens - allowed, now)
        if len(self._buckets) > limits.MAX_RATE_KEYS:
            del self._buckets[next(iter(self._buckets))]
        return allowed

    def refund(self, key: Hashable) -> None:
        """Right after `allow`: this one does not count."""
        tokens, then = self._buckets[key]
        self._buckets[key] = (tokens + 1, then)

    def forget(self, key: Hashable) -> None:
        self._buckets.pop(key, None)


class Backoff:
    """When to try again: at once after a success, then doubling, with jitter."""

    def __init__(self, longest: float | None = None) -> None:
        self.longest = longest or limits.RETRY_IDLE
        self._ceiling = 0.0
        self._failed_at = self._delay = 0.0

    def succeeded(self) -> None:
        self._ceiling = self._delay = 0.0

    def failed(self, now: float) -> None:
        self._ceiling = min(max(2 * self._ceiling, limits.RETRY_FIRST), self.longest)
        self._failed_at = now
        self._delay = self._ceiling * random.uniform(0.5, 1)

    def due(self, wanted: bool = False) -> float:
        """The time of the next attempt, which comes sooner if a request is waiting for it."""
        return self._failed_at + (min(self._delay, limits.RETRY_WANTED) if wanted else self._delay)
