"""The streams of a session, at either end. The fuzzer is the peer, the sockets and the clock.

Each piece of the input is one event, named by its first byte: a capital is from the peer.
"""

from functools import partial

from modware.errors import ModwareError
from modware.protocol import codec, control, limits
from modware.protocol.frames import Kind
from modware.protocol.multiplexer import DATA, RECEIPT, TIMED, TIMED_DATA, Multiplexer
from modware.protocol.records import MAX_PLAINTEXT
from modware.protocol.stream import Stream
from tests.fuzz import Target, join, split
from tests.fuzz.protocol import sessions

MOST_STREAMS = 4
_READ = 16384  # the most that a socket gives at once
_MOST_QUESTIONS = limits.STREAM_MOST_WINDOW // (limits.STREAM_LEAST_WINDOW // 2) + 2


class Socket:
    """Keeps its own account of the stream, from what the peer sent and what the peer received."""

    def __init__(self, max_delay):
        self.stream = Stream(self, max_delay)
        self.is_open = self.closed = self.stalled = self.input_ended = self.output_ended = False
        self.got_end = self.sent_end = self.ended_cleanly = False
        self.reading = True
        self.unsent = bytearray()  # read from it, and not yet seen by the peer
        self.arriving = bytearray()  # sent by the peer, and not yet written to it
        self.waiting = 0  # written to it while it was stalled
        self.credit = limits.STREAM_CREDIT

    def opened(self):
        assert not self.is_open and not self.closed
        self.is_open = True

    def write(self, data, deadline):
        assert self.is_open and not self.output_ended and not self.closed
        assert data == self.arriving
        self.arriving.clear()
        self.waiting += len(data) * self.stalled
        assert self.waiting <= limits.STREAM_CREDIT
        return not self.stalled

    def write_end(self):
        assert self.got_end and self.is_open and not self.output_ended and not self.closed
        self.output_ended = True

    def set_reading(self, wanted):
        self.reading = wanted

    def check(self):
        assert not self.closed

    def close(self, error):
        assert not self.closed
        self.closed, self.ended_cleanly = True, error is None
        if error is None:
            assert self.got_end and self.output_ended, "a clean close without the peer's end"
            assert self.input_ended and self.sent_end, "a clean close without our end"
            assert not (self.unsent or self.arriving or self.waiting), "a clean close lost bytes"


