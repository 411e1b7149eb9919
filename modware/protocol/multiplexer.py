"""The streams of one session: whose turn it is, credit, deadlines, and the two ways to end.

A byte is sealed once and never sent again. A stream ends cleanly only after both ends have said
that they have sent everything. Anything else resets it.
"""

import math
from collections.abc import Callable
from struct import Struct

from modware.errors import LinkError, ModwareError, ProtocolError, Refused
from modware.protocol import codec, limits
from modware.protocol.control import Control, StreamCredit, StreamEnd, StreamOpened, StreamReset
from modware.protocol.frames import Kind
from modware.protocol.pacing import Pacer
from modware.protocol.records import MAX_PLAINTEXT
from modware.protocol.session import Session
from modware.protocol.stream import Stream

DATA = Struct("!IB")  # stream, flags
TIMED_DATA = Struct("!IBQQ")  # the same, then the sender's clock and the deadline
RECEIPT = Struct("!QQ")  # the sender's clock, and how many records have asked for a receipt
WANTS_RECEIPT, TIMED = 0x01, 0x02
_NO_STREAM = 0
_LARGEST_PIECE = MAX_PLAINTEXT - TIMED_DATA.size
_SEGMENT = 1460
"""So much is not cut up, since many devices expect a request in one TCP segment."""
_COST = 110  # bytes that a record and its packet add
_STREAM_DATA = int(Kind.STREAM_DATA)


def too_late(max_delay: float) -> LinkError:
    return LinkError(
        "stream_late",
        f"bytes would have arrived later than max_delay, {max_delay:g} s; "
        "if that is usual, raise it",
    )


