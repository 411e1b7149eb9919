"""Equipment as plants have it, through a real client and server. Serial kinds: test_serial.py."""

import itertools
import re
import signal
import socket
import threading
import time

import psutil
import pytest
from pymodbus.server import ModbusTcpServer

from modware.protocol import limits
from modware.server import service
from tests.support.device import ScriptedDevice, hang_up
from tests.support.equipment import (
    HASTY,
    PATIENT,
    device_status,
    reconfigure,
    start,
    wait_for_queue,
)
from tests.support.exchanges import OPENPLC, STANDARD, rtu
from tests.support.master import adu, failure, read, registers, write
from tests.support.plant import run
from tests.support.serial import _Pymodbus, memory
from tests.support.tools import HOST, until

hexed = bytes.fromhex
R, W = read(), write(0x10, 42)


@pytest.fixture
def device(device):
    """Each register starts out holding its own address, so a reply shows whose it is."""
    device.memory.update((address, address) for address in range(300))
    return device


def once(device, script):
    def first(heard):
        device.script = device.answer
        return script(heard)

    device.script = first


def held(device):
    """The device answers nothing until this event is set."""
    gate = threading.Event()
    device.script = lambda heard: gate.wait(30) and device.answer(heard)
    return gate


def send_one_and_queue_one(local, device, master, first):
    master.send(first)
    until(lambda: device.heard)
    master.send(R)
    wait_for_queue(local, 1)


def trickle(sock, data):
    for byte in data:
        sock.sendall(bytes((byte,)))
        time.sleep(0.002)  # so that each is a segment of its own


def is_open(connection):
    return connection.fileno() != -1


def test_a_master_cannot_tell_modware_from_openplc_or_from_any_standard_function(local, device):
    exchanges = OPENPLC["exchanges"] + [(adu(9, 3, a), adu(9, 3, r)) for a, r in STANDARD]
    replies = iter(reply for _, reply in exchanges)
    device.script = lambda heard: heard.transaction.to_bytes(2) + next(replies)[2:]
    master = start(local, device.url)
    for asked, reply in exchanges:
        master.socket.sendall(asked)
        assert master.receive() == reply
        assert (device.heard[-1].unit, device.heard[-1].pdu) == (asked[6], asked[7:])


# A device that takes one connection


def test_masters_that_use_the_same_id_share_one_connection_and_get_their_own_answers(local, device):
    gate = held(device)
    masters = [start(local, device.url), local.master(), local.master()]
    for number, master in enumerate(masters):
        master.socket.sendall(adu(1, 1, read(number)))
    wait_for_queue(local, 2)
    gate.set()
    assert [master.receive() for master in masters] == [adu(1, 1, registers(n)) for n in range(3)]
    assert len({heard.transaction for heard in device.heard}) == 3
    assert len(device.connections) == 1


def test_rekeys_reloads_and_health_checks_open_no_other_connection(plant, device):
    table = {"url": device.url, **PATIENT}
    master = plant.start_all(table, PATIENT, client={"rekey_after_requests": 2})
    assert [master.ask(read(n)) for n in range(5)] == [registers(n) for n in range(5)]
    config = plant.server_config({**table, "request_gap": 0.01})
    plant.server.signal(signal.SIGHUP)
    plant.server.logged("reloaded")
    run("modware", "status", "--config", config)
    run("modware", "check", "--config", config)
    assert master.ask(R) == registers(0)
    assert plant.server.count("rekey") >= 2
    assert len(device.connections) == 1


def test_renaming_a_device_keeps_its_connection_and_the_request_in_flight(local, device):
    gate = held(device)
    master = start(local, device.url)
    master.send(read(1))
    until(lambda: device.heard)
    reconfigure(local, device.url, name="pump")
    gate.set()
    assert (master.receive()[7:], master.ask(read(2))) == (registers(1), registers(2))
    assert (device_status(local)["name"], len(device.connections)) == ("pump", 1)


def test_a_device_that_another_master_holds_is_reported_and_taken_once_it_is_free(local):
    class Taken(ScriptedDevice):
        free = False

        def serve(self, connection):
            return self.free and super().serve(connection)

    with Taken() as device:
        master = start(local, device.url)
        local.logged("disconnect the other master")
        device.free = True
        master.wait_until_served()


# Pacing


