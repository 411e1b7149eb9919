"""Finds a master's RTU requests, and never takes part of another unit's frame for one.

Adapters blur the pauses between frames, so we follow the line frame by frame, by size and CRC.
Another unit's frame may be a request or a reply, and we take the longer reading that fits. We never
search inside a frame. Bytes that fit nothing are dropped up to the next pause.
"""

import math
from collections.abc import Container
from typing import NamedTuple

from modware.modbus import pdu as modbus
from modware.modbus.crc import crc
from modware.modbus.rtu import MAX_FRAME
from modware.modbus.scanner import FLOOD, Found, Frame, RequestScanner

_MAX_BUFFER = 4 * MAX_FRAME
_QUIET = 0.05  # USB adapters deliver in bursts 16 ms apart
_CLAIM = 0.5  # how long the rest of a frame may take, as in libmodbus
_SHORTEST_PAUSE = 0.001


class _Read(NamedTuple):
    offset: int
    time: float
    after_pause: bool


class RtuScanner(RequestScanner):
    def __init__(self, ours: Container[int], character_time: float, frame_gap: float) -> None:
        super().__init__(ours, character_time, frame_gap)
        self._reads: list[_Read] = []  # those that filled the buffer
        self._last = -math.inf
        self._asked = b""  # the last frame, if it was a request to another unit
        self._in_step = True
        """The buffer begins where a frame ended, or after a quiet."""

    def feed(self, data: bytes, now: float) -> list[Found]:
        paused = now - self._last >= max(self._frame_gap, _SHORTEST_PAUSE)
        self._reads.append(_Read(len(self.buffer), now, paused))
        self.buffer, self._last = self.buffer + data, now
        self.due = now + max(_QUIET, self._frame_gap)
        found = [] if len(data) > FLOOD else self._scan(now, quiet=False)
        if len(self.buffer) > _MAX_BUFFER:
            keep_from = len(self.buffer) - _MAX_BUFFER // 2
            found.append(self._drop(min(p for p in self._pauses() if p >= keep_from)))
        if self._in_step and not self.buffer:
            self.due = math.inf
        return found

    def wake(self, now: float) -> list[Found]:
        if now < self.due:
            return []
        self.due = math.inf
        found = self._scan(now, quiet=True)
        self._in_step |= not self.buffer
        return found

    def _scan(self, now: float, quiet: bool) -> list[Found]:
        found: list[Found] = []
        while data := self.buffer:
            sizes = self._sizes(data)
            fitting = [size for size in sizes if size <= len(data) and crc(data[:size]) == 0]
            unfinished = max(sizes, default=0) > len(data)
            if not quiet and (unfinished or not fitting or not self._in_step):
                break
            if unfinished and self._may_go_on(data, fitting):
                claim = self._reads[0].time + _CLAIM + max(sizes) * self._character_time
                if now < claim:
                    self.due = claim
                    break
            pauses = self._pauses()
            if size := self._best(data, fitting, pauses) or _size_by_pauses(data, pauses):
                found.append(self._take(size, is_request=size == _request_size(data)))
            elif unfinished and len(pauses) == 1:
                break  # over TCP the rest may yet come, and nothing else has
            else:
                found.append(self._drop(pauses[0]))
        return found

    def _sizes(self, data: bytes) -> list[int]:
        """Of the frame that `data` begins with, by each reading. Empty if only a pause can tell."""
        if len(data) < 2:
            return [2]
        sizes = [_request_size(data)]
        if data[0] and data[0] not in self.ours:
            sizes.append(_frame_size(modbus.reply_size(data[1 : MAX_FRAME - 2]), data))
        return [size for size in sizes if 0 < size <= MAX_FRAME]

    def _best(self, data: bytes, fitting: list[int], pauses: list[int]) -> int:
        """The longer, except that any frame still has a good CRC with a zero behind it, such as
        the address of a broadcast.
        """
        shorter, longer = min(fitting, default=0), max(fitting, default=0)
        if shorter == longer or any(data[shorter:longer]):
            return longer
        is_reply = longer == _request_size(data) and self._is_awaited_reply(data)
        return shorter if is_reply or shorter in pauses else longer

    def _may_go_on(self, data: bytes, fitting: list[int]) -> bool:
        """Whether a quiet may be only a gap in this frame, whose longer reading is unfinished."""
        if not fitting:
            return 0 < data[0] <= 247  # a glitch reads as 0, or as over 247
        reply_is_longer = fitting[0] == _request_size(data)
        return self._is_awaited_reply(data) == reply_is_longer

    def _is_awaited_reply(self, data: bytes) -> bool:
        asked = self._asked
        if not asked or data[:2] != asked[:2] or data.startswith(asked):
            return False
        expected = modbus.likely_reply_size(asked[1:-2])
        sized_by_quantity = asked[1] in (1, 2, 3, 4, 23)
        return not sized_by_quantity or 2 + data[2] in (expected, 2 * expected - 2)  # or 32 bits

    def _pauses(self) -> list[int]:
        """The offsets at which a frame may end."""
        inner = (read.offset for read in self._reads if read.after_pause and read.offset)
        return [*inner, len(self.buffer)]

    def _take(self, size: int, is_request: bool) -> Found:
        frame = self.buffer[:size]
        foreign = frame[0] and frame[0] not in self.ours
        # After noise, this could be the inside of a damaged frame. A request would stand alone.
        if not (self._in_step or foreign or size == len(self.buffer)):
            return self._drop(size)
        self._asked, self._in_step = frame if foreign and is_request else b"", True
        ended = max(read.time for read in self._reads if read.offset < size)
        self._consume(size)
        return Frame(frame[0], frame[1:-2], ended)

    def _drop(self, size: int) -> bytes:
        noise, self._asked, self._in_step = self.buffer[:size], b"", False
        self._consume(size)
        return noise[:MAX_FRAME]

    def _consume(self, size: int) -> None:
        self.buffer = self.buffer[size:]
        first = max(at for at, read in enumerate(self._reads) if read.offset <= size)
        kept = self._reads[first:] if self.buffer else ()
        self._reads = [read._replace(offset=max(read.offset - size, 0)) for read in kept]


def _frame_size(pdu_size: int, data: bytes) -> int:
    if pdu_size == modbus.NEED_MORE:
        return len(data) + 1
    return pdu_size and pdu_size + 3


def _request_size(data: bytes) -> int:
    if data[1:3] == b"\x2b\x0e":
        return 7
    return _frame_size(modbus.request_size(data[1:12]), data)


def _size_by_pauses(data: bytes, pauses: list[int]) -> int:
    """The longest run up to a pause that has a good CRC, or 0."""
    longest, start, state = 0, 0, 0xFFFF
    for end in (pause for pause in pauses if pause <= MAX_FRAME):
        start, state = end, crc(data[start:end], state)
        if end >= 4 and state == 0:
            longest = end
    return longest