class End:
    def __init__(self, is_client):
        own, self.peer = sessions()[:: 1 if is_client else -1]
        self.is_client, self.now = is_client, 0.0
        self.multiplexer = Multiplexer(own, self.on_sent)
        self.sockets, self.all_sockets = {}, []

    def live(self, number):
        socket = self.sockets.get(number)
        return socket if socket and not socket.closed else None

    def add(self, number, max_delay):
        if len(self.multiplexer.streams) < MOST_STREAMS:
            socket = Socket(max_delay)
            self.multiplexer.add(socket.stream, number)
            self.sockets[number] = socket
            self.all_sockets.append(socket)

    def on_sent(self, record):
        for kind, _, plaintext in self.peer.records.feed(record):
            if kind == Kind.CONTROL:
                if isinstance(message := control.decode(plaintext), control.StreamEnd):
                    socket = self.live(message.id)
                    assert socket.input_ended and not socket.unsent and not socket.sent_end
                    socket.sent_end = True
            elif kind == Kind.STREAM_DATA and any(plaintext[:4]):
                number, data = payload(plaintext)
                socket = self.live(number)
                socket.credit -= len(data)
                assert socket.is_open and socket.credit >= 0 and socket.unsent.startswith(data)
                del socket.unsent[: len(data)]

    def on_data(self, plaintext):
        if len(plaintext) >= DATA.size:
            number, data = payload(plaintext)
            if socket := self.live(number):
                socket.arriving += data
        self.multiplexer.on_record(Kind.STREAM_DATA, plaintext, self.now)
        self.multiplexer.send_receipt(self.now)

    def on_control(self, message):
        if isinstance(message, control.StreamOpen) and not self.is_client:
            return self.add(message.id, message.max_delay)
        if isinstance(message, control.StreamEnd) and (socket := self.live(message.id)):
            socket.got_end = True
        elif isinstance(message, control.StreamCredit) and (socket := self.live(message.id)):
            socket.credit += message.size
        return self.multiplexer.on_control(message, self.now)

    def at_socket(self, event, socket, amount):
        multiplexer, stream = self.multiplexer, socket.stream
        can_read = socket.reading and not socket.input_ended
        if event == b"o" and not self.is_client and not socket.is_open:
            multiplexer.open(stream, self.now)
        elif event == b"r" and can_read:
            data = bytes([amount]) * max(1, amount * _READ // 255)
            socket.unsent += data
            stream.hold(data, self.now)
            multiplexer.send_held(stream, self.now)
        elif event == b"e" and can_read:
            socket.input_ended = stream.socket_ended = True
            multiplexer.send_held(stream, self.now)
        elif event == b"s":
            socket.stalled = True
        elif event == b"d" and socket.stalled:
            socket.stalled, socket.waiting = False, 0
            multiplexer.drained(stream)
        elif event == b"x":
            multiplexer.reset(stream, ModwareError("device_reset", "it broke"))

    def step(self, event, body):
        number, amount = body[:2].ljust(2, b"\0")
        if event == b"D":
            self.on_data(body)
        elif event == b"F":  # a full record, so that a short input can use up the credit
            self.on_data(DATA.pack(number, 0).ljust(MAX_PLAINTEXT, b"f"))
        elif event == b"R":
            self.multiplexer.on_record(Kind.STREAM_RECEIPT, body, self.now)
        elif event == b"C":
            if message := control.decode(body):
                self.on_control(message)
        elif event == b"t":
            self.now += number / 10
            self.multiplexer.tick(self.now)
        elif event == b"n":
            if self.is_client and number and not self.live(number):
                self.add(number, amount / 10)
        elif socket := self.live(number):
            self.at_socket(event, socket, amount)

    def check_memory(self):
        multiplexer = self.multiplexer
        live = {socket.stream for socket in self.all_sockets if not socket.closed}
        assert set(multiplexer.streams.values()) == live
        assert {*multiplexer._turns, *multiplexer._need_clock} <= live
        assert len(multiplexer.pacer._questions) <= _MOST_QUESTIONS
        for stream in live:
            assert len(stream._arrivals) <= len(stream.held) < limits.STREAM_READ_AHEAD + _READ


def payload(plaintext):
    number, flags = DATA.unpack_from(plaintext)
    return number, plaintext[(TIMED_DATA if flags & TIMED else DATA).size :]


def converse(is_client, data):
    """Returns whether each stream ended cleanly."""
    end = End(is_client)
    try:
        for piece in split(data):
            end.step(piece[:1], piece[1 : 1 + MAX_PLAINTEXT])
            end.check_memory()
    finally:
        end.multiplexer.close(ModwareError("closed", "the peer closed the connection"))
        assert all(socket.closed for socket in end.all_sockets)
    return [socket.ended_cleanly for socket in end.all_sockets]


def told(message):
    return b"C" + codec.encode(message)


def seeds(is_client):
    def opening(number, tenths=0):
        if is_client:
            return b"n" + bytes((number, tenths)), told(control.StreamOpened(number, 502))
        return told(control.StreamOpen(number, "rtu", "", tenths / 10)), b"o" + bytes([number])

    def receipt(count):
        return b"R" + RECEIPT.pack(10**6, count)

    peer_ends, data = told(control.StreamEnd(1)), b"D" + DATA.pack(1, 1) + b"data"
    timed = b"D" + TIMED_DATA.pack(2, TIMED, 10**6, 10**8) + b"timed"
    bulk = [each for count in range(1, 9) for each in (b"r\1\x30", receipt(count))]
    lives = (
        (*opening(1), data, b"r\1\1", b"e\1", peer_ends),
        (*opening(1), b"s\1", *[b"F\1"] * 16, peer_ends, b"e\1", b"d\1"),
        (*opening(1), *bulk, told(control.StreamCredit(1, 100)), *[b"r\1\xff"] * 5, b"x\1"),
        (*opening(1), b"r\1\xff", b"e\1", peer_ends, *map(receipt, range(1, 4))),
        (*opening(1), *opening(2, 20), timed, b"t\xc8", b"r\2\1", receipt(1), b"r\2\xff", b"t\x40",
         told(control.StreamReset(1, "master_reset", "it broke")), *opening(1), data),
    )  # fmt: skip
    return [join(*life) for life in lives]


TARGETS = {
    "client-streams": Target(partial(converse, True), partial(seeds, True)),
    "server-streams": Target(partial(converse, False), partial(seeds, False)),
}
