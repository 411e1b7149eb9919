"""Every drop and refusal goes through here: it is always counted, and logged unless it repeats."""

import logging
import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Hashable
from typing import Any

import structlog

from modware.errors import ModwareError
from modware.protocol import limits
from modware.protocol.rate import RateLimit

log = structlog.get_logger()

_REFUSALS = frozenset({
    "no_rule", "unsigned_write", "hidden_write", "would_refuse", "wrong_size", "not_a_request",
    "master_not_allowed", "role_refused", "unknown_role", "no_role", "converter_not_allowed",
    "no_mqtt_rule", "unmapped_target",
})  # fmt: skip


class LinkBytes:
    """What TCP has carried for us on one link, over all its connections."""

    __slots__ = ("sent", "received")

    def __init__(self) -> None:
        self.sent = self.received = 0


class Events:
    def __init__(self) -> None:
        self.links: defaultdict[str, LinkBytes] = defaultdict(LinkBytes)
        """By the peer's enrolled name."""
        self.counts: Counter[tuple[str, str]] = Counter()
        """By reason code and subject: a device, a peer's enrolled name, or empty."""
        self.refusals: dict[tuple[str, str], float] = {}
        """By code and what was asked, oldest first: when each last counted as news."""
        self._suppressed: Counter[tuple[str, str]] = Counter()
        self._repeats = RateLimit(limits.LOG_REPEATS)
        self._lines = RateLimit(limits.LOG_LINES)

    def note(
        self,
        code: str,
        subject: str,
        message: str,
        *,
        level: int = logging.WARNING,
        detail: Hashable = None,
        **fields: Any,
    ) -> None:
        """Lines that differ in `detail` do not count as repeats of each other."""
        key = (code, subject)
        if key not in self.counts and len(self.counts) >= limits.MAX_RATE_KEYS:
            key = ("other", "")
        self.counts[key] += 1
        now = time.monotonic()
        if code in _REFUSALS:
            self._refused(code, fields, now)
        if not (self._repeats.allow((key, detail), now) and self._lines.allow(key, now)):
            self._suppressed[key] += 1
            return
        if suppressed := self._suppressed.pop(key, 0):
            fields["suppressed"] = suppressed
        log.log(level, message, reason=code, **fields)

    def _refused(self, code: str, fields: dict[str, Any], now: float) -> None:
        """A poll that is refused for ever must not keep a metered link busy."""
        key = (
            code,
            ", ".join(f"{name} {value}" for name, value in fields.items() if name != "cookie"),
        )
        if now - self.refusals.get(key, -math.inf) > limits.REFUSAL_MEMORY:
            self.refusals.pop(key, None)
            self.refusals[key] = now
            if len(self.refusals) > limits.MAX_RATE_KEYS:
                del self.refusals[next(iter(self.refusals))]

    def failed(self, error: ModwareError, subject: str, what: str, **fields: Any) -> None:
        self.note(error.code, subject, f"{what}: {error}", **fields)

    def total(self, code: str) -> int:
        return sum(count for (reason, _), count in self.counts.items() if reason == code)


class ReplyStats:
    """The replies of one device or route, kept cheaply enough for the per-request path."""

    __slots__ = ("replies", "failures", "seconds", "last_reply", "_recent")

    def __init__(self) -> None:
        self.replies = self.failures = 0
        self.seconds = 0.0
        self.last_reply: float | None = None
        self._recent: deque[float] = deque(maxlen=128)

    def replied(self, since: float, now: float) -> None:
        self.replies += 1
        self.seconds += now - since
        self.last_reply = now
        self._recent.append(now - since)

    def status(self) -> dict[str, Any]:
        recent, last = sorted(self._recent), self.last_reply
        return {
            "replies": self.replies,
            "failures": self.failures,
            "reply_seconds": self.seconds,
            "last_reply_age": None if last is None else time.monotonic() - last,
            "latency_median": recent[len(recent) // 2] if recent else None,
            "latency_max": recent[-1] if recent else None,
        }
