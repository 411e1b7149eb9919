"""tshark on captures of the real client and server."""

import json
import socket
import subprocess
import time
from types import SimpleNamespace

import pytest

from modware.protocol.frames import PREAMBLE, Kind, frame
from tests.support.device import ScriptedDevice
from tests.support.local import LocalPlant
from tests.support.master import adu, failure, read, registers, write
from tests.support.middlebox import Middlebox
from tests.support.plant import run
from tests.support.tools import HOST, need, until
from tests.support.wireshark import Sniffer, dissect, environment, rewrite, warnings

PATIENT = {"timeout": 30}
ROUNDS = range(100, 112)


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    """Each round writes 7 * n to register n and reads it back. Five rounds share a key."""
    path = tmp_path_factory.mktemp("story")
    keys = path / "keys.log"
    with ScriptedDevice() as device, LocalPlant(path) as local:
        local.enroll_pair()
        ports = [local.ports[name] for name in ("plc1", "keyserver", "hmi")]
        with Sniffer(path / "story.pcap", *ports) as sniffer:
            client = {"rekey_after_requests": 10, "key_log": keys}
            master = local.start_all({"name": "pump", "url": device.url}, PATIENT, client=client)
            for n in ROUNDS:
                assert master.ask(write(n, 7 * n), unit=9) == write(n, 7 * n)
                assert master.ask(read(n), unit=9) == registers(7 * n)
            assert master.ask(b"\x08\0\4\0\0") == failure(b"\x08", 1)
            master.close()
            until(lambda: all(peer["up"] for peer in local.status(local.client)["peers"]))
            session = local.call(lambda: next(iter(local.server.peers)).connection.session)
            heard = session.records.received
            until(lambda: session.records.received > heard + 1, what="a heartbeat")
    packets = dissect(sniffer.path, keys=keys)
    return SimpleNamespace(
        path=sniffer.path, keys=keys, packets=packets, port=ports[0], keyserver=ports[1],
        listener=ports[2], every=packets.numbers("frame.number"),
    )  # fmt: skip


def readings(packets):
    """What Wireshark's Modbus dissector made of the replies to reads."""
    numbers, values = packets.numbers("modbus.regnum16"), packets.numbers("modbus.regval_uint16")
    pairs = zip(numbers, values, strict=True)
    return list(dict.fromkeys(pairs))


def replies(packets, port):
    return packets.coming_from(port).having("modbus.func_code", 3)


def rounds(*numbers):
    return [(n, 7 * n) for n in numbers]


def packet_of(story, kind, nth):
    return story.packets.having("modware.type", kind).numbers("frame.number")[nth]


def test_every_frame_of_a_session_is_named_without_a_key_log(story):
    fields = ["modware.name", "modware.client", "modware.server", "modware.ip", "modware.nonce"]
    packets = dissect(story.path, "-Y", f"tcp.port == {story.port}", fields=fields)
    kinds = list(dict.fromkeys(packets.numbers("modware.type")))
    assert kinds[:8] == [1, 2, 3, 4, 0x10, 0x11, 0x12, 0x13]
    assert set(kinds[8:]) == {0x20, 0x21, 0x22, 0x23, 0x25, 0x30, 0x31, 0x32, 0x33}
    assert [packets.all(name) for name in fields[:4]] == [["hmi"], ["hmi"], ["plc1"], [HOST]]
    assert packets.all("modware.nonce")[0].replace(":", "") == story.keys.read_text().split()[1]
    assert not packets.all("modbus.func_code")
    assert all("no key log" in why for why in packets.all("modware.undecrypted"))
    assert not warnings(packets)


@pytest.mark.parametrize("passes", [(), ("-2",)], ids=["one pass", "two passes"])
def test_with_the_key_log_wireshark_reads_the_modbus_across_rekeys(story, passes):
    fields = ["mbtcp.unit_id", "modware.code", "modware.control", "modware.name"]
    packets = dissect(story.path, *passes, keys=story.keys, fields=fields)
    outward, back = packets.to(story.port), packets.coming_from(story.port)
    assert outward.numbers("modware.type").count(Kind.SWITCH) == 2
    assert outward.numbers("modbus.func_code") == [6, 3] * len(ROUNDS) + [8]
    assert readings(replies(packets, story.port)) == rounds(*ROUNDS)
    assert set(back.numbers("mbtcp.unit_id")) == {9}
    assert back.all("modware.code") == ["no_rule"]
    assert outward.all("modware.control") == ["watch", "master", "master_gone"]
    assert outward.all("modware.name") == ["hmi"] * 3
    assert not outward.all("modware.undecrypted") + back.all("modware.undecrypted")
    assert not warnings(packets)


def test_a_modbus_filter_finds_the_writes_on_the_secured_link(story):
    wanted = f"modbus.func_code == 6 && modware && tcp.dstport == {story.port}"
    packets = dissect(story.path, "-Y", wanted, keys=story.keys)
    assert packets.numbers("modbus.reference_num") == list(ROUNDS)


