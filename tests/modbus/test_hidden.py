"""The search for writes inside other requests. Real devices judge it in tests/rules_on_devices."""

import pytest

from modware.modbus import hidden
from tests.support.exchanges import STANDARD, rtu
from tests.support.master import adu, read, write

WRITES = [pdu for pdu, _ in STANDARD if pdu[0] in (5, 6, 15, 16, 22, 23)]


def file_write(data):
    return bytes((21, len(data))) + data


@pytest.mark.parametrize("pdu", [*WRITES, bytes.fromhex("08 0004 0000")])
@pytest.mark.parametrize("offset", range(9))
def test_an_rtu_frame_is_found_at_any_offset(pdu, offset):
    assert (7, pdu) in hidden.in_rtu(1, file_write(bytes(offset) + rtu(7, pdu) + b"\1"))


def test_a_vendor_frame_is_found_in_a_read_and_ignored_in_written_data():
    body = (b"\x06" + rtu(1, b"\x41")).ljust(7, b"\0")
    assert (1, b"\x41") in hidden.in_rtu(9, b"\x14\x07" + body)
    assert not list(hidden.in_rtu(9, file_write(body)))


def test_a_frame_that_the_acknowledgement_would_finish_is_found():
    """Its CRC is the first two bytes of the reply: the unit and the function."""
    for value in range(0x10000):
        request = bytes.fromhex("10 0000 0003 06") + value.to_bytes(2) + b"\1\6\0\5"
        tail = rtu(2, request)[-6:]
        if rtu(1, tail[1:])[-2:] == b"\2\x10":
            assert (1, tail[1:]) in hidden.in_rtu(2, request)
            return
    pytest.fail("no value gives that CRC")


@pytest.mark.parametrize("pdu", WRITES)
def test_a_write_is_found_where_libmodbus_would_resume_whatever_its_header_says(pdu):
    header, passed_over = b"\xaa" * 6 + b"\7", b"\xaa" * 7 + read()
    assert (7, pdu) in hidden.in_mbap(b"\x41" + header + pdu)
    assert (7, pdu) in hidden.in_mbap(b"\x41" + passed_over + header + pdu)
    assert not list(hidden.in_mbap(b"\x41" + header + pdu[:-1]))


def test_libmodbus_resumes_after_the_count_of_a_request_that_is_too_long():
    too_long = b"\xaa" * 7 + bytes.fromhex("10 0000 007f ff")
    assert (0xAA, write(5, 1)) in hidden.in_mbap(b"\x41" + too_long + b"\xaa" * 7 + write(5, 1))


@pytest.mark.parametrize("offset", range(1, 6))
def test_a_sound_mbap_frame_is_found_at_any_offset(offset):
    assert (7, write(5, 1)) in hidden.in_mbap(b"\x41" + b"\x70" * offset + adu(1, 7, write(5, 1)))


@pytest.mark.parametrize("pdu", [pdu for pdu, _ in STANDARD])
def test_an_ordinary_request_hides_nothing(pdu):
    assert not list(hidden.in_rtu(1, pdu)) and not list(hidden.in_mbap(pdu))