class Multiplexer:
    def __init__(self, session: Session, send: Callable[[bytes], None]) -> None:
        self.session, self._send = session, send
        self.streams: dict[int, Stream] = {}
        self.pacer = Pacer()
        self._turns: dict[Stream, None] = {}  # those that could send, next one first
        self._need_clock: dict[Stream, None] = {}
        self._asked = self._answered = 0  # receipts that the peer has asked for

    def tell(self, message: Control) -> None:
        if not self.session.records.failed:
            self._send(self.session.seal_control(codec.encode(message)))

    def add(self, stream: Stream, number: int) -> None:
        if number == _NO_STREAM or number in self.streams:
            raise ProtocolError("bad_record", "a stream's id is in use")
        stream.id, self.streams[number] = number, stream

    def open(self, stream: Stream, now: float) -> None:
        stream.is_open = True
        stream.socket.opened()
        self.send_held(stream, now)

    # Sending

    def send_held(self, stream: Stream, now: float) -> None:
        """The stream has more bytes, more credit, or its end."""
        self._line_up(stream)
        self._take_turns(now)

    def _line_up(self, stream: Stream) -> None:
        if not stream.is_open:
            return
        if stream.held:
            if stream.may_send:
                self._turns[stream] = None
        elif stream.socket_ended and not stream.end_sent:
            stream.end_sent = True
            self.tell(StreamEnd(stream.id))
            self._finish_if_done(stream)

    def _take_turns(self, now: float) -> None:
        while self._turns and self.pacer.has_room(now):
            stream = next(iter(self._turns))
            del self._turns[stream]
            if now >= stream.deadline:
                self.reset(stream, too_late(stream.max_delay))
            elif stream.max_delay and self.session.clock_is_stale(now):
                self._await_clock(stream, now)
            else:
                self._send_piece(stream, now)
                self._line_up(stream)

    def _send_piece(self, stream: Stream, now: float) -> None:
        session, deadline = self.session, stream.deadline
        whole = len(stream.held) <= _SEGMENT
        piece = stream.take(_SEGMENT if whole else min(self.pacer.stride, _LARGEST_PIECE))
        flags = WANTS_RECEIPT if self.pacer.sent(len(piece) + _COST, now) else 0
        if stream.max_delay:
            clocks = session.clock(now), session.peer_clock(deadline)
            header = TIMED_DATA.pack(stream.id, flags | TIMED, *clocks)
        else:
            header = DATA.pack(stream.id, flags)
        self._send(session.records.seal(_STREAM_DATA, header + piece))

    def _await_clock(self, stream: Stream, now: float) -> None:
        """The peer's clock may have stood still since we saw it. A receipt brings a fresh one."""
        self._need_clock[stream] = None
        if not self.pacer.awaits_receipt:
            self.pacer.sent(_COST, now, must_ask=True)
            question = DATA.pack(_NO_STREAM, WANTS_RECEIPT)
            self._send(self.session.records.seal(_STREAM_DATA, question))

    # Receiving

    def on_record(self, kind: int, plaintext: bytes, now: float) -> None:
        if kind == _STREAM_DATA:
            return self._on_data(plaintext, now)
        if len(plaintext) < RECEIPT.size:
            raise ProtocolError("bad_record", "a receipt is too short")
        clock, count = RECEIPT.unpack_from(plaintext)
        self.session.observe(clock, now)
        self.pacer.on_receipt(count, now)
        waiting, self._need_clock = self._need_clock, {}
        for stream in waiting:
            self._line_up(stream)
        self._take_turns(now)

    def _on_data(self, plaintext: bytes, now: float) -> None:
        header = TIMED_DATA if len(plaintext) >= DATA.size and plaintext[4] & TIMED else DATA
        if len(plaintext) < header.size:
            raise ProtocolError("bad_record", "a stream's record is too short")
        number, flags, *clocks = header.unpack_from(plaintext)
        self._asked += flags & WANTS_RECEIPT
        deadline = math.inf
        if clocks:
            self.session.observe(clocks[0], now)
            deadline = self.session.started + clocks[1] * 1e-6
        if stream := self.streams.get(number):  # if not, our reset is on its way
            self._deliver(stream, plaintext[header.size :], deadline, now)

    def _deliver(self, stream: Stream, data: bytes, deadline: float, now: float) -> None:
        if not stream.is_open or stream.peer_ended:
            raise ProtocolError("bad_record", "bytes came before a stream's start or after its end")
        if len(data) > stream.may_receive:
            raise ProtocolError("bad_record", "a stream has sent more than its credit")
        if now >= deadline:
            return self.reset(stream, too_late(stream.max_delay))
        stream.may_receive -= len(data)
        stream.delivered += len(data)
        stream.is_drained = False
        if stream.socket.write(data, deadline):
            self.drained(stream)

    def send_receipt(self, now: float) -> None:
        """If one is due. It covers all that was asked, so it can wait for room on the link."""
        if self._asked != self._answered:
            self._answered, session = self._asked, self.session
            receipt = RECEIPT.pack(session.clock(now), self._asked)
            self._send(session.records.seal(Kind.STREAM_RECEIPT, receipt))

    def drained(self, stream: Stream) -> None:
        """The socket has taken all that was written to it."""
        stream.is_drained = True
        taken = limits.STREAM_CREDIT - stream.may_receive
        if stream.peer_ended:
            self._finish_if_done(stream)
        elif taken >= limits.STREAM_CREDIT // 4:
            stream.may_receive += taken
            self.tell(StreamCredit(stream.id, taken))

    def on_control(self, message: Control, now: float) -> None:
        """It takes those that concern one stream, and ignores others."""
        if not isinstance(message, StreamOpened | StreamCredit | StreamEnd | StreamReset):
            return
        stream = self.streams.get(message.id)
        if stream is None:
            return
        if isinstance(message, StreamReset):
            self._remove(stream, Refused(message.code, message.message))
        elif isinstance(message, StreamOpened):
            if stream.is_open or not self.session.records.initiator:
                raise ProtocolError("bad_record", "a stream was opened out of turn")
            self.open(stream, now)
        elif isinstance(message, StreamCredit):
            if stream.may_send + message.size > limits.STREAM_CREDIT:
                raise ProtocolError("bad_record", "a stream got credit for bytes it has not sent")
            stream.may_send += message.size
            self.send_held(stream, now)
        elif not stream.is_open or stream.peer_ended:
            raise ProtocolError("bad_record", "a stream was ended out of turn")
        else:
            stream.peer_ended = True
            stream.socket.write_end()
            self._finish_if_done(stream)

    # Ending

    def tick(self, now: float) -> None:
        for stream in list(self.streams.values()):
            if now >= stream.deadline:
                self.reset(stream, too_late(stream.max_delay))
            else:
                stream.socket.check()

    def _finish_if_done(self, stream: Stream) -> None:
        if stream.end_sent and stream.peer_ended and stream.is_drained:
            self._remove(stream, None)

    def reset(self, stream: Stream, error: ModwareError) -> None:
        if self.streams.get(stream.id) is stream:
            self.tell(StreamReset(stream.id, error.code, str(error)[:500]))
            self._remove(stream, error)

    def close(self, error: ModwareError) -> None:
        """The session has ended."""
        for stream in list(self.streams.values()):
            self._remove(stream, LinkError("session_lost", f"the session ended: {error}"))

    def _remove(self, stream: Stream, error: ModwareError | None) -> None:
        if self.streams.pop(stream.id, None):
            stream.is_open = False
            self._turns.pop(stream, None)
            self._need_clock.pop(stream, None)
            stream.socket.close(error)
