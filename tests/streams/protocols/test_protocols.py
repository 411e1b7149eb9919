"""Other people's protocols cross a stream, through all three real processes."""

import hashlib
import http.server
import random
import subprocess
import threading

import pytest

from tests.streams.protocols import peers
from tests.support.device import ScriptedDevice, TcpServer
from tests.support.master import Master, adu, failure, read, receive_adu, registers
from tests.support.plant import Plant
from tests.support.tools import HOST, need

STREAMS = [*peers.LIBRARIES, "function90", "http"]
READING, SETPOINT = 12345, 4321


@pytest.fixture(scope="module")
def modbus_device():
    with ScriptedDevice() as device:
        yield device


@pytest.fixture(scope="module")
def plant(tmp_path_factory, modbus_device):
    """Each stream leads from `ports[name]` to `ports[name, "device"]`. One session carries them
    all, and a Modbus route with `--access all`."""
    with Plant(tmp_path_factory.mktemp("plant")) as plant:
        plant.enroll_pair(access="all")
        plant.allow(access=None, streams=STREAMS)
        far = [{"name": n, "url": f"tcp://{HOST}:{plant.ports[n, 'device']}"} for n in STREAMS]
        near = [
            {"name": n, "server": "plc1", "listen": f"{HOST}:{plant.ports[n]}"} for n in STREAMS
        ]
        plant.start_all(modbus_device.url, server={"stream": far}, client={"stream": near})
        yield plant


def read_and_command(plant, protocol):
    """What the client saw, and what the server carried out."""
    with peers.server(protocol, plant.ports[protocol, "device"], READING) as server:
        seen = peers.run_client(protocol, plant.ports[protocol], SETPOINT)
        return seen, server.commands()


@pytest.mark.parametrize("protocol", ["ethernet_ip", "iec61850", "iec104", "s7"])
def test_a_real_client_reads_and_commands_a_real_server(plant, protocol):
    assert read_and_command(plant, protocol) == ({"read": READING}, [SETPOINT])


def test_a_dnp3_master_reads_commands_and_gets_an_unsolicited_report(plant):
    seen, commands = read_and_command(plant, "dnp3")
    assert (seen, commands) == ({"read": READING, "unsolicited": SETPOINT}, [SETPOINT])


def function_90(seed):
    """1,022 bytes of PDU. The content is random, and is not what a Schneider PLC would accept."""
    return adu(7, 0, bytes([90]) + random.Random(seed).randbytes(1021))


class ProgrammedPlc(TcpServer):
    def __init__(self, port, reply):
        self.heard, self._reply = [], reply
        super().__init__(port)

    def serve(self, connection):
        while True:
            self.heard.append(receive_adu(connection))
            connection.sendall(self._reply)


def test_a_long_function_90_exchange_crosses_a_stream_unchanged(plant):
    request, reply = function_90("request"), function_90("reply")
    with (
        ProgrammedPlc(plant.ports["function90", "device"], reply) as plc,
        Master(plant.ports["function90"]) as tool,
    ):
        tool.socket.sendall(request)
        assert tool.receive() == reply
        assert plc.heard == [request]


def test_the_same_request_cannot_pass_a_modbus_route_where_a_short_one_can(plant, modbus_device):
    long = function_90("request")[7:]
    short = long[:253]
    tool = plant.master().wait_until_served()
    tool.ask(short)
    assert tool.ask(long) == failure(long, 3)
    assert plant.client.count("request_too_long") == 1
    assert tool.ask(read()) == registers(0)  # Whatever went before has now arrived.
    assert modbus_device.writes == [short]


class Upload(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # so that curl's "Expect: 100-continue" is answered

    def do_PUT(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.stored[self.path] = hashlib.sha256(body).hexdigest()
        self.send_response(201)
        self.send_header("Connection", "close")  # The reply's only end is the stream's end.
        self.end_headers()
        self.wfile.write(b"stored")


def test_curl_uploads_a_file_of_8_mb_unchanged(plant, tmp_path):
    firmware = random.Random(0).randbytes(8_000_000)
    (path := tmp_path / "firmware.bin").write_bytes(firmware)
    curl = [need("curl"), "--disable", "--noproxy", "*", "--silent", "--show-error", "--fail"]
    with http.server.ThreadingHTTPServer((HOST, plant.ports["http", "device"]), Upload) as server:
        server.stored = {}
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            words = [*curl, "--upload-file", path, f"http://{HOST}:{plant.ports['http']}/"]
            assert subprocess.check_output(words, timeout=60) == b"stored"
        finally:
            server.shutdown()
    assert server.stored == {"/firmware.bin": hashlib.sha256(firmware).hexdigest()}