def test_requests_and_responses_point_at_each_other_without_a_key_log(story):
    fields = ["modware.request_in", "modware.response_in", "modware.response_time"]
    packets = dissect(story.path, "-2", fields=[*fields, "frame.time_relative"])
    requests = packets.having("modware.type", Kind.REQUEST)
    responses = packets.having("modware.type", Kind.RESPONSE)
    assert len(requests) == 2 * len(ROUNDS) + 1
    assert requests.all("modware.response_in") == responses.all("frame.number")
    assert responses.all("modware.request_in") == requests.all("frame.number")
    for request, response in zip(requests, responses, strict=True):
        sent, answered = (float(each["frame.time_relative"][0]) for each in (request, response))
        assert float(*response["modware.response_time"]) == pytest.approx(answered - sent, abs=2e-6)


def test_sessions_with_the_keyserver_are_named_and_never_readable(story):
    packets = story.packets.coming_from(story.keyserver)
    records = [kind for kind in packets.numbers("modware.type") if kind >= Kind.REQUEST]
    assert Kind.CONTROL in records
    assert packets.all("modware.undecrypted") == ["the key log has no key for it"] * len(records)


def test_decode_as_finds_both_modware_and_plain_modbus_without_the_heuristic(story):
    options = [f"-dtcp.port=={port},modware" for port in (story.port, story.listener)]
    packets = dissect(story.path, *options, "-o", "tcp.try_heuristic_first:FALSE", keys=story.keys)
    assert readings(replies(packets, story.port)) == rounds(*ROUNDS)
    assert readings(replies(packets, story.listener)) == rounds(*ROUNDS)
    assert not packets.to(story.listener).all("modware.type")
    assert not warnings(packets)


def test_a_capture_that_starts_in_mid_session_is_readable_from_the_next_rekey(story, tmp_path):
    start = packet_of(story, Kind.REQUEST, 4)
    late = rewrite(story.path, tmp_path / "late.pcap", story.every[start - 1 :])
    packets = dissect(late, "-2", keys=story.keys)
    assert packets.numbers("modware.type").count(Kind.REQUEST) == 2 * len(ROUNDS) + 1 - 4
    assert "its handshake is not in the capture" in packets.all("modware.undecrypted")
    assert readings(replies(packets, story.port)) == rounds(*ROUNDS[5:])
    assert not warnings(packets)


@pytest.mark.parametrize(
    ("kind", "nth", "unread"),
    [
        (Kind.REQUEST, 2, []),
        (Kind.RESPONSE, 3, [101]),
        (Kind.REKEY_HELLO, 0, []),
        (Kind.REKEY_CHALLENGE, 0, []),
    ],
)
def test_a_lost_packet_is_a_counter_gap_and_reading_goes_on(story, tmp_path, kind, nth, unread):
    lost = packet_of(story, kind, nth)
    lossy = rewrite(story.path, tmp_path / "lossy.pcap", [n for n in story.every if n != lost])
    packets = dissect(lossy, keys=story.keys)
    assert warnings(packets) == {"modware.counter_gap": 1}
    assert readings(replies(packets, story.port)) == rounds(*(n for n in ROUNDS if n not in unread))


def test_after_a_lost_switch_nothing_is_misread_and_the_next_key_is_found(story, tmp_path):
    lost = story.packets.coming_from(story.port).having("modware.type", Kind.SWITCH)
    kept = [n for n in story.every if n != lost.numbers("frame.number")[0]]
    packets = dissect(rewrite(story.path, tmp_path / "lossy.pcap", kept), keys=story.keys)
    assert warnings(packets) == {"modware.counter_gap": 1, "modware.cannot_decrypt": 1}
    assert readings(replies(packets, story.port)) == rounds(*ROUNDS[:5], *ROUNDS[10:])


def test_packets_read_the_same_in_any_order_with_the_installed_plugin(story, tmp_path):
    """sharkd jumps about in a file as Wireshark's window does."""
    run("modware", "dissector", "--install", env={"HOME": str(tmp_path)})
    wanted = replies(story.packets, story.port).numbers("frame.number")
    order = [*reversed(wanted), *wanted[::3]]
    calls = [
        ("setconf", {"name": "modware.key_log", "value": str(story.keys)}),
        ("setconf", {"name": "tcp.try_heuristic_first", "value": "TRUE"}),
        ("load", {"file": str(story.path)}),
        *(("frame", {"frame": number, "proto": True}) for number in order),
    ]
    lines = "".join(
        json.dumps({"jsonrpc": "2.0", "id": n, "method": method, "params": params}) + "\n"
        for n, (method, params) in enumerate(calls, 1)
    )
    done = subprocess.run(
        [need("sharkd"), "-"], input=lines, capture_output=True, text=True,
        env=environment(tmp_path), check=True,
    )  # fmt: skip
    answers = [line for line in done.stdout.splitlines() if line][3:]
    for number, answer in zip(order, answers, strict=True):
        n = ROUNDS[wanted.index(number)]
        assert f"Register {n} (UINT16): {7 * n}" in answer


