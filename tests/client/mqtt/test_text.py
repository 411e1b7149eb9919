import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.pdu import DecodePDU

from modware.client.mqtt import text
from modware.errors import ProtocolError
from modware.modbus.pdu import well_sized
from modware.protocol.requests import ANSWERED, BUSY, NOT_SENT, REFUSED, UNKNOWN
from modware.transport.address import Address

HEAD = "0 7 0 192.0.2.7 502 5 1 "


def pdu(rest):
    return text.parse((HEAD + rest).encode()).pdu


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("1 1 125", "01 0000 007d"),
        ("2 65536 1", "02 ffff 0001"),
        ("3 65412 125", "03 ff83 007d"),
        ("4 010 +2", "04 0009 0002"),
        ("5 1 1", "05 0000 ff00"),
        ("5 1 0", "05 0000 0000"),
        ("6 65536 65535", "06 ffff ffff"),
        ("6 1 -2", "06 0000 fffe"),
        ("15 20 10 1,0,1,1,0,0,1,1,1,0", "0f 0013 000a 02 cd01"),
        ("16 2 2 10,-32768,", "10 0001 0002 04 000a 8000"),
        ("3\t1   1\r\n", "03 0000 0001"),
        ("3 1 1\0", "03 0000 0001"),
    ],
)
def test_numbers_count_from_1_and_become_a_pdu(rest, expected):
    assert pdu(rest) == bytes.fromhex(expected)


@pytest.mark.parametrize(
    ("head", "place"),
    [
        ("1 7 ttyUSB0", "ttyUSB0"),
        ("0 7 1 2001:0DB8:0000:0000:0000:0000:0000:0007 502", Address("2001:db8::7", 502)),
        ("0 7 1 ::ffff:192.0.2.7 0502", Address("192.0.2.7", 502)),
        ("0 7 2 PLC.example. 502", Address("plc.example", 502)),
    ],
)
def test_a_place_has_one_spelling(head, place):
    assert text.parse(f"{head} 999 255 3 1 1".encode())[:4] == (7, place, 999, 255)


@pytest.mark.parametrize(
    "message",
    [
        *(HEAD + rest for rest in (
            "", "3", "3 1", "3 0 1", "3 65537 1", "3 65536 2", "3 1 0", "3 1 126", "3 1 1 1",
            "7 1 1", "259 1 1", "5 1 2", "6 1 65536", "6 1 -32769", "6 1 -", "6 1 1.5",
            "6 1 0x10", "6 1 1_0", "6 1 \u0661", "6 1 1\0 2", "15 1 2 1,2", "16 1 1",
            "16 1 2 1", "16 1 1 1,2", "16 1 2 1,,2",
            "16 1 2 1, 2", "16 1 124 " + "1," * 124, "6 1 1" + " " * 2048,
        )),
        "0 7 3 192.0.2.7 502 5 1 3 1 1", "0 7 0 192.0.2.7 0 5 1 3 1 1",
        "0 7 0 192.0.2.7 66038 5 1 3 1 1", "0 7 0 192.0.2.7 502 5 1", "1 7 a 0 1 3 1 1",
        "1 7 a 1000 1 3 1 1", "1 7 a 5 0 3 1 1", "1 7 a 5 257 3 1 1", "1 7 a:9600 5 1 3 1 1",
        "1 7 a\x1b 5 1 3 1 1",
    ],
    ids=lambda message: ascii(message[:44]),
)  # fmt: skip
def test_a_malformed_request_is_refused_under_its_cookie(message):
    with pytest.raises(ProtocolError):
        text.parse(message.encode())
    assert text.cookie_of(message.encode()) == 7


@pytest.mark.parametrize("head", ["", "x", "2 7 a", "1 -7 a", f"1 {2**64} a"])
def test_without_a_readable_cookie_it_is_0(head):
    message = f"{head} 5 1 3 1 1".encode()
    with pytest.raises(ProtocolError):
        text.parse(message)
    assert text.cookie_of(message) == 0


@given(st.sampled_from([15, 16]), st.integers(1, 65000), st.data())
def test_pymodbus_reads_back_the_values_of_a_write(function, number, data):
    top = 1 if function == 15 else 65535
    values = data.draw(st.lists(st.integers(0, top), min_size=1, max_size=123))
    request = pdu(f"{function} {number} {len(values)} {','.join(map(str, values))}")
    decoded = DecodePDU(True).decode(request)
    assert decoded.address == number - 1
    assert (decoded.bits if function == 15 else decoded.registers) == values


@given(
    st.integers(0, 10), st.integers(0, 2), st.binary(max_size=8) | st.integers().map(b"%d".__mod__)
)
def test_a_damaged_request_is_refused_or_well_formed(at, removed, junk):
    fields = (HEAD + "16 1 2 3,4").encode().split()
    message = b" ".join([*fields[:at], junk, *fields[at + removed :]])
    try:
        command = text.parse(message)
    except ProtocolError:
        assert 0 <= text.cookie_of(message) < 2**64
    else:
        assert well_sized(command.pdu)
        assert command.cookie == text.cookie_of(message)
        assert not text.is_response(message)


@pytest.mark.parametrize(
    ("rest", "reply", "expected"),
    [
        ("1 1 10", "01 02 cd01", "OK 1 0 1 1 0 0 1 1 1 0"),
        ("4 1 2", "04 04 ffff 0007", "OK 65535 7"),
        ("6 1 2", "06 0000 0002", "OK"),
        ("3 1 1", "83 02", "ERROR: Illegal data address"),
        ("3 1 1", "83 80", "ERROR: Invalid exception code"),
        ("3 1 2", "03 02 0007", "ERROR: Invalid data"),
        ("3 1 1", "04 02 0007", "ERROR: Invalid data"),
        ("3 1 2", "03 04 0007", "ERROR: Invalid data"),
        ("3 1 1", "03", "ERROR: Invalid data"),
        ("3 1 1", "83", "ERROR: Invalid data"),
        ("3 1 1", "84 02", "ERROR: Invalid exception code"),
        ("3 1 1", "03 02 0007 ffff", "OK 7"),
        ("6 1 2", "06 0000 0003", "OK"),
        ("6 1 2", "06 0000", "ERROR: Invalid data"),
        ("16 1 2 1,2", "10 0001 0002", "OK"),
        ("16 1 2 1,2", "10 0000 0001", "ERROR: Invalid data"),
    ],
)
def test_a_reply_becomes_a_response(rest, reply, expected):
    assert text.result(pdu(rest), ANSWERED, bytes.fromhex(reply)) == expected


@given(
    st.sampled_from(["1 1 9", "3 1 1", "5 1 1", "16 1 1 1"]),
    st.sampled_from([ANSWERED, ANSWERED, REFUSED, BUSY, NOT_SENT, UNKNOWN, 99]),
    st.sampled_from([1, 3, 5, 16, 0x83]),
    st.binary(max_size=5),
)
def test_every_response_is_known_for_one_if_it_comes_back(rest, outcome, function, body):
    result = text.result(pdu(rest), outcome, bytes((function,)) + body)
    assert text.is_response(f"7 {result}".encode())