def test_a_device_that_is_deaf_after_a_connect_needs_connect_delay(local, device):
    device.script = lambda heard: None
    master = start(local, device.url, **HASTY)
    assert master.ask(R) == failure(R, 0x0B)
    local.logged("connect_delay")

    reconfigure(local, device.url, connect_delay=0.4)
    device.script, dropped = device.answer, time.monotonic()
    device.drop_connections()
    until(lambda: len(device.connections) == 2)
    assert master.ask(read(1)) == registers(1)
    assert device.heard[-1].time - dropped >= 0.4
    master.close()
    assert local.master().ask(read(2)) == registers(2)
    assert len(device.connections) == 2


def test_request_gap_counts_from_the_last_reply_across_all_masters(local, device):
    device.script = lambda heard: time.sleep(0.03) or device.answer(heard)
    masters = [start(local, device.url, request_gap=0.05), local.master(), local.master()]
    for master in masters * 2:
        master.send(R)
    assert [master.receive()[7:] for master in masters * 2] == [registers(0)] * 6
    assert min(b.time - a.time for a, b in itertools.pairwise(device.heard)) >= 0.08


# Replies that are late, mislabelled or wrong


def test_a_late_reply_glued_to_the_next_is_dropped_and_counted(local, device):
    device.script = lambda heard: None
    master = start(local, device.url, **HASTY)
    assert master.ask(read(1)) == failure(R, 0x0B)
    reconfigure(local, device.url)
    until(lambda: device.heard)
    device.script = lambda heard: (
        heard.pdu == read(2) and b"".join(map(device.answer, device.heard))
    )
    assert master.ask(read(2)) == registers(2)
    assert local.count(local.server, "late_reply") == len(device.connections) == 1


def test_without_usable_ids_a_late_reply_stays_on_the_old_connection(local, device):
    device.script = lambda heard: None
    master = start(local, device.url, match_transaction=False, **HASTY)
    assert master.ask(read(1)) == failure(R, 0x0B)
    until(lambda: device.connections and not is_open(device.connections[0]))
    reconfigure(local, device.url, match_transaction=False)
    device.script = device.answer
    assert master.ask(read(2)) == registers(2)


@pytest.mark.parametrize("mangle", [lambda _: b"\0\0", lambda sent: sent[::-1]], ids=["0", "swap"])
def test_a_wrong_transaction_id_needs_match_transaction_off(local, device, mangle):
    device.script = lambda heard: mangle(heard.transaction.to_bytes(2)) + device.answer(heard)[2:]
    master = start(local, device.url)
    master.send(read(1))
    local.logged("set match_transaction = false")
    reconfigure(local, device.url, match_transaction=False)
    assert master.receive()[7:] == failure(R, 0x0B)
    assert [master.ask(read(n)) for n in range(3)] == [registers(n) for n in range(3)]


def test_the_unit_in_a_tcp_reply_is_ignored(local, device):
    device.script = lambda heard: device.answer(heard._replace(unit=255))
    assert start(local, device.url).ask(read(7), unit=3) == registers(7)


def test_a_gateways_answer_to_an_earlier_question_is_not_passed_on(local, device):
    master = start(local, device.url)
    for asked, stale in [(R, registers(1, 2)), (W, write(0x10, 41)), (W, write(0x11, 42))]:
        once(device, lambda heard, stale=stale: heard.reply(stale))
        assert master.ask(asked) == failure(asked, 0x0B)
        assert master.ask(read(5)) == registers(5)
    once(device, lambda heard: heard.reply(W))
    reconfigure(local, device.url, **HASTY)
    assert master.ask(R) == failure(R, 0x0B)
    local.logged("a reply to another function")


def test_32_bit_registers_need_check_replies_off(local, device):
    device.script = lambda heard: heard.reply(registers(1, 2))
    master = start(local, device.url)
    assert master.ask(R) == failure(R, 0x0B)
    local.logged("check_replies = false")
    reconfigure(local, device.url, check_replies=False)
    assert master.ask(R) == registers(1, 2)


def test_units_0_and_255_are_ordinary_on_tcp_and_unit_map_reaches_any_other(local, device):
    master = start(local, device.url, {"unit_map": {1: 255, 2: 0}})
    for unit in (0, 255, 1, 2, 3):
        assert master.ask(W, unit) == W
    assert [heard.unit for heard in device.heard] == [0, 255, 255, 0, 3]


WRONG_LENGTHS = [
    (R, hexed("0000 0004 01 83 02")),
    (R, hexed("0000 0006 01 03 02 0007")),
    (read(0, 2), hexed("0000 0005 01 03 04 0007 0008")),
    (W, hexed("0000 0000 01") + W),
    *((asked[7:], reply[2:]) for asked, reply in OPENPLC["understated_length"]),
]


