"""Which frames the port may gather into one write."""

import asyncio
import math
from types import SimpleNamespace

from modware.endpoints.url import EndpointUrl
from modware.runtime.events import Events, ReplyStats
from modware.server.devices.port import DevicePort
from modware.server.devices.queue import Job
from modware.server.devices.settings import DeviceSettings
from tests.support.master import adu, read, write


def connected_port():
    port = DevicePort(
        DeviceSettings(EndpointUrl("tcp://plc"), max_in_flight=8), Events(), ReplyStats()
    )
    written, owner = [], SimpleNamespace(name="hmi", finish=lambda *_: None)
    port._write = written.append
    port.line.connected()
    return port, written, lambda pdu: port.line.submit(Job(owner, 0, 1, 1, pdu, math.inf))


async def test_reads_may_wait_for_company_but_a_write_leaves_at_once_and_in_order():
    port, written, submit = connected_port()
    requests = [read(0), read(1), write(0, 1), read(2), read(3)]
    frames = [adu(number, 1, pdu) for number, pdu in enumerate(requests, 1)]
    for pdu in requests:
        submit(pdu)
    assert written == [frames[0], frames[1] + frames[2]]
    await asyncio.sleep(0)
    assert written[2:] == [frames[3] + frames[4]]
    port.close()


async def test_reads_that_were_waiting_go_with_their_connection():
    port, written, submit = connected_port()
    submit(read(0))
    submit(read(1))
    port.close()
    await asyncio.sleep(0)
    assert written == [adu(1, 1, read(0))]
