"""Requests that we gave up on, whose replies must be dropped and not given to another request."""

from modware.modbus.framer import Framer
from modware.protocol.limits import MAX_LATE_REPLIES


class LateReplies:
    """A transaction id is simply not used again. Any other key has to be, so it rests first."""

    __slots__ = ("framer", "resting", "held_up", "_reserved")

    def __init__(self, framer: Framer) -> None:
        self.framer = framer
        self.resting: dict[int, float] = {}
        """Keys that no request may take, and until when. Always the same dictionary."""
        self.held_up: set[int] = set()
        """Keys whose reply may be held up in TCP, on a connection that we have kept."""
        self._reserved: dict[int, None] = {}  # transaction ids, oldest first

    def watch(self, key: int, request: bytes, rest_until: float) -> None:
        self.framer.expected[key] = request[0] & 0x7F
        if not self.framer.unique_keys:
            self.resting[key] = rest_until
            return
        self._reserved[key] = None
        if len(self._reserved) > MAX_LATE_REPLIES:
            self.forget(next(iter(self._reserved)))

    def forget(self, key: int) -> None:
        self.resting.pop(key, None)
        self._reserved.pop(key, None)
        self.framer.expected.pop(key, None)

    def expire(self, now: float) -> None:
        for key in [key for key, until in self.resting.items() if now >= until]:
            self.forget(key)

    def disconnected(self) -> None:
        """Resting keys stay: a converter passes on what the bus says to whoever is connected."""
        self.held_up.clear()
        for key in list(self._reserved):
            self.forget(key)
