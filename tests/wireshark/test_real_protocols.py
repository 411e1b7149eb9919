"""Wireshark reads a stream as it reads the same traffic between the server and the device."""

import socket
from types import SimpleNamespace

import pytest

from modware.protocol.frames import Kind
from tests.streams.protocols import peers
from tests.support.device import ScriptedDevice
from tests.support.local import LocalPlant
from tests.support.master import adu, read, registers
from tests.support.streams import RawDevice, noise, read_to_end, send_and_end
from tests.support.tools import HOST, need, until
from tests.support.wireshark import Sniffer, dissect, warnings

READING, SETPOINT = 12345, 4321
PROGRAM, FIRMWARE = noise(1021), noise(40_000)

# By stream: Wireshark's name for its protocol, the usual port, and the fields to compare.
PROTOCOLS = {
    "dnp3": ("dnp3", 20000, "dnp3.al.func dnp3.al.obj dnp3.al.ana.int dnp3.al.anaout.int"),
    "iec104": ("iec60870_104", 2404, "iec60870_asdu.typeid iec60870_asdu.scalval"),
    "s7": ("tpkt", 102, "s7comm.param.func s7comm.param.item.db s7comm.resp.data"),
    "ethernet_ip": ("enip", 44818, "enip.command cip.sc cip.symbol cip.data"),
    "iec61850": ("tpkt", 102, "mms.invokeID mms.itemId mms.integer"),
    "function90": ("mbtcp", 502, "mbtcp.len modbus.func_code modbus.data"),
    "http": ("http", 80, "http.request.uri http.response.code http.content_length data.data"),
}  # fmt: skip
FIELDS = [field for *_, fields in PROTOCOLS.values() for field in fields.split()]
FIELDS.append("_ws.malformed")


def receive(sock, size):
    with sock.makefile("rb") as file:
        return file.read(size)


def program_and_upload(local, devices, master):
    """Both streams are in mid-message when the keys change."""
    call = adu(7, 0, bytes([90]) + PROGRAM)
    upload = b"PUT /firmware HTTP/1.1\r\nContent-Length: 40000\r\n\r\n" + FIRMWARE
    ends = {}
    for name, data in (("function90", call), ("http", upload)):
        near = local.cleanup.enter_context(socket.create_connection((HOST, local.ports[name]), 20))
        far = devices[name].accept()
        near.sendall(data[:500])
        assert receive(far, 500) == data[:500]
        ends[name] = near, far, data[500:]
    until(lambda: master.ask(read()) == registers(0) and local.count(local.client, "rekey"))
    for name, reply in (("function90", call), ("http", b"HTTP/1.0 201 Created\r\n\r\nstored")):
        near, far, rest = ends[name]
        send_and_end(near, rest)
        assert read_to_end(far) == (rest, "clean")
        send_and_end(far, reply)
        assert read_to_end(near) == (reply, "clean")


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    need("tshark")
    path = tmp_path_factory.mktemp("protocols")
    keys = path / "keys.log"
    with ScriptedDevice() as modbus, LocalPlant(path) as local:
        raw = {name: local.cleanup.enter_context(RawDevice()) for name in ("function90", "http")}
        ports = {n: raw[n].port if n in raw else local.ports[n, "device"] for n in PROTOCOLS}
        far = [{"name": n, "url": f"tcp://{HOST}:{port}"} for n, port in ports.items()]
        near = [{"name": n, "server": "plc1", "listen": f"{HOST}:{local.ports[n]}"} for n in ports]
        local.enroll_pair()
        local.allow(access=None, streams=list(PROTOCOLS))
        with (
            Sniffer(path / "link.pcap", local.ports["plc1"]) as link,
            Sniffer(path / "plain.pcap", *ports.values()) as plain,
        ):
            client = {"stream": near, "key_log": keys, "rekey_after_requests": 10}
            master = local.start_all(
                modbus.url, {"timeout": 30}, server={"stream": far}, client=client
            )
            program_and_upload(local, raw, master)
            for name in peers.LIBRARIES:
                with peers.server(name, ports[name], READING):
                    assert peers.run_client(name, local.ports[name], SETPOINT)["read"] == READING
    decode_as = [f"-dtcp.port=={port},{PROTOCOLS[name][0]}" for name, port in ports.items()]
    decode_as.append(f"-ombtcp.tcp.port:{ports['function90']}")  # to tell query from response
    return SimpleNamespace(
        link=link.path, keys=keys, ports=ports, decode_as=decode_as,
        plain=dissect(plain.path, *decode_as, fields=FIELDS),
    )  # fmt: skip


def conversation(packets, name, port):
    """Each field's values towards the device, and from it."""
    sides = packets.to(port), packets.coming_from(port)
    return {field: [side.all(field) for side in sides] for field in PROTOCOLS[name][2].split()}


@pytest.mark.parametrize("passes", [(), ("-2",)], ids=["one pass", "two passes"])
def test_with_decode_as_each_protocol_has_the_fields_that_it_has_in_the_plain(story, passes):
    packets = dissect(story.link, *passes, *story.decode_as, keys=story.keys, fields=FIELDS)
    assert Kind.SWITCH in packets.numbers("modware.type")
    assert not warnings(packets) and not packets.all("modware.undecrypted")
    assert len(packets.all("_ws.malformed")) == len(story.plain.all("_ws.malformed"))
    for name, port in story.ports.items():
        expected = conversation(story.plain, name, port)
        assert conversation(packets, name, port) == expected
        assert all(any(sides) for sides in expected.values()), name


def test_with_stream_ports_the_readings_and_commands_come_out(story):
    usual = ", ".join(f"{name}={port}" for name, (_, port, _) in PROTOCOLS.items())
    packets = dissect(
        story.link, "-2", "-o", f"modware.stream_ports:{usual}", keys=story.keys, fields=FIELDS
    )

    def found(name, field):
        sent, answered = conversation(packets, name, PROTOCOLS[name][1])[field]
        return " ".join(sent).replace(":", ""), " ".join(answered).replace(":", "")

    assert str(SETPOINT) in found("dnp3", "dnp3.al.anaout.int")[0]
    assert str(READING) in found("dnp3", "dnp3.al.ana.int")[1]
    for name, field, form in (
        ("iec104", "iec60870_asdu.scalval", str),
        ("iec61850", "mms.integer", str),
        ("s7", "s7comm.resp.data", lambda value: value.to_bytes(2).hex()),
        ("ethernet_ip", "cip.data", lambda value: value.to_bytes(2, "little").hex()),
    ):
        sent, answered = found(name, field)
        assert form(SETPOINT) in sent and form(READING) in answered, name
    assert found("function90", "modbus.data") == (PROGRAM.hex(), PROGRAM.hex())
    assert found("http", "data.data") == (FIRMWARE.hex(), b"stored".hex())
