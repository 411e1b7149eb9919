import asyncio

import pytest

from modware.protocol import limits
from modware.protocol.frames import Kind
from tests.support.local import LocalPlant
from tests.support.master import adu, write
from tests.support.middlebox import Middlebox
from tests.support.tools import until
from tests.support.traffic import Writer

PATIENT = {"timeout": 30}


@pytest.mark.parametrize("every", [1, 3, 40])
def test_pipelined_writes_keep_their_order_across_rekeys(local, device, every):
    with Middlebox(local.ports["plc1"]) as link:
        local.enroll_pair(port=link.port)
        master = local.start_all(device.url, PATIENT, client={"rekey_after_requests": every})
        requests = [adu(n, 1, write(0, n)) for n in range(100)]
        master.socket.sendall(b"".join(requests))
        assert [master.receive() for _ in requests] == requests
        assert device.writes == [write(0, n) for n in range(100)]
        assert len(device.connections) == 1
        marks = {Kind.REQUEST: "r", Kind.SWITCH: " "}
        runs = "".join(marks.get(frame[3], "") for outward, frame in link.seen if outward).split()
        assert max(map(len, runs)) <= every
        assert len(runs) >= 100 // every


def test_sessions_are_replaced_when_they_come_of_age(local, device, monkeypatch):
    monkeypatch.setattr(limits, "SESSION_AGE", 0.2)
    local.start_all(device.url, PATIENT)
    link = local.client.pool.link
    with Writer(local.ports["hmi"]) as writer:
        until(lambda: local.count(local.server, "rekey") >= 2)
        session = local.call(link.require_session).session
        until(lambda: session.keyed > session.started)
        writer.wait_for_more()
    assert not writer.failures
    writer.check_against(device)


def test_everything_works_on_plain_asyncio_too(tmp_path, device):
    with LocalPlant(tmp_path, asyncio.new_event_loop) as local:
        master = local.start_all(device.url, PATIENT, client={"rekey_after_requests": 2})
        assert [master.ask(write(0, n)) for n in range(5)] == device.writes
        local.stop(local.server)
        local.start_server(device.url)
        assert master.wait_until_served().ask(write(0, 9)) == write(0, 9)
