"""A peer that stops reading, or never stops writing, harms only itself."""

import fcntl
import os
import socket
import subprocess
import sys
import time

import pytest

from modware.daemon import monitor
from modware.identity.directory import Identity
from modware.protocol import codec, limits, requests
from modware.protocol.frames import Kind
from modware.transport.address import Address
from tests.robustness import raw
from tests.robustness.crowd import connect, pour
from tests.support.device import TcpServer
from tests.support.master import adu, failure, read, registers, write
from tests.support.tools import HOST, key, until
from tests.support.usage import usage

PATIENT = {"timeout": 20}
PLENTY = 8 * 2**20
"""Far more than the buffers between a test and a service hold."""


@pytest.fixture
def site(local, device):
    local.enroll_pair()
    local.enroll("panel", "client")
    local.allow("panel")
    local.start_all({"url": device.url, **PATIENT}, PATIENT)
    return local


def test_a_master_that_stops_reading_is_not_read_and_loses_no_reply(plant, device, undisturbed):
    plant.start_all({"url": device.url, **PATIENT}, PATIENT)
    with undisturbed(plant) as writer, plant.master() as master:
        master.socket.close()
        master.socket = connect(plant.ports["hmi"])
        before = usage(plant.client.pid)
        master.socket.sendall(b"".join(adu(n, 1, read(100, 125)) for n in range(4000)))

        def served():
            writer.wait_for_more(20)
            return sum(heard.pdu[0] == 3 for heard in device.heard)

        until(lambda: 0 < served() == served(), what="the client holding back")
        assert served() < 1500
        assert usage(plant.client.pid).memory < before.memory + 2 * 2**20
        for n in range(4000):
            assert master.receive() == adu(n, 1, registers(*[0] * 125))


def test_a_master_that_outruns_its_device_is_held_back(site, device):
    device.script = lambda heard: None
    with connect(site.ports["hmi"]) as sock:
        assert pour(sock, lambda: adu(1, 1, read()) * 1000, PLENTY) < 16 * limits.SOCKET_BUFFER
        assert site.status(site.server)["devices"][0]["queued"] == limits.MASTER_PIPELINE - 1
    device.drop_connections()
    device.script = device.answer


def test_a_stream_of_frames_that_are_not_modbus_is_cut_off(site, undisturbed):
    with undisturbed(site), connect(site.ports["hmi"]) as sock:
        assert pour(sock, lambda: b"\0\1\0\7\0\2\1\3" * 1000, PLENTY) < PLENTY
    assert site.count(site.client, "too_much_junk") == 1
    assert site.count(site.client, "not_modbus") < 2 * limits.MASTER_JUNK[0]


def held(site, peers):
    """The bytes that wait in the service for the test's own peer."""
    (peer,) = site.call(lambda: [peer for peer in peers() if peer.name == "panel"])
    return site.call(peer.connection._transport.get_write_buffer_size)


def test_a_client_that_stops_reading_is_not_read_and_then_dropped(site, undisturbed):
    request = requests.encode_request(2**62, 1, b"no such device", 1, read())
    with undisturbed(site), connect(site.ports["plc1"]) as sock:
        records = raw.initiate(sock, "panel", "plc1").records
        sent = pour(sock, lambda: b"".join(records.request(request, 0) for _ in range(99)), PLENTY)
        assert sent < PLENTY
        assert limits.WRITE_BUFFER < held(site, lambda: site.server.peers) < 3 * limits.WRITE_BUFFER
        until(lambda: len(site.status(site.server)["peers"]) == 1)
    assert site.count(site.server, "not_reading") + site.count(site.server, "silent") == 1


def test_a_proxy_that_stops_reading_costs_the_keyserver_little(site, undisturbed):
    question = codec.encode(raw.ticket_request("stranger"))
    with undisturbed(site), connect(site.ports["keyserver"]) as sock:
        session = raw.initiate(sock, "panel", "keyserver")
        sent = pour(
            sock, lambda: b"".join(session.seal_control(question) for _ in range(99)), PLENTY
        )
        assert sent < PLENTY
        members = site.keyserver.members
        before = held(site, lambda: members["panel"])
        assert limits.WRITE_BUFFER < before < limits.WRITE_BUFFER + limits.MAX_CONTROL
        site.allow("panel", access="all")
        until(
            lambda: site.server.link.in_force.roster.clients["panel"].rules[1:], what="a new roster"
        )
        until(lambda: "panel" not in members)


