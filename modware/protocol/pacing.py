"""How many bytes a session's streams may have on the link at once.

Modbus requests share the connection, and wait behind whatever is queued on the link. So the sender
asks for receipts, and sizes a window so that they come back little later than on an empty link.
"""

import math
from collections import deque
from typing import NamedTuple

from modware.errors import ProtocolError
from modware.protocol import limits


class _Question(NamedTuple):
    sent: int
    """All bytes up to it."""
    in_flight: int
    at: float


class Pacer:
    def __init__(self) -> None:
        self.window = limits.STREAM_LEAST_WINDOW
        self._sent = self._asked = self._confirmed = 0  # totals of bytes
        self._questions: deque[_Question] = deque()
        self._answered = 0
        self._quickest = math.inf
        self._full_at = -math.inf

    @property
    def awaits_receipt(self) -> bool:
        return bool(self._questions)

    @property
    def stride(self) -> int:
        """The bytes from one receipt to the next, and the most for one record."""
        return max(self.window // 8, limits.STREAM_LEAST_WINDOW // 2)

    def has_room(self, now: float) -> bool:
        """Ask only when there is something to send."""
        if not self._questions:
            if now - self._full_at > limits.STREAM_RELEARN:  # the link may have changed since
                self.window, self._quickest, self._full_at = (
                    limits.STREAM_LEAST_WINDOW,
                    math.inf,
                    now,
                )
            return True
        if self._sent - self._confirmed < self.window:
            return True
        self._full_at = now
        return False

    def sent(self, size: int, now: float, *, must_ask: bool = False) -> bool:
        """Whether that record should ask for a receipt."""
        self._sent += size
        if not must_ask and self._sent - self._asked < self.stride:
            return False
        self._asked = self._sent
        self._questions.append(_Question(self._sent, self._sent - self._confirmed, now))
        return True

    def on_receipt(self, count: int, now: float) -> None:
        """The peer has had `count` records that asked for one."""
        if not 0 < count - self._answered <= len(self._questions):
            raise ProtocolError("bad_record", "a receipt answers nothing that was asked")
        for _ in range(count - self._answered):
            question = self._questions.popleft()
        self._answered, self._confirmed = count, question.sent
        round_trip = max(now - question.at, 1e-6)
        self._quickest = min(self._quickest, round_trip)
        allowed = 1.25 * self._quickest + limits.STREAM_DELAY
        fitting = int(question.in_flight * allowed / round_trip)
        least, most = limits.STREAM_LEAST_WINDOW, limits.STREAM_MOST_WINDOW
        if round_trip > allowed:
            self.window = max(min(fitting, self.window), self.window // 2, least)
        elif self._full_at >= question.at:  # a window that is not used shows nothing of the link
            self.window = min(max(fitting, self.window), 2 * self.window, most)
