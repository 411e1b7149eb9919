"""Whether a device is connected, and when to try again."""

import math
from enum import Enum, auto
from typing import Protocol

from modware.protocol.rate import Backoff

_SHORT_LIVED = 1.0  # a connection that ends sooner, without a reply, counts as a failed attempt


class Port(Protocol):
    def open(self) -> None:
        """Later call the line's `connected` or `connect_failed`."""

    def write(self, frame: bytes, batched: bool) -> None:
        """If `batched`, it may be sent together with the other frames of this turn of the loop."""

    def drop(self) -> None:
        """Close the connection, or give up opening it. Report nothing more of it."""

    def switch_address(self) -> None:
        """If the device has several addresses, begin the next `open` with another."""

    def timed_out(self) -> None:
        """A request got no answer. A few of those in a row switch the address too."""

    def wake_at(self, when: float) -> None:
        """Call the line's `wake` no later than this."""

    def ended(self) -> None:
        """A private line has lost its connection for good."""


class State(Enum):
    DOWN = auto()
    CONNECTING = auto()
    UP = auto()
    ENDED = auto()


class Connector:
    __slots__ = ("state", "error", "connected_at", "_port", "_backoff")

    def __init__(self, port: Port) -> None:
        self.state = State.DOWN
        self.error = ""
        """Why the last attempt failed, until one succeeds."""
        self.connected_at = 0.0
        self._port, self._backoff = port, Backoff()

    def connect_if_due(self, now: float, wanted: bool) -> None:
        due = self._backoff.due(wanted)
        if now >= due:
            self.state = State.CONNECTING
            self._port.open()
        else:
            self._port.wake_at(due)

    def connected(self, now: float) -> None:
        self.state, self.error, self.connected_at = State.UP, "", now

    def failed(self, now: float, reason: str) -> None:
        self.state, self.error = State.DOWN, reason
        self._backoff.failed(now)

    def retry_at_once(self) -> None:
        self._backoff.succeeded()

    def drop(self) -> None:
        self.state = State.DOWN
        self._port.drop()

    def was_fruitless(self, now: float, last_reply: float | None) -> bool:
        answered = (last_reply or -math.inf) >= self.connected_at
        return not answered and now - self.connected_at <= _SHORT_LIVED

    def ended(self, now: float, last_reply: float | None) -> None:
        """A connection that was of use is replaced at once."""
        if self.was_fruitless(now, last_reply):
            self._port.switch_address()
            self._backoff.failed(now)
        else:
            self._backoff.succeeded()