def test_a_wrong_length_costs_one_request_and_the_connection(local, device):
    master = start(local, device.url, access="all")
    for number, (asked, rest) in enumerate(WRONG_LENGTHS, 1):
        once(device, lambda heard, rest=rest: heard.transaction.to_bytes(2) + rest)
        assert master.ask(asked) == failure(asked, 0x0B)
        assert master.ask(read(5)) == registers(5)
        assert len(device.connections) == number + 1
    assert local.count(local.server, "wrong_length") == len(WRONG_LENGTHS)
    local.logged("repair_length = true")


def test_repair_length_passes_the_whole_reply_under_a_correct_header(local, device):
    master = start(local, device.url, access="all", repair_length=True)
    for asked, rest in WRONG_LENGTHS:
        once(device, lambda heard, rest=rest: heard.transaction.to_bytes(2) + rest)
        assert master.ask(asked) == rest[5:]
    assert len(device.connections) == 1


# Masters


def test_a_body_of_the_wrong_size_gets_03_and_no_byte_reaches_the_device(local, device):
    master = start(local, device.url, access="all")
    master.socket.sendall(hexed("0001 0000 0008 01 03 0000 0001 AABB"))
    assert master.receive() == hexed("0001 0000 0003 01 83 03")
    for pdu in (R[:-1], R + adu(2, 1, W), W + b"\0", hexed("10 0000 0001 02 0001 ff")):
        assert master.ask(pdu) == failure(pdu, 3)
    assert master.ask(R) == registers(0)
    assert [heard.pdu for heard in device.heard] == [R]


def test_another_protocol_id_gets_no_reply(local, device):
    master = start(local, device.url)
    master.socket.sendall(hexed("0009 0001 0006 01") + W)
    assert master.ask(R) == registers(0)
    assert device.writes == []


def test_an_impossible_length_closes_the_connection_after_the_earlier_replies(local, device):
    start(local, device.url)
    for bad in (hexed("0002 0000 0000"), hexed("0002 0000 00ff 01") + W, b"GET / HTTP/1.1\r\n"):
        master = local.master()
        master.socket.sendall(adu(1, 1, R) + bad + adu(3, 1, W))
        assert master.receive() == adu(1, 1, registers(0))
        assert master.is_closed()
    assert device.writes == []


def test_split_frames_are_reassembled_and_passed_on_whole(local):
    class OneReadEach(ScriptedDevice):
        def serve(self, connection):
            while frame := connection.recv(999):
                self.heard.append(frame[2:])
                trickle(connection, frame[:2] + adu(0, 1, registers(7))[2:])

    with OneReadEach() as device:
        master = start(local, device.url)
        trickle(master.socket, adu(5, 1, R))
        assert master.socket.recv(999) == adu(5, 1, registers(7))
        assert device.heard == [adu(5, 1, R)[2:]]


def test_both_plain_connections_send_at_once_and_are_kept_alive(local, device):
    master = start(local, device.url)
    master.ask(R)
    ours = {device.connections[0].getpeername(), master.socket.getpeername()}
    found = [c for c in psutil.Process().net_connections() if c.raddr and tuple(c.laddr) in ours]
    assert len(found) == 2
    for connection in found:
        with socket.fromfd(connection.fd, socket.AF_INET, socket.SOCK_STREAM) as sock:
            assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
            assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_pipelined_requests_reach_the_device_singly_and_the_surplus_is_held_back(local, device):
    gate = held(device)
    master = start(local, device.url)
    master.socket.sendall(b"".join(adu(n, 1, read(n % 300)) for n in range(600)))
    assert limits.MASTER_PIPELINE >= 16
    wait_for_queue(local, limits.MASTER_PIPELINE - 1)
    until(lambda: device.heard)
    with pytest.raises(BlockingIOError):
        device.connections[0].recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
    assert device_status(local)["queued"] == limits.MASTER_PIPELINE - 1
    gate.set()
    for n in range(600):
        assert master.receive() == adu(n, 1, registers(n % 300))


def test_a_master_keeps_its_order_when_the_device_does_not(local, device):
    def backwards(_heard):
        return len(device.heard) == 3 and b"".join(map(device.answer, device.heard[::-1]))

    device.script = backwards
    master = start(local, device.url, access="read", max_in_flight=3)
    asked = [read(1), read(2), W, read(3)]
    master.socket.sendall(b"".join(adu(7, 1, pdu) for pdu in asked))
    replies = [registers(1), registers(2), failure(W, 1), registers(3)]
    assert [master.receive()[7:] for _ in asked] == replies


