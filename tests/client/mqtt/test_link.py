"""Reaching the broker: passwords, TLS, and every way of failing."""

import asyncio
import gc
import socket
import struct
import time

import paho.mqtt.client as paho
import psutil
import pytest

from modware.client.mqtt import stream
from modware.errors import SetupError
from tests.support.broker import PASSWORD, USER, VERSIONS, Authority, publish_packet, tcp, tls_guard
from tests.support.device import TcpServer
from tests.support.local import LocalPlant
from tests.support.tools import until

LOGIN = {"username": USER, "password": PASSWORD}


def complaint(rig):
    def found():
        error = rig.status()["broker"]["error"]
        return error != "connecting" and error

    return until(found, what="a failure to connect")


@pytest.mark.parametrize("version", VERSIONS)
def test_a_wrong_password_is_reported_without_the_password(rig, version):
    port = rig.start_broker().guarded_port
    rig.launch(port=port, mqtt_protocol=version, username=USER, password=PASSWORD + "!")
    assert "check username, password" in complaint(rig)
    rig.local.run(rig.bridge.reload(rig.settings(port=port, mqtt_protocol=version, **LOGIN)))
    rig.healthy()
    assert rig.controller().ask(tcp(1, "3 1 1")) == "1 OK 0"
    assert PASSWORD not in repr((rig.local.logs, rig.status(), rig.bridge.pool.settings))


@pytest.mark.parametrize(
    ("trusted", "ip", "verify", "words"),
    [
        ("other", "127.0.0.1", True, "is not trusted"),
        ("other", "127.0.0.1", False, "is not trusted"),
        ("ca", "192.0.2.1", True, "IP address mismatch"),
    ],
)
def test_a_broker_that_cannot_prove_itself_never_gets_the_password(
    rig, tmp_path, trusted, ip, verify, words
):
    authorities = {name: Authority(tmp_path, name) for name in ("ca", "other")}
    broker = rig.start_broker(*tls_guard(authorities["ca"], ip))
    path = authorities[trusted].path
    rig.launch(port=broker.guarded_port, ca_cert_path=path, verify=verify, **LOGIN)
    assert words in complaint(rig)
    assert USER not in broker.log()


def test_with_verify_off_any_name_will_do_and_the_status_warns(rig, tmp_path):
    authority = Authority(tmp_path)
    port = rig.start_broker(*tls_guard(authority, "192.0.2.1")).guarded_port
    controller = rig.start(port=port, ca_cert_path=authority.path, verify=False, **LOGIN)
    assert controller.ask(tcp(1, "3 1 1") + " " * 200_000) == "1 ERROR: INVALID REQUEST"
    assert controller.drain() == []
    assert "verify is off" in rig.status()["warnings"][0]


def test_a_missing_client_certificate_and_a_missing_ca_are_explained(rig, tmp_path):
    authority = Authority(tmp_path)
    port = rig.start_broker(*tls_guard(authority), "require_certificate true").guarded_port
    rig.launch(port=port, ca_cert_path=authority.path, **LOGIN)
    assert "cert" in complaint(rig)
    rig.local.stop(rig.bridge)
    rig.launch(port=port)
    assert "TLS is on at both ends" in complaint(rig)


def test_unusable_certificate_files_stop_start_up(rig, tmp_path):
    authority = Authority(tmp_path)
    (certificate, key), (_, other_key) = authority.issue("one"), authority.issue("two")
    with pytest.raises(SetupError, match=r"one\.key holds no certificate"):
        rig.launch(ca_cert_path=key)
    with pytest.raises(SetupError, match="a certificate and its own key"):
        rig.launch(ca_cert_path=authority.path, cert_path=certificate, key_path=other_key)
    with pytest.raises(SetupError, match="/dev/zero"):
        rig.launch(ca_cert_path="/dev/zero")


def test_a_broker_that_starts_last_is_found(rig):
    rig.start_broker().stop()
    started = time.monotonic()
    rig.launch()
    assert "Connection refused; check host and port" in complaint(rig)
    until(lambda: rig.count("broker_unreachable") >= 5)
    assert time.monotonic() - started > 0.3  # four waits, each twice the last
    rig.broker.start()
    rig.healthy()
    assert rig.controller().drain() == []


def test_a_listener_that_never_answers_is_given_up_and_closed(rig):
    class Mute(TcpServer):
        def serve(self, sock):
            while sock.recv(4096):
                pass
            ended.append(sock)

    ended = []
    rig.launch(port=rig.enter(Mute()).port, keepalive=1)
    assert "does not answer" in complaint(rig)
    until(lambda: ended)


def test_a_reset_behind_unread_packets_is_noticed_at_once(rig):
    class Abrupt(TcpServer):
        def serve(self, sock):
            for packet in (b"\x20\x02\0\0", b"\x90\x03\0\1\0" + publish_packet(b"1 OK") * 2000):
                sock.recv(4096)
                sock.sendall(packet)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    rig.launch(port=rig.enter(Abrupt()).port, ping_interval=60)
    until(lambda: rig.count("broker_lost") >= 3)