@pytest.fixture
def link(local):
    with Middlebox(local.ports["plc1"]) as middlebox:
        local.enroll_pair(port=middlebox.port)
        yield middlebox


def test_split_and_coalesced_segments_are_reassembled(local, device, link, tmp_path):
    keys, port, held = tmp_path / "keys.log", local.ports["plc1"], []

    def in_pieces(data):
        for start, end in ((0, 2), (2, 11), (11, 30), (30, len(data) - 1)):
            link.far.sendall(data[:-1][start:end])
            time.sleep(0.002)  # discourages the kernel from joining them; checked below
        return data[-1:]

    def outward(data):
        if data[3] != Kind.REQUEST and not held:
            return in_pieces(data) if len(data) > 30 else data
        held.append(data)
        if sum(each[3] == Kind.REQUEST for each in held) < 4:
            return b""
        together, held[:] = b"".join(held), []
        link.far.sendall(together[:-60])
        time.sleep(0.002)
        return together[-60:]

    link.outward = outward
    with Sniffer(tmp_path / "live.pcap", port) as sniffer:
        master = local.start_all(device.url, PATIENT, server={"key_log": keys})
        requests = [adu(n, 1, write(n, 1)) for n in range(12)]
        master.socket.sendall(b"".join(requests))
        assert [master.receive() for _ in requests] == requests
    for passes in ((), ("-2",)):
        options = [*passes, f"-dtcp.port=={port},modware"]
        packets = dissect(sniffer.path, *options, keys=keys, fields=["tcp.segment.count"])
        sent = packets.to(port)
        assert max(sent.numbers("tcp.segment.count")) >= 3
        assert max(len(packet.get("modware.type", ())) for packet in sent) >= 3
        assert sent.numbers("modbus.reference_num") == list(range(12))
        assert packets.coming_from(port).numbers("modbus.reference_num") == list(range(12))
        assert not warnings(packets)


def test_records_that_end_a_session_and_frames_that_a_server_rejects_are_flagged(
    local, device, link, tmp_path
):
    keys, port = tmp_path / "keys.log", local.ports["plc1"]
    faults = {
        "bad_counter": [lambda _: b"", lambda data: data + data],
        "frame_too_long": [lambda data: b"\xff" + data[1:]],
    }
    with Sniffer(tmp_path / "live.pcap", port) as sniffer:
        master = local.start_all(device.url, PATIENT, server={"key_log": keys})
        for reason, changes in faults.items():
            for times, change in enumerate(changes, 1):
                master.wait_until_served()
                link.outward = lambda data, f=change: f(data) if data[3] == Kind.REQUEST else data
                master.ask(write(0, 1))
                until(lambda r=reason, n=times: local.count(local.server, r) == n)
                link.outward = lambda data: data
        for body in (b"MODX\1\x80", b"MODW\2\x80", PREAMBLE + b"\xc1"):
            with socket.create_connection((HOST, port), 20) as stranger:
                stranger.sendall(frame(Kind.HELLO, body))
                while stranger.recv(1000):
                    pass
    packets = dissect(sniffer.path, f"-dtcp.port=={port},modware", keys=keys)
    assert warnings(packets) == {
        "modware.counter_gap": 1, "modware.counter_repeat": 1, "modware.bad_frame": 4,
    }  # fmt: skip
    said = " ".join(packets.all("_ws.expert.message"))
    for words in ("1 record(s) missing", "over the limit", "magic", "version 2", "not a msgpack"):
        assert words in said


def test_a_connection_that_the_server_dialled_is_named_and_decrypted(local, device, tmp_path):
    port, keys = local.ports["accept"], tmp_path / "keys.log"
    local.enroll("hmi", "client", port=port)
    local.enroll("plc1", "server", dial_out=True)
    local.allow()
    with Sniffer(tmp_path / "call.pcap", port) as sniffer:
        client = {"accept": f"{HOST}:{port}", "key_log": keys}
        master = local.start_all(device.url, PATIENT, client=client)
        assert master.ask(write(3, 21)) == write(3, 21) and master.ask(read(3)) == registers(21)
    packets = dissect(sniffer.path, keys=keys)
    kinds = list(dict.fromkeys(packets.numbers("modware.type")))
    kinds = [kind for kind in kinds if kind != Kind.REFUSAL]  # of a call before the first roster
    assert kinds[:11] == [5, 6, 7, 1, 2, 3, 4, 0x10, 0x11, 0x12, 0x13]
    assert packets.coming_from(port).numbers("modbus.func_code") == [6, 3]
    assert readings(packets.to(port).having("modbus.func_code", 3)) == [(3, 21)]
    assert not warnings(packets)
