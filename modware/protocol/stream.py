"""One end of one stream: what it holds for the peer, and how much each side may still send."""

import math
from collections import deque
from typing import Protocol

from modware.errors import ModwareError
from modware.protocol import limits
from modware.protocol.control import StreamOpen


class Socket(Protocol):
    """The plain connection at this end: to the master, or to the device."""

    def opened(self) -> None: ...

    def write(self, data: bytes, deadline: float) -> bool:
        """False if some of it still waits. Then `Multiplexer.drained` must follow."""

    def write_end(self) -> None: ...

    def set_reading(self, wanted: bool) -> None: ...

    def check(self) -> None:
        """Called at each tick."""

    def close(self, error: ModwareError | None) -> None:
        """Called once. Without an error, every byte has been passed on in both directions."""


class Stream:
    def __init__(self, socket: Socket, max_delay: float = 0.0) -> None:
        self.socket, self.max_delay = socket, max_delay
        self.id = 0
        self.is_open = False
        """The server has reached the device."""
        self.held = bytearray()
        """Read from the socket, and not yet sent."""
        self.sent = self.delivered = 0
        self.may_send = self.may_receive = limits.STREAM_CREDIT
        self.socket_ended = self.end_sent = self.peer_ended = False
        self.socket_gone = False
        """It ended, and has since closed altogether. What it sent is whole, and still counts."""
        self.is_drained = True
        self.opening: StreamOpen | None = None
        """At the client, until it has been sent."""
        self._arrivals: deque[tuple[int, float]] = deque()  # where each read ends, and its time

    def hold(self, data: bytes, arrived: float) -> None:
        self.held += data
        if self.max_delay:
            self._arrivals.append((self.sent + len(self.held), arrived))
        if len(self.held) >= limits.STREAM_READ_AHEAD:
            self.socket.set_reading(False)

    @property
    def deadline(self) -> float:
        """Of the oldest byte that it holds."""
        return self._arrivals[0][1] + self.max_delay if self._arrivals else math.inf

    def take(self, most: int) -> bytearray:
        piece = self.held[: min(most, self.may_send)]
        del self.held[: len(piece)]
        self.sent += len(piece)
        self.may_send -= len(piece)
        while self._arrivals and self._arrivals[0][0] <= self.sent:
            self._arrivals.popleft()
        if len(self.held) < limits.STREAM_READ_AHEAD:
            self.socket.set_reading(True)
        return piece
