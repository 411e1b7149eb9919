"""The functions that libmodbus cannot size still work on a device that has them.

The requests are the examples of the Modbus Application Protocol 1.1b3, sections 6.14, 6.15, 6.18
and 6.21.
"""

import pytest

from tests.support.bus import Bus
from tests.support.master import Master
from tests.support.units import PYMODBUS, Unit

READS = [
    bytes.fromhex("14 0E 06 0004 0001 0002 06 0003 0009 0002"),
    bytes.fromhex("18 04DE"),
    bytes.fromhex("2B 0E 01 00"),
]
WRITE = bytes.fromhex("15 0D 06 0004 0007 0003 06AF 04BE 100D")


@pytest.fixture(scope="module")
def direct_replies(tmp_path_factory):
    directory = tmp_path_factory.mktemp("direct")
    with Unit(directory, PYMODBUS) as unit, Master(unit.ready().port) as master:
        replies = {pdu: master.ask(pdu) for pdu in (*READS, WRITE)}
    assert [reply[0] for reply in replies.values()] == [20, 24, 43, 21]
    return replies


@pytest.fixture(params=["tcp", "rtu", "rtu+tcp"])
def url(request, tmp_path):
    if request.param == "tcp":
        with Unit(tmp_path, PYMODBUS) as unit:
            yield unit.ready().url
    else:
        with Bus(tmp_path) as bus:
            bus.add(PYMODBUS, 1).ready()
            yield bus.serial_url() if request.param == "rtu" else bus.converter_url()


@pytest.mark.parametrize("access", ["read", "write"])
def test_file_fifo_and_identification_requests_get_the_devices_own_replies(
    local, url, access, direct_replies
):
    master = local.start_all(
        {"url": url, "timeout": 10, "drain": 0}, {"timeout": 15}, access=access
    )
    assert [master.ask(pdu) for pdu in READS] == [direct_replies[pdu] for pdu in READS]
    assert master.ask(WRITE) == (direct_replies[WRITE] if access == "write" else b"\x95\x01")
