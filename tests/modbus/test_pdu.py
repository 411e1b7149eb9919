import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.pdu import DecodePDU

from modware.modbus import dialects
from modware.modbus import pdu as modbus
from tests.support.exchanges import OPENPLC, STANDARD, rtu

hexed = bytes.fromhex
each_exchange = pytest.mark.parametrize(
    ("asked", "reply"), STANDARD, ids=[f"function {asked[0]}" for asked, _ in STANDARD]
)


@each_exchange
def test_pymodbus_gives_our_examples_the_same_sizes(asked, reply):
    for is_request, pdu in ((True, asked), (False, reply)):
        frame = rtu(1, pdu)
        assert DecodePDU(is_request).calculateRtuFrameSize(frame) == len(frame)


@each_exchange
def test_a_standard_request_has_exactly_one_size(asked, reply):
    assert modbus.well_sized(asked)
    assert not modbus.well_sized(asked + b"\0")
    assert not any(modbus.well_sized(asked[:size]) for size in range(1, len(asked)))


@each_exchange
def test_the_start_of_a_reply_gives_its_size_or_asks_for_more(asked, reply):
    sizes = {modbus.reply_size(reply[:size]) for size in range(len(reply))}
    assert sizes <= {modbus.NEED_MORE, len(reply)}
    assert modbus.reply_size(reply) == modbus.reply_size(reply + b"more") == len(reply)
    assert modbus.reply_size(modbus.exception(asked, 2)) == 2
    assert modbus.likely_reply_size(asked) >= len(reply)


@each_exchange
def test_a_reply_and_any_exception_answer_their_request(asked, reply):
    assert modbus.answers(asked, reply)
    assert modbus.answers(asked, modbus.exception(asked, 0x80))


def test_everything_that_openplc_answered_passes_our_checks():
    for asked, reply in OPENPLC["exchanges"]:
        assert modbus.well_sized(asked[7:])
        assert modbus.reply_size(reply[7:]) == len(reply) - 7 <= modbus.MAX_REPLY
        assert modbus.answers(asked[7:], reply[7:])


@pytest.mark.parametrize(
    ("asked", "reply"),
    [
        ("01 0000 0009", "01 01 ff"),
        ("02 0000 0008", "02 02 ff00"),
        ("03 0000 0002", "03 02 0001"),
        ("04 0000 0001", "04 04 00010002"),
        ("05 0001 ff00", "05 0001 0000"),
        ("06 0010 002a", "06 0011 002a"),
        ("08 0000 1234", "08 0001 1234"),
        ("0f 0000 0002 01 03", "0f 0000 0003"),
        ("10 0000 0001 02 0001", "10 0001 0001"),
        ("16 0004 00f2 0025", "16 0004 00f2 0026"),
        ("17 0000 0002 0005 0001 02 0001", "17 02 0001"),
        ("2b 0e 01 00", "2b 0d 00"),
        ("83", "03 02 0001"),
    ],
)
def test_the_reply_to_another_question_does_not_answer(asked, reply):
    assert not modbus.answers(hexed(asked), hexed(reply))


@pytest.mark.parametrize(
    ("asked", "spans"),
    [
        ("01 0010 0008", [(16, 23)]),
        ("03 0005 0000", [(5, 5)]),
        ("04 ffff 0002", [(65535, 65536)]),
        ("05 0007 ff00", [(7, 7)]),
        ("06 0007 0064", [(7, 7)]),
        ("0f 0000 000a 02 cd01", [(0, 9)]),
        ("0f 0000 0001 03 ffffff", [(0, 16)]),
        ("10 0000 0001 06 000100020003", [(0, 2)]),
        ("10 0000 0003 02 0001", [(0, 2)]),
        ("16 0004 00f2 0025", [(4, 4)]),
        ("17 0003 0006 000e 0001 04 00ff00ff", [(3, 8), (14, 15)]),
        ("18 0004", []),
        ("41 0000 0001", []),
    ],
)
def test_a_span_is_the_most_that_a_device_could_touch(asked, spans):
    assert list(modbus.spans(hexed(asked))) == spans


def test_only_the_listed_functions_count_as_reads():
    reads = [function for function in range(256) if modbus.is_read(bytes((function, 0)))]
    assert reads == [1, 2, 3, 4, 7, 11, 12, 17, 20, 24]
    assert modbus.is_read(hexed("2b 0e 01 00"))
    assert not modbus.is_read(hexed("2b 0d 01 00"))


@given(st.binary(max_size=12), st.binary(max_size=12))
def test_any_bytes_can_be_described_and_judged(body, answer):
    for function in (*range(44), *range(0x80, 0x98)):
        asked = bytes((function,)) + body
        assert dialects.STANDARD.describe(asked)["function"] == function
        if modbus.well_sized(asked):
            assert 0 < modbus.likely_reply_size(asked) <= modbus.MAX_REPLY
            assert modbus.answers(asked, bytes((function & 0x7F,)) + answer) in (True, False)
