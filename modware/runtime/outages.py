"""Which units keep failing, for as long as somebody keeps asking for them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from modware.protocol.limits import OUTAGE_MEMORY, TIMEOUTS_IN_A_ROW

_LONGEST_MEMORY = 3600.0


class _Streak(NamedTuple):
    failures: int
    cause: str
    at: float
    gap: float
    """Since the failure before."""
    forget_at: float


class Outages:
    __slots__ = ("streaks",)

    def __init__(self) -> None:
        self.streaks: dict[int, _Streak] = {}
        """By unit. Empty while all is well, which is all that the per-request path looks at."""

    def failed(self, unit: int, cause: str, now: float, *, certain: bool = False) -> None:
        """Unless it is `certain`, one failure is no outage."""
        last = self.streaks.get(unit) or _Streak(0, "", now, 0.0, now)
        failures = max(last.failures + 1, TIMEOUTS_IN_A_ROW * certain)
        # Two long gaps in a row show a slow poll. One shows only that somebody tried again.
        gap = now - last.at
        memory = min(max(OUTAGE_MEMORY, 2 * min(gap, last.gap)), _LONGEST_MEMORY)
        self.streaks[unit] = _Streak(failures, cause, now, gap, now + memory)

    def answered(self, unit: int) -> None:
        self.streaks.pop(unit, None)

    def causes(self, now: float) -> dict[int, str]:
        return {
            unit: streak.cause
            for unit, streak in sorted(self.streaks.items())
            if streak.failures >= TIMEOUTS_IN_A_ROW and now < streak.forget_at
        }


def describe_units(units: list[int]) -> str:
    return f"no answer from unit {', '.join(map(str, units))}; check its power, wiring and unit id"


def all_problems(status: dict[str, Any]) -> list[str]:
    """Of a service: what makes it unhealthy, and what keeps it from being ready."""
    return list(dict.fromkeys([*status["problems"], *status.get("outages", ()), *_outages(status)]))


def _outages(status: dict[str, Any]) -> Iterator[str]:
    """What keeps requests from being answered, though restarting this process would not help."""
    for each in status.get("devices", ()):
        if status["role"] == "client":
            if each["error"]:
                yield f"route {each['name']} to {each['target']}: {each['error']}"
        elif each["units_down"] and not each["error"]:
            yield f"device {each['name']}: {describe_units(each['units_down'])}"
    for each in status.get("streams", ()):
        if each["error"]:
            yield f"stream {each['name']} to {each['target']}: {each['error']}"