def test_a_dead_link_is_noticed_and_replaced(rig):
    relay = rig.relay()
    controller = rig.start(port=relay.port, keepalive=1, ping_interval=0.1)
    relay.flowing.clear()
    assert "does not answer" in complaint(rig)
    relay.flowing.set()
    until(lambda: controller.send(tcp(1, "3 1 1")) or rig.status()["devices"][0]["replies"])


@pytest.mark.parametrize(
    "packet",
    [
        b"HTTP/1.1 400 Bad Request\r\n\r\n" + bytes(99),
        b"\x30\x01\xff",
        b"\xd0\xff\xff\xff\x7f",
        publish_packet(tcp(1, "6 1 7").encode(), 0x04),
        b"\x20\x02\0\0",
    ],
    ids=["http", "cut", "long", "qos2", "connack"],
)
def test_a_broker_that_breaks_the_protocol_is_dropped_and_dialled_again(rig, device, packet):
    relay = rig.relay()
    controller = rig.start(port=relay.port, ping_interval=60)
    relay.inject(packet)
    rig.local.logged("subscribed", 2)
    assert (controller.drain(), device.writes) == ([], [])


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (b"\x90\x03\0\1\x80", "refuses a subscription to request"),
        (publish_packet(tcp(1, "6 1 7", timeout=999).encode()), "closed the connection"),
    ],
    ids=["refusal", "request"],
)
def test_nothing_runs_until_the_subscription_is_granted(rig, device, answer, words):
    class Scripted(TcpServer):
        def serve(self, sock):
            for packet in (b"\x20\x02\0\0", answer):
                sock.recv(4096)
                sock.sendall(packet)
            if answer[0] == 0x90:
                sock.recv(4096)

    rig.launch(port=rig.enter(Scripted()).port)
    assert words in complaint(rig)
    assert answer[0] == 0x90 or rig.count("stale_request")
    assert device.writes == []


def test_a_broker_that_refuses_the_version_is_not_asked_in_another(rig):
    class Older(TcpServer):
        def serve(self, sock):
            greetings.append(sock.recv(4096))
            sock.sendall(b"\x20\x02\0\1")

    greetings = []
    rig.launch(port=rig.enter(Older()).port)
    assert "refuses this MQTT version; check" in complaint(rig)
    assert {greeting[4:9] for greeting in greetings[:] if greeting} == {b"MQTT\4"}


def test_a_paho_that_would_bypass_tls_gets_to_send_nothing(rig, tmp_path, monkeypatch):
    monkeypatch.setattr(paho.Client, "tls_set_context", lambda *_: None)
    port = rig.start_broker().guarded_port
    rig.launch(port=port, ca_cert_path=Authority(tmp_path).path, **LOGIN)
    assert "install the version in constraints.txt" in complaint(rig)
    assert USER not in rig.broker.log()


class TestTheSocketOnEitherLoop:
    @pytest.fixture(params=["uvloop", "asyncio"])
    def local(self, request, tmp_path):
        loop = {"new_loop": asyncio.new_event_loop} if request.param == "asyncio" else {}
        with LocalPlant(tmp_path, **loop) as running:
            yield running

    def test_no_way_of_failing_leaves_it_open(self, rig, tmp_path, monkeypatch):
        class Mute(TcpServer):
            def serve(self, sock):
                while sock.recv(4096):
                    pass

        def open_to(port):
            return [c for c in psutil.Process().net_connections() if c.raddr[1:] == (port,)]

        monkeypatch.setattr(stream, "_HANDSHAKE_WAIT", 1)
        ours, other = Authority(tmp_path), Authority(tmp_path, "other")
        broker, mute = rig.start_broker(*tls_guard(ours)), rig.enter(Mute())
        gc.disable()  # or it would close what the bridge forgets
        rig.local.cleanup.callback(gc.enable)
        for port, authority, words in [
            (broker.guarded_port, other, "is not trusted"),
            (broker.guarded_port, ours, "check username"),
            (broker.port, ours, "TLS is on at both ends"),
            (mute.port, ours, "does not answer"),
        ]:
            rig.launch(port=port, ca_cert_path=authority.path)
            assert words in complaint(rig)
            rig.local.stop(rig.bridge)
            until(lambda port=port: not open_to(port), what="closed sockets")

    def test_a_bridge_that_stops_says_so_to_the_broker(self, rig, tmp_path):
        authority = Authority(tmp_path)
        port = rig.start_broker(*tls_guard(authority)).guarded_port
        controller = rig.start(port=port, ca_cert_path=authority.path, client_id="gw", **LOGIN)
        assert controller.ask(tcp(1, "3 1 1") + " " * 200_000) == "1 ERROR: INVALID REQUEST"
        rig.local.stop(rig.bridge)
        until(lambda: "Client gw disconnected." in rig.broker.log())
