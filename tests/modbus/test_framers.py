import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from modware.errors import ProtocolError
from modware.modbus import mbap
from modware.modbus.ascii import AsciiFramer
from modware.modbus.framer import LONGEST_FRAME, Options, Trouble
from modware.modbus.mbap import MbapFramer
from modware.modbus.rtu import RtuFramer
from tests.support.ends import flipped
from tests.support.exchanges import OPENPLC, STANDARD, rtu, wrap
from tests.support.master import adu, read, registers, write

hexed = bytes.fromhex
FRAMERS = {"tcp": MbapFramer, "rtu": RtuFramer, "ascii": AsciiFramer}
VENDOR = (b"\x41\x01", b"\x41\x01\x02\x03")
each_scheme = pytest.mark.parametrize("scheme", FRAMERS)
each_serial_scheme = pytest.mark.parametrize("scheme", ["rtu", "ascii"])


def asking(scheme, *requests, **options):
    """A framer that waits for these: the nth has transaction id and unit n, counting from 1."""
    framer = FRAMERS[scheme](Options(**options))
    for unit, pdu in enumerate(requests, 1):
        assert framer.encode(unit, pdu)[1] == wrap(scheme, unit, unit, pdu)
    return framer


def hear(framer, *pieces):
    """The events of these bytes and of the pause after them, up to a fatal one."""
    events = []
    for piece in (*pieces, None):
        if piece is not None:
            events += framer.feed(piece)
        elif framer.wants_silence:
            events += framer.silence()
        assert len(framer.buffer) <= LONGEST_FRAME
        if events and isinstance(events[-1], Trouble) and events[-1].fatal:
            break
    return events


def replies(events):
    return [event for event in events if not isinstance(event, Trouble)]


def cut(data, points):
    edges = [0, *sorted({point % (len(data) + 1) for point in points}), len(data)]
    return [data[start:end] for start, end in itertools.pairwise(edges) if start < end]


def bytewise(data):
    return cut(data, range(len(data)))


@each_scheme
def test_a_standard_reply_is_found_at_its_last_byte_without_a_pause(scheme):
    for asked, reply in [*STANDARD, (read(), b"\x83\x02"), (read(0, 127), registers(*range(127)))]:
        framer, frame = asking(scheme, asked), wrap(scheme, 1, 1, reply)
        assert [framer.feed(byte) for byte in bytewise(frame[:-1])] == [[]] * (len(frame) - 1)
        assert framer.feed(frame[-1:]) == [(1, reply)]


@each_scheme
@pytest.mark.parametrize("reply", [VENDOR[1], b"\x41", b"\xc1\x80", b"\xc1\x80\x01\x02"])
def test_a_vendor_reply_is_found_whole(scheme, reply):
    assert hear(asking(scheme, VENDOR[0]), *bytewise(wrap(scheme, 1, 1, reply))) == [(1, reply)]


@each_scheme
def test_a_reply_counts_once(scheme):
    frame = wrap(scheme, 1, 1, registers(7))
    assert replies(hear(asking(scheme, read()), frame * 2)) == [(1, registers(7))]


@each_scheme
@pytest.mark.parametrize("junk", [b"\0", b"\xff" * 5, b"\0" * 40, b"ready\r\n", b":01"])
def test_junk_does_not_cost_the_reply_behind_it(scheme, junk):
    events = hear(asking(scheme, read()), junk + wrap(scheme, 1, 1, registers(7)))
    assert replies(events) == [(1, registers(7))]


@each_scheme
def test_a_frame_under_another_key_or_function_is_no_reply(scheme):
    others = wrap(scheme, 2, 2, registers(1)) + wrap(scheme, 1, 1, b"\x04\x02\0\2")
    events = hear(asking(scheme, read()), others + wrap(scheme, 1, 1, registers(3)))
    assert replies(events) == [(1, registers(3))]


def test_a_frame_inside_the_registers_of_a_stray_reply_is_no_reply():
    inner = adu(1, 1, registers(666)) + b"\0"
    stray = adu(9, 1, bytes((3, len(inner))) + inner)
    assert hear(asking("tcp", read()), stray) == [Trouble.STRAY]


@each_scheme
def test_a_flood_is_not_searched(scheme):
    assert asking(scheme, read()).feed(b"\xff" * 100_000) == [Trouble.FLOOD]


def test_hundreds_of_replies_in_one_read_are_no_flood():
    reply = registers(*range(125))
    stream = b"".join(adu(n, 1, reply) for n in range(1, 256))
    assert len(replies(asking("tcp", *[read(0, 125)] * 255).feed(b"\xff" + stream))) == 255