@pytest.mark.parametrize("shared", [True, False])
def test_a_master_that_closes_its_own_half_gets_the_reply_to_what_was_sent(local, device, shared):
    gate = held(device)
    master = start(local, device.url, shared=shared)
    send_one_and_queue_one(local, device, master, W)
    master.socket.shutdown(socket.SHUT_WR)
    wait_for_queue(local, 0)
    gate.set()
    assert [master.receive()[7:] for _ in range(2)] == [W, failure(R, 0x0A)]
    assert master.is_closed()
    until(lambda: is_open(device.connections[0]) == shared)


def test_a_write_that_outwaits_its_deadline_behind_the_pipeline_is_never_sent(local, device):
    gate = held(device)
    master = start(local, device.url, {"timeout": 0.3})
    asked = [R] * limits.MASTER_PIPELINE * 3 + [W]
    master.socket.sendall(b"".join(adu(1, 1, pdu) for pdu in asked))
    for _ in range(limits.MASTER_PIPELINE * 2):
        master.receive()
    gate.set()
    last = [master.receive() for _ in range(limits.MASTER_PIPELINE + 1)][-1]
    assert last[7:] in (failure(W, 0x0A), failure(W, 0x0B))
    master.wait_until_served()
    assert device.writes == []


# What a device sends of its own accord


def test_bytes_that_nobody_asked_for_are_no_reply_and_cost_no_request(local, device):
    master = start(local, device.url)
    master.ask(R)
    for junk in (b"heartbeat 0123\r\n", bytes(20), adu(0, 1, registers(666))):
        strays = local.count(local.server, "stray_reply")
        premature = adu(device.heard[-1].transaction + 1, 1, registers(666))
        device.connections[0].sendall(junk + premature)
        until(lambda strays=strays: local.count(local.server, "stray_reply") > strays)
        assert master.ask(read(1)) == registers(1)
        once(device, lambda heard, junk=junk: junk + device.answer(heard))
        assert master.ask(read(2)) == registers(2)
    assert len(device.connections) == 1


def test_vendor_functions_and_exception_codes_pass_untouched_if_a_rule_allows(local, device):
    local.enroll_pair()
    local.allow(access=None, functions=["0x41"])
    master = start(local, device.url)
    vendor = b"\x41" + bytes(range(252))
    for asked, reply in [
        (vendor, vendor[:9]),
        (b"\x41", vendor),
        (vendor, b"\xc1\x80\1"),
        (R, b"\x83\x80"),
    ]:
        once(device, lambda heard, reply=reply: heard.reply(reply))
        assert master.ask(asked) == reply
        assert device.heard[-1].pdu == asked
    assert master.ask(b"\x42") == b"\xc2\1"
    assert len(device.heard) == 4


# A login that is tied to the connection


def test_with_shared_off_a_login_serves_only_the_master_that_made_it(local, device):
    def locked(heard):
        logins = [each.socket for each in device.heard if each.pdu == W]
        return device.answer(heard) if heard.socket in logins else heard.reply(failure(R, 4))

    device.script = locked
    engineer, other = start(local, device.url, shared=False), local.master()
    assert device.connections == []
    assert engineer.ask(W) == W
    assert (engineer.ask(R), other.ask(R)) == (registers(0), failure(R, 4))

    hang_up(device.connections[0])
    assert engineer.is_closed()
    assert other.ask(R) == failure(R, 4)
    other.close()
    until(lambda: not is_open(device.connections[1]))
    assert len(device.connections) == 2


