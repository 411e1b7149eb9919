"""Finds a master's requests in what a serial line carries, other units' traffic included."""

import math
from abc import ABC, abstractmethod
from collections.abc import Container
from typing import NamedTuple

from modware.modbus import ascii
from modware.modbus.framer import LONGEST_FRAME

FLOOD = 4096  # no line delivers this many bytes at once


class Frame(NamedTuple):
    """A request, if its unit is ours. Otherwise a request or a reply."""

    unit: int
    pdu: bytes
    ended: float


Found = Frame | bytes
"""Bytes are noise."""


class RequestScanner(ABC):
    def __init__(self, ours: Container[int], character_time: float, frame_gap: float) -> None:
        self.ours, self.buffer = ours, b""
        self.due = math.inf
        """When to call `wake`, unless more bytes come first."""
        self._character_time, self._frame_gap = character_time, frame_gap

    @abstractmethod
    def feed(self, data: bytes, now: float) -> list[Found]: ...

    def wake(self, now: float) -> list[Found]:
        return []


class AsciiScanner(RequestScanner):
    """No frame can hold a colon, so none can hide another."""

    def feed(self, data: bytes, now: float) -> list[Found]:
        if len(data) > FLOOD:
            self.buffer = b""
            return [data[:LONGEST_FRAME]]
        *lines, rest = (self.buffer + data).split(b"\n")
        found: list[Found] = []
        for line in lines:
            frame = ascii.unframe(line)
            found.append(Frame(*frame, now) if frame else line + b"\n")
        noise, colon, start = rest.rpartition(b":")
        self.buffer = colon + start if colon and len(start) < LONGEST_FRAME else b""
        if noise := noise if self.buffer else rest:
            found.append(noise)
        return found
