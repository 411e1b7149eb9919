"""Which of a device's addresses to connect to. All its lines share the choice."""

from modware.protocol.limits import TIMEOUTS_IN_A_ROW


class AddressChoice:
    """A line reports on the address that it used, so two reports of one fault move on only once."""

    __slots__ = ("index", "_count", "_timeouts", "_last_reply")

    def __init__(self, count: int) -> None:
        self.index, self._count, self._timeouts = 0, count, 0
        self._last_reply: float | None = None

    def failed(self, index: int) -> None:
        if index == self.index:
            self.index, self._timeouts = (index + 1) % self._count, 0

    def timed_out(self, index: int, last_reply: float | None) -> None:
        if last_reply != self._last_reply:
            self._last_reply, self._timeouts = last_reply, 0
        self._timeouts += index == self.index
        if self._timeouts >= TIMEOUTS_IN_A_ROW:
            self.failed(index)