def test_private_connections_are_bounded_and_end_with_the_session(local, device, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PRIVATE_CONNECTIONS", 2)
    masters = [start(local, device.url, shared=False), local.master(), local.master()]
    assert [master.ask(R) for master in masters] == [registers(0)] * 2 + [failure(R, 6)]
    local.stop(local.server)
    assert masters[0].is_closed() and masters[1].is_closed()
    until(lambda: not any(map(is_open, device.connections)))


def test_a_stopping_server_opens_no_connection_for_a_new_master(local, device, monkeypatch):
    monkeypatch.setattr(service, "_STOP_WAIT", 30)
    gate = held(device)
    master = start(local, device.url, shared=False)
    send_one_and_queue_one(local, device, master, R)
    stopping = threading.Thread(target=local.stop, args=(local.server,))
    stopping.start()
    wait_for_queue(local, 0)
    assert local.master().ask(W) == failure(W, 0x0A)
    gate.set()
    assert master.receive()[7:] == registers(0)
    stopping.join()
    assert len(device.connections) == 1


# Connections that end or go quiet


def test_an_idle_connection_that_the_device_closes_is_replaced_without_complaint(local, device):
    master = start(local, device.url)
    for number in range(2, 5):
        assert master.ask(W) == W
        device.drop_connections()
        until(lambda number=number: len(device.connections) == number)
    assert master.ask(W) == W
    assert {line["log_level"] for line in local.lines("'device':")} <= {"debug", "info"}


def test_a_connection_that_has_gone_silent_is_replaced(local, device):
    device.script = lambda heard: heard.socket is not device.connections[0] and device.answer(heard)
    master = start(local, device.url, **HASTY)
    for _ in range(limits.TIMEOUTS_IN_A_ROW):
        assert master.ask(R) == failure(R, 0x0B)
    reconfigure(local, device.url)
    assert master.ask(R) == registers(0)
    assert len(device.connections) == 2


def test_a_device_that_is_off_gives_0a_until_it_returns(local, device):
    device.stop()
    master = start(local, device.url)
    assert master.ask(W) == failure(W, 0x0A)
    assert "cannot connect" in device_status(local)["error"]
    device.start()
    master.wait_until_served()
    assert (device.writes, device_status(local)["error"]) == ([], None)


def test_what_a_master_leaves_unsent_is_dropped(local, device):
    gate = held(device)
    staying, leaving = start(local, device.url), local.master()
    staying.send(R)
    until(lambda: device.heard)
    leaving.send(W)
    staying.send(read(1))
    wait_for_queue(local, 2)
    leaving.close()
    wait_for_queue(local, 1)
    gate.set()
    assert [staying.receive()[7:] for _ in range(2)] == [registers(0), registers(1)]
    assert device.writes == []


def test_a_write_that_is_applied_before_the_connection_drops_is_not_repeated(local, device):
    once(device, lambda heard: device.answer(heard) and hang_up(heard.socket))
    master = start(local, device.url)
    assert master.ask(W) == failure(W, 0x0B)
    assert master.ask(read(0x10)) == registers(42)
    assert device.writes == [W]
    (entry,) = until(lambda: local.audit(event="write"))
    assert (entry["outcome"], entry["pdu"]) == ("outcome unknown", W.hex())


@pytest.mark.parametrize("on_failure", ["exception", "silence", "close"])
def test_on_failure_chooses_what_a_master_sees_of_an_outage_and_of_nothing_else(
    local, device, on_failure
):
    master = start(local, device.url, {"on_failure": on_failure}, access="read")
    assert master.ask(W) == failure(W, 1)
    once(device, lambda heard: heard.reply(failure(R, 0x0B)))
    assert master.ask(R) == failure(R, 0x0B)  # the device's own
    once(device, lambda heard: hang_up(heard.socket))
    master.send(R)
    if on_failure == "close":
        assert master.is_closed()
        master = local.master()
    elif on_failure == "exception":
        assert master.receive()[7:] == failure(R, 0x0B)
    assert master.ask(read(1)) == registers(1)


@pytest.mark.parametrize(
    ("scheme", "spoken", "right"),
    [("tcp", "rtu", "rtu+tcp"), ("rtu+tcp", "socket", "tcp"), ("rtu+tcp", "ascii", "ascii+tcp")],
)
def test_a_device_that_ignores_a_wrong_framing_gets_its_url_named(local, scheme, spoken, right):
    place = (HOST, local.ports["device"])
    with _Pymodbus(ModbusTcpServer, [memory(1)], spoken, address=place):
        master = local.start_all({"url": f"{scheme}://{HOST}:{place[1]}", "timeout": 0.2}, PATIENT)
        assert master.ask(read()) == failure(read(), 0x0B)
        assert re.search(rf" {re.escape(right)}://{HOST}:{place[1]}", local.logged("url")["event"])


def test_a_device_that_answers_in_another_framing_gets_its_url_named(local, device):
    device.script = lambda _: rtu(1, failure(read(), 1))
    local.start_all({"url": device.url, "timeout": 0.2}).ask(read())
    assert local.logged("wrong_framing")["event"].endswith(f"set url = rtu+{device.url}")
