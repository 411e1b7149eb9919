"""Which units have stopped answering, so that one dead unit cannot eat a bus's time."""

from modware.protocol.limits import TIMEOUTS_IN_A_ROW
from modware.runtime.outages import Outages


class UnitHealth:
    __slots__ = ("timeouts", "probe_at", "outages")

    def __init__(self) -> None:
        self.outages = Outages()
        """For `status`. It counts every kind of failure, where only timeouts make us fail fast."""
        self.timeouts: dict[int, int] = {}
        """In a row, by unit."""
        self.probe_at: dict[int, float] = {}
        """For each unit that fails fast: when a request may next go through to it."""

    def timed_out(self, unit: int, probe_at: float) -> bool:
        """Whether that made the unit count as down."""
        count = self.timeouts[unit] = self.timeouts.get(unit, 0) + 1
        if count >= TIMEOUTS_IN_A_ROW:
            self.probe_at[unit] = probe_at
        return count == TIMEOUTS_IN_A_ROW

    def answered(self, unit: int) -> bool:
        """Whether the unit had counted as down."""
        self.timeouts.pop(unit, None)
        return self.probe_at.pop(unit, None) is not None

    def fails_fast(self, unit: int, now: float) -> bool:
        return now < self.probe_at.get(unit, now)

    def probe_all(self) -> None:
        """On a new connection, since the fault may have been the old one's."""
        self.probe_at = dict.fromkeys(self.probe_at, 0.0)
