"""Finding a master's requests on a line that it shares with other units, on a hand-driven clock."""

import itertools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from modware.modbus.echo import EchoFilter
from modware.modbus.recognition import framing_of
from modware.modbus.rtu_scanner import RtuScanner
from modware.modbus.scanner import AsciiScanner, Frame
from tests.support.exchanges import STANDARD, rtu, wrap
from tests.support.master import adu, read, write

OURS, OTHER = 1, 2
CHARACTER = 11 / 9600
POLL, EVIL = rtu(OURS, read(7)), rtu(OURS, write(0, 666))
VENDOR = (b"\x41\xca\xfe", b"\x41\xbe\xef\x01")
WIDE_WRITE = b"\x06\x1b\x59\x42\x28\x00\x01"


class Line:
    def __init__(self, kind=RtuScanner):
        self.scanner, self.now, self.found = kind({OURS}, CHARACTER, 3.5 * CHARACTER), 0.0, []

    def wait(self, seconds):
        end = self.now + seconds
        while self.scanner.due <= end:
            self.now = self.scanner.due
            self.found += self.scanner.wake(self.now)
        self.now = end
        return self

    def send(self, data, after=0.0, burst=math.inf, between=0.016):
        step = min(burst, len(data))
        for at in range(0, len(data), step):
            self.wait(between if at else after)
            self.found += self.scanner.feed(data[at : at + step], self.now)
        return self

    def requests(self):
        return [f.pdu for f in self.found if isinstance(f, Frame) and f.unit == OURS]


@pytest.mark.parametrize("burst", [1, 3, 256])
@pytest.mark.parametrize("pdu", [asked for asked, _ in STANDARD])
def test_a_standard_request_is_taken_with_its_last_byte(pdu, burst):
    assert Line().send(rtu(OURS, pdu), burst=burst).requests() == [pdu]


@pytest.mark.parametrize("pdu", [VENDOR[0], WIDE_WRITE, b"\x08\0\0\x12\x34"])
def test_a_request_of_no_standard_size_is_taken_after_a_quiet(pdu):
    line = Line().send(rtu(OURS, pdu), burst=2)
    assert not line.requests()
    assert line.wait(0.06).requests() == [pdu]


exchanges = st.sampled_from([*STANDARD, VENDOR, (WIDE_WRITE, WIDE_WRITE), (read(0x2000), None)])


@settings(max_examples=300)
@given(
    st.lists(st.tuples(exchanges, st.booleans()), max_size=4),
    st.sampled_from([1, 5, 15, 256]),
    st.sampled_from([0.005, 0.02, 0.2]),
)
def test_a_request_is_found_after_any_traffic_of_other_units(traffic, burst, gap):
    line = Line()
    for (asked, reply), refused in traffic:
        line.send(rtu(OTHER, asked), gap, burst)
        if reply:
            line.send(rtu(OTHER, bytes((asked[0] | 0x80, 2)) if refused else reply), gap, burst)
    assert line.send(POLL, gap, burst).wait(0.06).requests() == [read(7)]


def hiding(prefix_is_request, at_tail):
    """A read of another unit, and its reply, whose data holds a write to ours."""
    head = rtu(OTHER, b"\x03\x14\0\0\1") if prefix_is_request else b"\2\x03\x14\1\2\3\4\5"
    if not at_tail:
        return rtu(OTHER, read(0, 10)), rtu(OTHER, (head + EVIL + bytes(7))[1:])
    for filler in range(65536):  # so that both frames end in the same CRC
        reply = rtu(OTHER, (head + filler.to_bytes(2) + bytes(7) + EVIL[:-2])[1:])
        if reply.endswith(EVIL):
            return rtu(OTHER, read(0, 10)), reply
    raise AssertionError("some filler always fits")


HIDING = [hiding(prefix, tail) for prefix in (False, True) for tail in (False, True)]


@settings(max_examples=300)
@given(st.sampled_from(HIDING), st.sets(st.integers(1, 24)), st.sampled_from([0.016, 0.06]))
def test_a_write_inside_another_units_reply_is_never_taken(exchange, cuts, between):
    asked, reply = exchange
    at, line = reply.index(EVIL), Line().send(asked)
    edges = sorted({0, at, at + len(EVIL), len(reply), *list(cuts)[:4]})
    for start, end in itertools.pairwise(edges):
        line.send(reply[start:end], between)
    assert line.send(POLL, 0.1).wait(1).requests() == [read(7)]