class DeafServer(TcpServer):
    """Holds the key of plc2. After the handshake it sends heartbeats, and reads nothing."""

    def serve(self, sock):
        session = raw.respond(sock, "plc2")
        while True:
            sock.sendall(session.records.seal(Kind.HEARTBEAT, bytes(16)))
            time.sleep(0.2)


def test_a_server_that_stops_reading_is_dropped_despite_its_heartbeats(local, device, undisturbed):
    local.enroll_pair()
    local.enroll("plc2", "server")
    local.allow(server="plc2")
    Identity(local.path / "hmi").save_peer("plc2", key("plc2").public, HOST, "")
    second = {"server": "plc2", "listen": f"{HOST}:{local.ports['second']}", "timeout": 0.01}
    with DeafServer(local.ports["plc2"]):
        local.start_all({"url": device.url, **PATIENT}, [PATIENT, second])
        connection = local.call(local.client.pool.dispatcher, "plc2").connection
        sock = connection._transport.get_extra_info("socket")
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 8192)
        with undisturbed(local):
            master = local.master("second")
            until(lambda: fail_in_bulk(master) or connection.congested, 60)
            fail_in_bulk(master)
            unsent = local.call(connection._transport.get_write_buffer_size)
            assert unsent < limits.WRITE_BUFFER + limits.MAX_FRAME
            until(lambda: local.count(local.client, "not_reading"))


def fail_in_bulk(master):
    longest = bytes.fromhex("100000007bf6") + bytes(246)
    for _ in range(limits.MASTER_PIPELINE):
        master.send(longest)
    for _ in range(limits.MASTER_PIPELINE):
        assert master.receive()[7:] in (failure(longest, 0x0A), failure(longest, 0x0B))


class Gusher(TcpServer):
    """Answers a request with junk, for as long as that is taken."""

    def __init__(self):
        self.sent = []
        super().__init__()

    def serve(self, sock):
        sock.recv(4096)
        self.sent.append(pour(sock, lambda: b"\xff" * 65536, 4 * PLENTY))


def start_beside(local, device, other, **settings):
    """A good device on the first route, and `other` on the second. Returns a master of that."""
    devices = [
        {"name": "good", "url": device.url, **PATIENT},
        {"name": "other", "url": f"tcp://{HOST}:{other.port}", **settings},
    ]
    listen = f"{HOST}:{local.ports['second']}"
    routes = [{"device": "good", **PATIENT}, {"device": "other", "listen": listen, **PATIENT}]
    local.start_all(devices, routes)
    return local.master("second")


def test_a_device_that_streams_junk_holds_up_no_other(local, device, undisturbed):
    with Gusher() as gusher:
        master = start_beside(local, device, gusher, **PATIENT)
        with undisturbed(local):
            assert master.ask(read()) == failure(read(), 0x0B)
        assert local.count(local.server, "device_flood") == 1
        assert until(lambda: gusher.sent)[0] < 4 * PLENTY


def test_a_device_that_stops_reading_holds_up_no_other(local, device, undisturbed):
    with socket.create_server((HOST, 0)) as deaf:  # the kernel accepts for it
        other = Address(*deaf.getsockname())
        master = start_beside(local, device, other, timeout=0.05, max_in_flight=256)
        with undisturbed(local):
            for _ in range(8):
                fail_in_bulk(master)
        assert local.count(local.server, "device_silent")
        assert not local.status(local.server)["devices"][1]["queued"]


def test_a_service_whose_stderr_is_not_read_drops_lines_and_carries_on(plant, device):
    plant.enroll_pair()
    plant.start_keyserver()
    plant.start_client(PATIENT)
    unread, stderr = os.pipe()
    os.write(stderr, bytes(fcntl.fcntl(stderr, fcntl.F_GETPIPE_SZ)))
    words = ("server", "--config", plant.server_config(device.url))
    shrunk = (
        "import runpy; from modware.protocol import limits; limits.LOG_BACKLOG = 20;"
        "runpy.run_module('modware', run_name='__main__')"
    )
    server = subprocess.Popen([sys.executable, "-c", shrunk, *words], stderr=stderr)
    try:
        master = plant.master().wait_until_served(seconds=60)
        for function in range(65, 120):  # each refusal is a different line
            assert master.ask(bytes([function])) == bytes([function | 0x80, 1])
        assert master.ask(write(0, 1)) == write(0, 1)
        (status,) = until(lambda: monitor.running(plant.path / "plc1"))
        assert "log_dropped" in [counter["reason"] for counter in status["counters"]]
        server.terminate()
        assert server.wait(30) == 0
    finally:
        server.kill()
        server.wait()
        os.close(unread)
        os.close(stderr)
