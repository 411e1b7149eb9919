"""Two multiplexers, joined by a link of a given speed, with a hand-driven clock."""

import heapq
import itertools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from modware.errors import LinkError
from modware.protocol import control, limits
from modware.protocol.control import StreamCredit, StreamEnd, StreamOpened
from modware.protocol.frames import Kind
from modware.protocol.multiplexer import DATA, RECEIPT, TIMED, Multiplexer
from modware.protocol.session import DATA as PROFILE
from modware.protocol.session import Session
from modware.protocol.stream import Stream
from tests.support.ends import handshake
from tests.support.errors import fails_with
from tests.support.streams import noise

KEYS = handshake()[0]
CLIENT, SERVER = 0, 1
CLOCK_ORIGINS = (5000.0, 70.0)


class Socket:
    def __init__(self):
        self.got, self.ended, self.outcome = bytearray(), False, "open"
        self.reading = self.takes = True

    def write(self, data, deadline):
        assert not self.ended and self.outcome == "open"
        self.got += data
        return self.takes

    def write_end(self):
        self.ended = True

    def set_reading(self, wanted):
        self.reading = wanted

    def close(self, error):
        assert self.outcome == "open"
        self.outcome = error.code if error else "clean"

    def opened(self):
        pass

    check = opened


class Link:
    def __init__(self, delay=0.001, bytes_per_second=math.inf):
        self.delay, self.rate, self.now = delay, bytes_per_second, 0.0
        self._free_at, self._on_the_way, self._order = [0.0, 0.0], [], itertools.count()
        self._last_arrival = [0.0, 0.0]
        self.stood_still = [0.0, 0.0]
        self.ends = [
            Multiplexer(
                Session(KEYS, side == CLIENT, PROFILE, self.clock(side)),
                lambda data, side=side: self._carry(side, data),
            )
            for side in (CLIENT, SERVER)
        ]

    def clock(self, side):
        return CLOCK_ORIGINS[side] + self.now - self.stood_still[side]

    def queueing(self, side):
        """How long a Modbus request would wait for its turn on the link."""
        return max(0.0, self._free_at[side] - self.now)

    def _carry(self, side, data):
        self._free_at[side] = max(self.now, self._free_at[side]) + (len(data) + 52) / self.rate
        arrival = max(self._last_arrival[side], self._free_at[side] + self.delay)
        self._last_arrival[side] = arrival
        heapq.heappush(self._on_the_way, (arrival, next(self._order), 1 - side, data))

    def step(self):
        if not self._on_the_way:
            return False
        arrival, _, side, data = heapq.heappop(self._on_the_way)
        self.now = max(self.now, arrival)
        end, now = self.ends[side], self.clock(side)
        for kind, _, plaintext in end.session.records.feed(data):
            if kind == Kind.CONTROL:
                end.on_control(control.decode(plaintext), now)
            else:
                end.on_record(kind, plaintext, now)
        end.send_receipt(now)
        return True

    def run(self):
        while self.step():
            pass

    def open(self, number=1, max_delay=0.0):
        streams = [Stream(Socket(), max_delay), Stream(Socket(), max_delay)]
        for side, stream in enumerate(streams):
            self.ends[side].add(stream, number)
            self.ends[side].open(stream, self.clock(side))
        return streams

    def write(self, side, stream, data=b"", end=False):
        if data:
            stream.hold(data, self.clock(side))
        stream.socket_ended |= end
        self.ends[side].send_held(stream, self.clock(side))

    def forge(self, side, kind, plaintext):
        self._carry(side, self.ends[side].session.records.seal(kind, plaintext))


steps = st.tuples(
    st.sampled_from(["write"] * 4 + ["pass"] * 4 + ["end", "stall", "read", "reset"]),
    st.integers(0, 1),
    st.integers(0, 2),
    st.sampled_from([1, 7, 1460, 1461, 70_000, 300_000]),
)


