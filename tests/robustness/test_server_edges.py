"""Each limit on devices and the audit log, at its edge and just past it."""

import asyncio
import time
from unittest.mock import Mock

import pytest

from modware.audit.writer import AuditLog
from modware.endpoints.url import EndpointUrl
from modware.modbus.framer import DEVICE_SURPLUS
from modware.modbus.pdu import MAX_REPLY
from modware.protocol import limits
from modware.protocol.control import DeviceState, Inspect, Inspection, Watch
from modware.protocol.requests import ANSWERED, BUSY, NOT_SENT, UNKNOWN
from modware.runtime.events import ReplyStats
from modware.server.devices.device import Device
from modware.server.devices.line import Line
from modware.server.devices.queue import Job
from modware.server.devices.settings import DeviceSettings
from modware.server.settings import ServerSettings
from tests.robustness.rig import JUST
from tests.support.master import adu, read, registers
from tests.support.peer import RawPeer
from tests.support.tools import key

URL = EndpointUrl("tcp://127.0.0.1:1")  # never dialled


class Client:
    def __init__(self, name="hmi"):
        self.name, self.outcomes = name, []

    def finish(self, job, outcome, payload):
        self.outcomes.append(outcome)

    def job(self, master=1, unit=1):
        return Job(self, 0, master, unit, read(), 1e9)


def connected_line(rig, **settings):
    port = Mock()
    line = Line(DeviceSettings(URL, **settings), port, rig.clock, rig.events, ReplyStats())
    line.wake()
    line.connected()
    return line, port


def time_out(rig, line, job):
    line.submit(job)
    rig.now += line.settings.timeout
    line.wake()


def answered(line, port, job):
    line.submit(job)
    line.received(adu(int.from_bytes(port.write.call_args[0][0][:2]), job.unit, registers(0)))


async def test_a_unit_fails_fast_after_its_last_allowed_timeout(rig):
    (line, port), client, other = connected_line(rig), Client(), Client()
    for _ in range(limits.TIMEOUTS_IN_A_ROW):
        time_out(rig, line, client.job())
        answered(line, port, other.job(unit=2))
    line.submit(client.job())
    assert client.outcomes == [UNKNOWN] * limits.TIMEOUTS_IN_A_ROW + [NOT_SENT]
    assert not port.drop.called


async def test_a_silent_connection_is_replaced_after_its_last_allowed_timeout(rig):
    line, port = connected_line(rig)
    for unit in range(limits.TIMEOUTS_IN_A_ROW):
        assert not port.drop.called
        time_out(rig, line, Client().job(unit=1 + unit))
    assert port.drop.called
    assert rig.count("device_silent") == 1


@pytest.mark.parametrize(("extra", "counter"), [(0, "late_reply"), (1, "stray_reply")])
async def test_only_so_many_late_replies_are_watched_for(rig, extra, counter):
    (line, port), client = connected_line(rig), Client()
    for _ in range(limits.MAX_LATE_REPLIES + extra):
        time_out(rig, line, client.job())
        answered(line, port, client.job())
    first = port.write.call_args_list[0][0][0]
    line.received(adu(int.from_bytes(first[:2]), 1, registers(0)))
    assert rig.count(counter) == 1
    assert client.outcomes.count(ANSWERED) == limits.MAX_LATE_REPLIES + extra


async def test_one_byte_too_many_from_an_idle_device_replaces_the_connection(rig):
    line, port = connected_line(rig)
    line.received(b"\xff" * DEVICE_SURPLUS)
    assert not port.drop.called
    line.received(b"\xff" * (DEVICE_SURPLUS + 1))
    assert port.drop.called
    assert rig.count("device_flood") == 1


async def test_the_longest_replies_to_a_full_pipeline_are_no_flood(rig):
    (line, port), client = connected_line(rig, max_in_flight=256, trust_framing=True), Client()
    for _ in range(256):
        line.submit(Job(client, 0, 1, 1, read(0, 127), 1e9))
    ids = [int.from_bytes(call[0][0][:2]) for call in port.write.call_args_list]
    line.received(b"".join(adu(each, 1, registers(*[0] * 127)) for each in ids))
    assert client.outcomes == [ANSWERED] * 256