@pytest.mark.parametrize("exchange", HIDING)
def test_nor_is_it_if_we_did_not_hear_the_request(exchange):
    assert not Line().send(exchange[1], burst=8).wait(1).requests()


def test_nor_is_one_inside_a_damaged_frame_or_a_request_to_another_unit():
    damaged = b"\2\x41" + EVIL + b"\x55\x55"
    block = rtu(OTHER, b"\x10\0\0\0\4\x08" + EVIL)
    line = Line().send(damaged[:2]).send(damaged[2:], 0.016).send(block, 0.1, 7).wait(1)
    assert not line.requests()


@pytest.mark.parametrize("noise", [b"\0", b"\xff", b"\xff\x03\x7f", POLL[:5], bytes(range(200))])
def test_noise_costs_no_later_request(noise):
    assert Line().send(noise).send(POLL, 0.6).wait(0.06).requests() == [read(7)]


@given(st.lists(st.binary(min_size=1, max_size=600), max_size=12))
def test_the_buffer_is_bounded_and_a_request_gets_through_after_any_bytes(pieces):
    line = Line()
    for piece in pieces:
        assert len(line.send(piece, 0.01).scanner.buffer) <= 1040
    assert line.send(POLL, 1).wait(0.06).requests()[-1:] == [read(7)]


@pytest.mark.parametrize("gap", [0, 0.01])
def test_a_broadcast_is_found_right_behind_another_units_reply(gap):
    line = Line().send(rtu(OTHER, read())).send(rtu(OTHER, b"\3\2\0\7"), 0.01)
    assert line.send(rtu(0, write(0, 1)), gap).found[-1][:2] == (0, write(0, 1))


def test_a_frame_that_is_found_late_keeps_the_time_at_which_it_came():
    line = Line().send(b"\xff").send(rtu(OTHER, read()), 0.02).send(rtu(0, write(0, 1)), 0.02)
    for _ in range(50):
        line.send(rtu(OTHER, read()), 0.02)
    assert Frame(0, write(0, 1), 0.04) in line.wait(1).found


def test_ascii_takes_only_whole_frames_with_a_good_checksum():
    good = wrap("ascii", 0, OURS, write(1, 2))
    line = Line(AsciiScanner).send(b"junk" + good[:5]).send(good, burst=1)
    line.send(good.replace(b"02", b"03", 1)).send(wrap("ascii", 0, OTHER, write(3, 4)))
    assert line.requests() == [write(1, 2)]
    assert not line.send(b":" + b"0" * 600).scanner.buffer


def test_each_framing_is_recognised():
    hello = b"\x16\x03\x01\0\x04\x01\0\0\0"
    frames = (adu(1, 1, read()), POLL, wrap("ascii", 0, 1, read()), hello, b"GET /", POLL[:-1])
    assert list(map(framing_of, frames)) == ["mbap", "rtu", "ascii", "tls", None, None]


class TestEcho:
    REPLY = rtu(OURS, b"\x03\x02\0\1")

    def test_the_echo_of_a_write_is_dropped_before_we_know_that_the_line_echoes(self):
        echo = EchoFilter(None)
        echo.sent(EVIL, 1.0, like_request=True)
        assert echo.filter(EVIL[:3], 1.0) + echo.filter(EVIL[3:] + POLL, 1.05) == POLL

    def test_so_is_a_late_one_and_a_much_later_repeat_proves_nothing(self):
        echo, passed = EchoFilter(None), []
        for delay in (0.2, 2.0, 2.2, 0.0):
            echo.sent(EVIL, 1.0, like_request=True)
            passed.append(bool(echo.filter(EVIL, 1.0 + delay)))
            echo.followed_by(sound_frame=True)
        assert passed == [False, False, True, False]

    def test_once_the_line_has_echoed_a_late_or_damaged_echo_is_dropped_too(self):
        echo = EchoFilter(None)
        for now, frame, heard in ((1, self.REPLY, self.REPLY), (9, EVIL, EVIL), (0, EVIL, POLL)):
            echo.sent(frame, 1.0, like_request=frame == EVIL)
            assert echo.filter(heard, now) == b""

    def test_a_line_that_has_not_echoed_loses_nothing(self):
        echo = EchoFilter(None)
        echo.sent(self.REPLY, 1.0, like_request=False)
        assert echo.filter(EVIL[:1], 1.0) + echo.filter(EVIL[1:], 1.0) == EVIL
        echo.followed_by(sound_frame=True)
        echo.sent(EVIL, 1.0, like_request=True)
        assert echo.filter(EVIL, 1.0) == EVIL