@settings(max_examples=60)
@given(st.lists(steps, max_size=30), st.none() | st.integers(0, 60))
def test_bytes_arrive_whole_once_and_in_order_or_the_stream_is_reset(script, cut_after):
    link = Link()
    pairs = [link.open(number) for number in (1, 2, 3)]
    written = {stream: bytearray() for pair in pairs for stream in pair}
    for seed, (action, side, which, size) in enumerate(script):
        stream, end = pairs[which][side], link.ends[side]
        usable = stream.is_open and not stream.socket_ended
        if action == "write" and usable and stream.socket.reading:
            written[stream] += noise(size, seed)
            link.write(side, stream, noise(size, seed))
        elif action == "end" and usable:
            link.write(side, stream, end=True)
        elif action == "pass":
            for _ in range(size % 50):
                link.step()
        elif action == "stall":
            stream.socket.takes = False
        elif action == "read" and stream.is_open:
            end.drained(stream)
        elif action == "reset":
            end.reset(stream, LinkError("by_test", ""))
    for pair in pairs:
        for side, stream in enumerate(pair):
            stream.socket.takes = True
            if stream.is_open:
                link.ends[side].drained(stream)
                link.write(side, stream, end=True)
    for _ in range(10**6 if cut_after is None else cut_after):
        if not link.step():
            break
    for end in link.ends:
        end.close(LinkError("cut", ""))
    for number, pair in enumerate(pairs):
        for sender, receiver in (pair, pair[::-1]):
            socket = receiver.socket
            assert written[sender].startswith(socket.got)
            if socket.ended or socket.outcome == "clean":
                assert socket.got == written[sender]
            if cut_after is None and not [s for s in script if s[::2] == ("reset", number)]:
                assert socket.outcome == "clean"


def test_a_reader_that_stalls_stops_the_sender_at_its_credit():
    link = Link()
    near, far = link.open()
    far.socket.takes = False
    link.write(CLIENT, near, bytes(10**6), end=True)
    link.run()
    assert len(far.socket.got) == limits.STREAM_CREDIT and not near.socket.reading
    far.socket.takes = True
    link.ends[SERVER].drained(far)
    link.run()
    assert len(far.socket.got) == 10**6 and far.socket.ended


def test_a_stream_is_not_closed_cleanly_until_its_reader_has_taken_everything():
    link = Link()
    near, far = link.open()
    far.socket.takes = False
    link.write(CLIENT, near, b"last", end=True)
    link.write(SERVER, far, end=True)
    link.run()
    assert far.socket.outcome == "open"
    link.ends[SERVER].drained(far)
    assert far.socket.outcome == "clean"


@pytest.mark.parametrize(
    ("round_trip", "bits_per_second", "size"),
    [
        (0.02, 9600, 30_000),
        (3, 9600, 100_000),
        (0.6, 256e3, 3e6),
        (0.1, 1e6, 3e6),
        (0.001, 1e8, 1e7),
    ],
)
@pytest.mark.parametrize("side", [CLIENT, SERVER])
def test_a_bulk_transfer_fills_the_link_but_not_its_queue(round_trip, bits_per_second, size, side):
    link = Link(round_trip / 2, bits_per_second / 8)
    pair = link.open()
    link.write(side, pair[side], bytes(int(size)), end=True)
    worst = 0
    while link.step():
        worst = max(worst, link.queueing(side))
    assert pair[1 - side].socket.ended
    assert size / link.now > 0.55 * link.rate
    last_segment = 1600 / link.rate  # which goes whole
    assert worst < 2 * (limits.STREAM_DELAY + round_trip / 4) + last_segment + 512 / link.rate


def test_the_window_shrinks_when_the_link_slows_and_starts_afresh_after_a_pause():
    link = Link(0.01, 1e7)
    near, _ = link.open()
    pacer = link.ends[CLIENT].pacer
    least, most = limits.STREAM_LEAST_WINDOW, limits.STREAM_MOST_WINDOW
    link.write(CLIENT, near, bytes(4 * 10**6))
    while pacer.window < most:
        assert link.step()
    link.rate = 1e5
    link.run()
    assert least < pacer.window < 20_000
    link.now += limits.STREAM_RELEARN + 1
    link.write(CLIENT, near, b"x")
    assert pacer.window == least