@each_serial_scheme
@pytest.mark.parametrize("exchange", [(read(), registers(7)), VENDOR])
def test_no_flipped_bit_gets_past_the_checksum(scheme, exchange):
    asked, reply = exchange
    frame = wrap(scheme, 1, 1, reply)
    for bit in range(8 * len(frame)):
        damaged = (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame))
        # The case of a hexadecimal digit carries nothing.
        intact = scheme == "ascii" and damaged.upper() == frame
        assert replies(hear(asking(scheme, asked), damaged)) == [(1, reply)] * intact


def test_a_pause_inside_a_vendor_reply_does_not_end_it():
    framer, frame = asking("rtu", VENDOR[0]), rtu(1, VENDOR[1])
    assert hear(framer, frame[:5]) == []
    assert hear(framer, frame[5:]) == [(1, VENDOR[1])]


@each_scheme
@pytest.mark.parametrize("options", [{}, {"check_replies": False}])
@pytest.mark.parametrize(
    "reply",
    [hexed("2b 0e 01 01 00 00 03 02 05 56322e3131"), hexed("2b 0e 01 01 ff 01 03 00 01 41")],
)
def test_a_page_of_identification_may_count_the_objects_of_all_pages(scheme, options, reply):
    for last in range(256):  # each gives another CRC, which on RTU passes for the next object
        page = reply[:-1] + bytes((last,))
        framer = asking(scheme, hexed("2b 0e 01 02"), **options)
        assert hear(framer, *bytewise(wrap(scheme, 1, 1, page))) == [(1, page)]


@each_scheme
def test_a_page_of_identification_that_ends_inside_an_object_is_no_reply(scheme):
    frame = wrap(scheme, 1, 1, hexed("2b 0e 01 01 00 00 03 02 05 56322e31"))
    assert replies(hear(asking(scheme, hexed("2b 0e 01 02")), frame)) == []


@pytest.mark.parametrize("split", [bytewise, lambda frame: [frame]])
@pytest.mark.parametrize(
    ("asked", "options"),
    [
        (read(0x0400, 2), {}),
        (read(0x0600, 3, function=4), {}),
        (read(0x0500, 40, function=1), {}),
        (read(0x0400, 1), {"check_replies": False}),
    ],
)
def test_a_reply_that_begins_with_its_own_request_is_no_echo(asked, options, split):
    reply = (rtu(1, asked)[1:] + bytes(9))[: 2 + asked[1]]
    assert rtu(1, reply).startswith(rtu(1, asked))
    framer = asking("rtu", asked, **options)
    assert hear(framer, *split(rtu(1, reply))) == [(1, reply)]
    assert hear(framer, framer.encode(1, write(1, 2))[1]) == [(1, write(1, 2))]


def test_an_echo_that_could_have_begun_the_reply_is_still_found_out():
    asked = read(0x0400, 2)
    stream = rtu(1, asked) + rtu(1, registers(7, 8))
    assert hear(asking("rtu", asked), *bytewise(stream)) == [Trouble.ECHO, (1, registers(7, 8))]


@pytest.mark.parametrize("options", [{}, {"repair_length": True}])
@pytest.mark.parametrize(
    "reply", [b"\3\0" + bytes(256), b"\3\xff" + bytes(300), b"\x41" + bytes(1021)]
)
def test_a_reply_that_is_too_long_is_called_that_and_not_a_wrong_length(reply, options):
    framer = asking("tcp", reply[:1] + bytes(4), **options)
    assert hear(framer, *bytewise(adu(1, 1, reply))) == [Trouble.TOO_LONG]


@each_serial_scheme
@pytest.mark.parametrize(
    ("reply", "trouble"),
    [(b"\3\0" + b"\7" * 256, Trouble.TOO_LONG), (b"\4\2\0\7", Trouble.WRONG_FUNCTION)],
)
def test_a_bus_says_what_came_in_place_of_the_reply(scheme, reply, trouble):
    framer = asking(scheme, read(0, 128))
    assert replies(hear(framer, *bytewise(wrap(scheme, 1, 1, reply)))) == []
    assert framer.near_miss(1) is trouble
    framer.encode(1, read())
    assert framer.near_miss(1) is None


@each_scheme
def test_a_reply_of_an_odd_size_needs_check_replies_off(scheme):
    asked, reply = write(1, 2), hexed("06 0001 00000002")
    frame = wrap(scheme, 1, 1, reply)
    assert replies(hear(asking(scheme, asked), frame)) == []
    assert hear(asking(scheme, asked, check_replies=False), frame) == [(1, reply)]


@pytest.mark.parametrize("stated", [0, 1, 2, 3, 4, 6, 7, 258, 259, 0xFFFF])
def test_a_wrong_length_is_refused_at_once_or_repaired(stated):
    frame = hexed("0001 0000") + stated.to_bytes(2) + b"\1" + registers(7)
    assert asking("tcp", read()).feed(frame) == [Trouble.WRONG_LENGTH]
    assert replies(hear(asking("tcp", read(), check_replies=False), frame)) == []
    assert asking("tcp", read(), repair_length=True).feed(frame) == [(1, registers(7))]


