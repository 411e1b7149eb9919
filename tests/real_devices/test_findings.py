"""What the seeded sequences found, each cut down to one request."""

import pytest

from tests.support.bus import Bus
from tests.support.master import read
from tests.support.units import LIBMODBUS, PYMODBUS, Unit

ROUTE = {"timeout": 15}


@pytest.mark.parametrize("pdu", ["0B", "03 0000 0000"], ids=["unknown function", "bad quantity"])
def test_a_refusal_that_outlasts_the_timeout_does_not_cost_the_next_request(local, tmp_path, pdu):
    """libmodbus sleeps for 0.5 s and then drops whatever has come, before it sends these."""
    with Unit(tmp_path, LIBMODBUS) as unit:
        master = local.start_all({"url": unit.ready().url, "timeout": 0.3}, ROUTE, access="read")
        master.ask(bytes.fromhex(pdu))
        master.ask(read(7))  # on a busy machine the reply may be late, so ask the unit what it took
        master.wait_until_served(read(8))
        assert b"\1" + read(7) in unit.taken()


def test_a_malformed_file_write_to_one_unit_does_not_silence_another(local, tmp_path):
    """pymodbus raises on a record that is cut off at an odd byte, and then at every later byte."""
    local.enroll_pair("read")
    local.allow(units=["9"])
    with Bus(tmp_path) as bus:
        bus.add(PYMODBUS, 10).ready()
        master = local.start_all(bus.serial_url(), ROUTE)
        assert master.ask(bytes.fromhex("15 0A 06 0001 0000 0002 000000"), 9)[0] == 0x95
        master.wait_until_served(unit=10)
