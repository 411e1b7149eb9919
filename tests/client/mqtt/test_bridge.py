"""What becomes of each message, against a real Mosquitto."""

import socket
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest

from modware.cli import mqtt as command
from modware.client.mqtt import bridge, connection, target
from modware.errors import SetupError
from tests.support.broker import VERSIONS, publish_packet, tcp
from tests.support.master import failure, write
from tests.support.tools import HOST, until


def test_responses_go_out_at_qos_1_and_are_not_retained(rig):
    controller = rig.start()
    assert controller.ask(tcp(2**64 - 1, "16 5 2 8,9")) == f"{2**64 - 1} OK"
    assert controller.last.qos == 1
    assert rig.controller().ask(tcp(2, "3 4 3")) == "2 OK 0 8 9"


def test_an_address_in_a_message_is_never_dialled(rig, device):
    controller = rig.start()
    with socket.create_server((HOST, 0)) as listener:
        port = listener.getsockname()[1]
        for place in (f"0 1 0 {HOST} {port}", f"0 1 2 localhost {port}", "1 1 ttyusb9"):
            assert controller.ask(f"{place} 30 1 6 1 7") == "1 ERROR: MESSAGE BLOCKED"
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
    assert (rig.count("unmapped_target"), device.heard) == (3, [])


def test_the_files_rules_and_the_servers_both_apply(rig, device):
    rule = {"slave_id": 1, "function": 16, "register_address": "998-1000"}
    controller = rig.start(rule=[{"ip": "192.0.2.7", "port": 502, **rule}])
    assert controller.ask(tcp(1, "16 998 2 1,2")) == "1 ERROR: MESSAGE BLOCKED"
    assert controller.ask(tcp(2, "16 1000 2 1,2")) == "2 ERROR: MESSAGE BLOCKED"
    assert (rig.count("no_mqtt_rule"), rig.count("no_rule"), device.heard) == (1, 1, [])
    assert controller.ask(tcp(3, "16 999 2 1,2")) == "3 OK"


def test_a_gateways_rule_allows_the_numbers_that_the_gateway_allowed(rig, device, tmp_path):
    (tmp_path / "openmmg.conf").write_text(
        f"config mqtt\noption host {HOST}\noption port {rig.start_broker().port}\n\n"
        "config rule\noption ip ::ffff:192.0.2.7/128\noption port 502\n"
        "option slave_id 1\noption function 6\noption register_address '100-109'\n"
    )
    targets = ({"name": "192.0.2.7:502", "server": "plc1"},)
    settings = command.load(tmp_path / "openmmg.conf", targets, {"keys": "hmi"}, {})
    rig.bridge = rig.local.start(bridge.Bridge, settings)
    rig.healthy()
    controller = rig.controller()
    results = [controller.ask(tcp(1, f"6 {number} 1")) for number in (99, 100, 109, 110)]
    assert results == ["1 ERROR: MESSAGE BLOCKED", "1 OK", "1 OK", "1 ERROR: MESSAGE BLOCKED"]
    assert device.writes == [write(99, 1), write(108, 1)]


def test_with_no_rules_everything_is_blocked_and_the_status_says_so(rig, device):
    controller = rig.start(rule=[])
    assert controller.ask(tcp(1, "3 1 1")) == "1 ERROR: MESSAGE BLOCKED"
    assert "no rule covers 192.0.2.7:502" in rig.status()["warnings"][0]


def test_rules_see_the_unit_that_the_device_will_get(rig, device):
    targets = [
        {"name": name, "server": "plc1", "slave_id": unit} for name, unit in (("a", 5), ("b", 6))
    ]
    rule = {"slave_id": 5, "function": 3, "register_address": 0}
    controller = rig.start(target=targets, rule=[rule])
    assert controller.ask("1 1 a 30 9 3 1 1") == "1 OK 0"
    assert controller.ask("1 2 b 30 5 3 1 1") == "2 ERROR: MESSAGE BLOCKED"
    assert [heard.unit for heard in device.heard] == [5]
    [warning] = rig.status()["warnings"]
    assert warning.startswith("b has the fixed slave_id 6 and no rule for that unit")
    assert rig.local.lines(warning)


def test_failures_have_the_gateways_words(rig, device):
    controller = rig.start()
    device.script = lambda heard: heard.reply(failure(heard.pdu, 1))
    assert controller.ask(tcp(1, "3 1 1")) == "1 ERROR: Illegal function"
    device.script = lambda heard: device.drop_connections()
    assert controller.ask(tcp(2, "6 1 1")) == "2 ERROR: Connection timed out"
    rig.local.stop(rig.server)
    until(lambda: rig.status()["problems"])
    assert controller.ask(tcp(3, "6 1 1")) == "3 ERROR: Connection refused"