async def test_one_queued_request_too_many_gets_06_and_other_clients_still_queue(rig):
    (line, _), greedy, other = connected_line(rig), Client(), Client("panel")
    for _ in range(line.settings.max_in_flight + line.settings.queue_size):
        line.submit(greedy.job())
    assert not greedy.outcomes
    line.submit(greedy.job())
    line.submit(other.job())
    assert (greedy.outcomes, other.outcomes) == ([BUSY], [])
    assert rig.count("queue_full") == 1


async def test_one_private_connection_too_many_gets_06_until_a_master_leaves(rig, monkeypatch):
    monkeypatch.setattr("modware.server.devices.port.DevicePort.open", lambda _: None)
    device, client = Device(DeviceSettings(URL, shared=False), rig.events, Mock()), Client()
    for master in range(limits.MAX_PRIVATE_CONNECTIONS + 1):
        assert not client.outcomes
        device.submit(client.job(master))
    assert (client.outcomes, rig.count("too_many_connections")) == ([BUSY], 1)
    device.release(client, 0)
    device.submit(client.job(limits.MAX_PRIVATE_CONNECTIONS))
    assert client.outcomes.count(BUSY) == 1
    device.close()


def audit_log(rig, path):
    settings = ServerSettings(path, device=(DeviceSettings(URL),))
    log = AuditLog(settings.audit, settings.audit_dir, "plc1", lambda: key("plc1"), rig.events)
    log.append({"event": "start", "server": "plc1", "dry_run": False})
    return log


async def test_one_audit_entry_too_many_is_counted_as_lost(rig, tmp_path):
    audit = audit_log(rig, tmp_path)
    for _ in range(limits.AUDIT_BACKLOG - 1):  # "start" is the first
        audit.append({"event": "write"})
    assert not rig.count("audit_lost")
    audit.append({"event": "write"})
    assert rig.count("audit_lost") == 1


async def test_the_audit_log_is_sealed_again_after_its_interval(rig, tmp_path):
    audit = audit_log(rig, tmp_path)

    def seals():
        return sum(line["event"] == "audit log sealed" for line in rig.logs)

    def writes():
        return sum(path.read_text().count('"write"') for path in tmp_path.glob("audit/*.jsonl"))

    async def run_until(condition):
        """The clock creeps, for the writer's short sleeps, and the disk gets real time."""
        give_up = rig.now + 4
        while not condition():
            assert rig.now < give_up
            await asyncio.to_thread(time.sleep, 0.005)
            await rig.advance(JUST)

    audit.start()
    await run_until(seals)
    await rig.advance(limits.AUDIT_SEAL_INTERVAL - 8)
    for number in (1, 2):  # a seal that was due would come between them
        audit.append({"event": "write"})
        await run_until(lambda number=number: writes() == number)
    assert seals() == 1
    await rig.advance(8)
    await run_until(lambda: seals() == 2)
    await run_until(asyncio.create_task(audit.stop()).done)


@pytest.mark.parametrize(("extra", "outcome"), [(0, ANSWERED), (1, UNKNOWN)])
async def test_a_reply_one_byte_too_long_gets_0b(rig, extra, outcome):
    (line, port), client = connected_line(rig, check_replies=False), Client()
    line.submit(client.job())
    reply = b"\3\xff".ljust(MAX_REPLY + extra, b"\0")
    line.received(adu(int.from_bytes(port.write.call_args[0][0][:2]), 1, reply))
    assert client.outcomes == [outcome]
    assert rig.count("reply_too_long") == extra


def test_a_session_follows_only_so_many_devices(local, device, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WATCHED", 2)
    local.start_all(device.url)
    with RawPeer(local.ports["plc1"]) as peer:
        peer.handshake()
        for message in (Watch(), Watch("a"), Watch("b"), Inspect()):
            peer.tell(message)
        assert [type(peer.hear()) for _ in range(3)] == [DeviceState, DeviceState, Inspection]