def test_small_exchanges_do_not_earn_a_window_that_a_later_burst_would_flood_the_link_with():
    link = Link(0.005, 8000)
    near, _ = link.open()
    for _ in range(500):
        link.write(CLIENT, near, bytes(20))
        link.run()
    link.write(CLIENT, near, bytes(100_000))
    assert link.queueing(CLIENT) < 0.2


def test_a_small_exchange_takes_its_turn_beside_a_bulk_transfer():
    link = Link(0.01, 10_000)
    (bulk, _), (near, far) = link.open(1), link.open(2)
    link.write(CLIENT, bulk, bytes(10**6))
    while link.now < 5:
        link.step()
    link.write(CLIENT, near, b"poll")
    while not far.socket.got:
        link.step()
    assert link.now < 5.5


@pytest.mark.parametrize("side", [CLIENT, SERVER])
@pytest.mark.parametrize(("held_up", "outcome"), [(1.9, "open"), (2.0, "stream_late")])
def test_bytes_that_would_be_later_than_max_delay_end_the_stream(side, held_up, outcome):
    link = Link()
    pair = link.open(max_delay=2)
    link.write(side, pair[side], b"first")
    link.run()
    link.delay = held_up
    link.write(side, pair[side], b"second")
    link.run()
    assert pair[1 - side].socket.got == b"first" + b"second" * (outcome == "open")
    assert [stream.socket.outcome for stream in pair] == [outcome] * 2


@pytest.mark.parametrize("side", [CLIENT, SERVER])
def test_a_peer_whose_clock_stood_still_during_a_quiet_gets_no_late_bytes(side):
    link = Link()
    pair = link.open(max_delay=2)
    link.write(side, pair[side], b"first")
    link.run()
    link.now += 600
    link.stood_still[1 - side] = 500
    link.write(side, pair[side], b" second")
    link.run()
    assert pair[1 - side].socket.got == b"first second"
    link.delay = 3
    link.write(side, pair[side], b" late")
    link.run()
    assert pair[1 - side].socket.got == b"first second"


def test_bytes_that_wait_for_credit_past_max_delay_end_the_stream():
    link = Link()
    near, far = link.open(max_delay=2)
    far.socket.takes = False
    link.write(CLIENT, near, bytes(limits.STREAM_CREDIT + 1))
    link.run()
    link.now += 2
    link.ends[CLIENT].tick(link.clock(CLIENT))
    link.run()
    assert near.socket.outcome == far.socket.outcome == "stream_late"


def beyond_credit(link):
    for _ in range(limits.STREAM_CREDIT // 16_000 + 1):
        link.forge(CLIENT, Kind.STREAM_DATA, DATA.pack(1, 0) + bytes(16_000))


def after_the_end(link):
    link.ends[CLIENT].tell(StreamEnd(1))
    link.forge(CLIENT, Kind.STREAM_DATA, DATA.pack(1, 0) + b"x")


@pytest.mark.parametrize(
    "misdeed",
    [
        beyond_credit,
        after_the_end,
        lambda link: link.forge(CLIENT, Kind.STREAM_DATA, DATA.pack(2, 0) + b"before its start"),
        lambda link: link.forge(CLIENT, Kind.STREAM_DATA, b"\0\0\0\1"),
        lambda link: link.forge(CLIENT, Kind.STREAM_DATA, DATA.pack(1, TIMED) + bytes(15)),
        lambda link: link.forge(CLIENT, Kind.STREAM_RECEIPT, bytes(15)),
        lambda link: link.forge(CLIENT, Kind.STREAM_RECEIPT, RECEIPT.pack(0, 1)),
        lambda link: link.ends[CLIENT].tell(StreamCredit(1, 1)),
        lambda link: link.ends[CLIENT].tell(StreamOpened(2)),
        lambda link: link.ends[CLIENT].tell(StreamEnd(2)),
        lambda link: link.ends[SERVER].add(Stream(Socket()), 1),
    ],
)
def test_a_peer_that_breaks_the_rules_of_streams_ends_the_session(misdeed):
    link = Link()
    link.open(1)[SERVER].socket.takes = False
    link.ends[SERVER].add(Stream(Socket()), 2)  # its device is being dialled
    with fails_with("bad_record"):
        misdeed(link)
        link.run()