@pytest.mark.parametrize(("asked", "reply"), OPENPLC["understated_length"])
def test_an_understated_vendor_reply_is_never_cut_short(asked, reply):
    pieces = bytewise(b"\0\1" + reply[2:])
    assert hear(asking("tcp", asked[7:]), *pieces) == [Trouble.WRONG_LENGTH]
    assert hear(asking("tcp", asked[7:], repair_length=True), *pieces) == [(1, reply[7:])]


def test_a_repaired_reply_is_still_bounded():
    framer = asking("tcp", VENDOR[0], repair_length=True)
    assert hear(framer, adu(1, 1, b"\x41") + bytes(257)) == [Trouble.TOO_LONG]


def test_transaction_ids_wrap_past_0_and_those_still_awaited():
    framer = asking("tcp", read())
    keys = []
    for _ in range(0xFFFF):
        keys.append(framer.encode(1, read())[0])
        del framer.expected[keys[-1]]
    assert keys == [*range(2, 0x10000), 2]


@each_serial_scheme
def test_the_echo_of_a_write_is_not_its_reply(scheme):
    framer, frame = asking(scheme, write(1, 2), echo=True), wrap(scheme, 1, 1, write(1, 2))
    assert hear(framer, b"\0", *bytewise(frame)) == []
    assert hear(framer, frame) == [(1, write(1, 2))]


@each_serial_scheme
def test_an_undeclared_echo_is_reported_and_allowed_for_until_it_stops(scheme):
    asked, framer = read(0x2103), asking(scheme, read(0x2103))
    stream = wrap(scheme, 1, 1, asked) + wrap(scheme, 1, 1, registers(7))
    assert hear(framer, *bytewise(stream)) == [Trouble.ECHO, (1, registers(7))]
    assert hear(framer, framer.encode(1, write(1, 2))[1]) == [Trouble.ECHO]
    framer.encode(1, asked)  # which a new adapter does not echo
    assert hear(framer, framer.encode(1, write(1, 2))[1]) == [(1, write(1, 2))]


@st.composite
def conversations(draw):
    """Requests, and what a bad device might send for them."""
    scheme = draw(st.sampled_from(list(FRAMERS)))
    options = draw(st.fixed_dictionaries(dict.fromkeys(Options._fields[:4], st.booleans())))
    exchanges = draw(st.lists(st.sampled_from([*STANDARD, *[VENDOR] * 5]), min_size=1, max_size=3))
    frames = [wrap(scheme, n, n, reply) for n, (_, reply) in enumerate(exchanges, 1)]
    frames.append(wrap(scheme, len(exchanges), len(exchanges), exchanges[-1][0]))  # the echo
    sound = st.sampled_from(frames)
    damaged = st.builds(
        lambda frame, at, put: frame[: at % len(frame)] + put + frame[at % len(frame) + 1 :],
        sound,
        st.integers(0, 30),
        st.binary(max_size=2),
    )
    junk = st.binary(max_size=9) | st.sampled_from([bytes(300), b"0" * 600])
    stream = b"".join(draw(st.lists(st.one_of(sound, sound, damaged, junk), max_size=6)))
    return scheme, [asked for asked, _ in exchanges], options, stream


@settings(max_examples=400)
@given(conversations(), st.lists(st.integers(0, 999), max_size=6))
def test_the_replies_are_the_same_however_the_bytes_are_split(conversation, points):
    scheme, requests, options, stream = conversation
    whole, *others = (
        replies(hear(asking(scheme, *requests, **options), *pieces))
        for pieces in ([stream], cut(stream, points), bytewise(stream))
    )
    assert others == [whole, whole]


def test_a_request_is_found_only_when_it_is_whole():
    frame = adu(7, 9, read())
    assert [mbap.next_request(b"xx" + frame[:size], 2) for size in range(12)] == [None] * 12
    assert mbap.next_request(b"xx" + frame + frame, 2) == (14, 7, 9, read())


@pytest.mark.parametrize("header", ["0000 0000", "0000 0001", "0001 00ff", "ffff ffff"])
def test_an_impossible_request_header_is_refused_as_soon_as_it_is_read(header):
    with pytest.raises(ProtocolError, match="set the master to Modbus TCP"):
        mbap.next_request(hexed("0001" + header), 0)


@pytest.mark.parametrize("options", [{}, {"repair_length": True}, {"match_transaction": False}])
def test_the_shortcut_for_a_whole_reply_agrees_with_the_search_whichever_bit_is_wrong(options):
    good = adu(1, 1, registers(7))
    for at, bit in itertools.product(range(len(good)), range(8)):
        data = flipped(good, at, 1 << bit)
        whole, searched = (asking("tcp", read(), **options) for _ in range(2))
        assert replies(hear(whole, data)) == replies(hear(searched, *bytewise(data))), data