@pytest.mark.parametrize("version", VERSIONS)
def test_malformed_and_huge_messages_are_answered_and_harm_nothing(rig, device, version):
    controller = rig.start(mqtt_protocol=version)
    for message, cookie in (
        (b"", 0), (b"\xff\0\x1b[2J", 0), (tcp(5, "6 1"), 5), (tcp(6, "6 1 7") + " " * 3000, 6),
        (tcp(7, "6 1 7") + " " * 1_000_000, 7),
    ):  # fmt: skip
        assert controller.ask(message) == f"{cookie} ERROR: INVALID REQUEST"
    assert controller.drain() == []
    assert (device.writes, len(rig.local.lines("subscribed"))) == ([], 1)


def test_a_huge_message_is_never_held_in_memory(rig):
    controller = rig.start()
    packet = publish_packet(bytes(2**24))  # made before we measure, which a library would not do
    sock = rig.enter(socket.create_connection((HOST, rig.broker.port)))
    sock.sendall(b"\x10\x0d\0\4MQTT\4\2\0\0\0\1x")  # CONNECT
    tracemalloc.start()
    try:
        sock.sendall(packet)
        assert controller.receive() == "0 ERROR: INVALID REQUEST"
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("requests", "responses"), [("site/#", "site/out"), ("site/in",) * 2])
def test_a_response_that_comes_back_as_a_request_is_not_answered(rig, requests, responses):
    rig.start(request_topic=requests, response_topic=responses)
    controller = rig.controller(requests="site/in")
    for message in ("nonsense", tcp(1, "3 1 1"), tcp(2, "6 1 1")):
        controller.send(message)
    until(lambda: rig.count("response_ignored") == 3)
    assert rig.count("invalid_request") == 1


def test_a_burst_keeps_its_order_and_what_is_over_the_limit_is_refused(rig, device):
    controller = rig.start()
    device.script, limit = lambda heard: None, target.MAX_PENDING
    for cookie in range(limit + 2):
        controller.send(tcp(cookie, f"6 1 {cookie}"))
    refused = [controller.receive() for _ in range(2)]
    assert refused == [f"{cookie} ERROR: Too many requests" for cookie in (limit, limit + 1)]
    until(lambda: device.heard)
    device.script = device.answer
    device.heard[0].socket.sendall(device.answer(device.heard[0]))
    assert [controller.receive() for _ in range(limit)] == [f"{n} OK" for n in range(limit)]
    assert device.writes == [write(0, n) for n in range(limit)]


def test_responses_that_the_broker_does_not_take_are_bounded(rig):
    relay = rig.relay()
    rig.start(port=relay.port, ping_interval=60)
    relay.flowing.clear()
    relay.inject(publish_packet(b"?") * (connection.MAX_UNSENT + 5))
    until(lambda: rig.count("invalid_request") == connection.MAX_UNSENT + 5)
    assert rig.count("response_dropped") == 5
    relay.flowing.set()


def test_a_reload_changes_rules_on_the_same_connection_and_topics_on_a_new_one(rig):
    controller = rig.start()
    rig.local.run(rig.bridge.reload(rig.settings(rule=[])))
    assert controller.ask(tcp(1, "3 1 1")) == "1 ERROR: MESSAGE BLOCKED"
    with pytest.raises(SetupError, match=r"cannot read .*absent"):
        rig.local.run(rig.bridge.reload(rig.settings(ca_cert_path="absent")))
    assert controller.ask(tcp(2, "3 1 1")) == "2 ERROR: MESSAGE BLOCKED"
    assert len(rig.local.lines("subscribed")) == 1
    rig.local.run(rig.bridge.reload(rig.settings(request_topic="other")))
    rig.healthy()
    assert rig.controller(requests="other").ask(tcp(3, "3 1 1")) == "3 OK 0"


def test_a_bridge_that_is_stopped_answers_what_was_sent_and_drops_the_rest(
    rig, device, monkeypatch
):
    monkeypatch.setattr(bridge, "_STOP_WAIT", 30)
    controller = rig.start()
    device.script = lambda heard: None
    controller.send(tcp(1, "6 1 1"))
    controller.send(tcp(2, "6 1 2"))
    until(lambda: device.heard and rig.local.status(rig.server)["devices"][0]["queued"])
    with ThreadPoolExecutor() as pool:
        stopping = pool.submit(rig.local.stop, rig.bridge)
        assert controller.receive() == "2 ERROR: Connection refused"
        assert controller.ask(tcp(3, "6 1 3")) == "3 ERROR: Connection refused"
        device.heard[0].socket.sendall(device.answer(device.heard[0]))
        stopping.result()
    assert controller.receive() == "1 OK"
    assert device.writes == [write(0, 1)]


def test_a_bridge_runs_beside_a_client_on_the_same_keys(rig):
    controller = rig.start()
    client = rig.local.start_client()
    rig.local.wait_for_session(client)
    assert rig.local.master().ask(write(0, 4)) == write(0, 4)
    assert controller.ask(tcp(1, "3 1 1")) == "1 OK 4"
    assert len(rig.local.status(rig.server)["peers"]) == 2
