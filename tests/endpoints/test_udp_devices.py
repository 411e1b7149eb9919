"""Devices on UDP, whose replies are lost, repeated and cut short."""

import socket

import pytest

from tests.support.exchanges import rtu
from tests.support.master import adu, failure, read, registers, write
from tests.support.tools import HOST, until

PATIENT = {"timeout": 20}


@pytest.fixture
def peer():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind((HOST, 0))
        sock.settimeout(20)
        yield sock


def start(local, peer, scheme, **settings):
    url = f"{scheme}://{HOST}:{peer.getsockname()[1]}"
    return local.start_all({"url": url, **PATIENT, **settings}, PATIENT)


def test_a_write_whose_reply_is_lost_is_not_sent_again(local, peer):
    master = start(local, peer, "udp", timeout=0.2)
    assert master.ask(write(0, 1)) == failure(write(0, 1), 0x0B)
    master.send(read())
    assert [peer.recv(300)[7:] for _ in range(2)] == [write(0, 1), read()]


def test_a_repeated_rtu_reply_cannot_answer_the_next_request(local, peer):
    master = start(local, peer, "rtu+udp", trust_framing=True)
    for address in (1, 2):
        master.send(read(address))
    first = peer.recvfrom(300)[1]
    peer.sendto(rtu(1, registers(11)), first)
    second = peer.recvfrom(300)[1]
    peer.sendto(rtu(1, registers(11)), first)
    peer.sendto(rtu(1, registers(22)), second)
    assert [master.receive()[7:] for _ in range(2)] == [registers(11), registers(22)]


def test_each_request_has_its_own_datagram_and_a_short_one_completes_no_other(local, peer):
    master = start(local, peer, "udp", max_in_flight=4)
    master.socket.sendall(b"".join(adu(n, 1, read(n, 2)) for n in range(3)))
    asked = [peer.recvfrom(300) for _ in range(3)]
    assert [data[7:] for data, _ in asked] == [read(n, 2) for n in range(3)]
    for number, (data, source) in reversed(list(enumerate(asked))):
        reply = adu(int.from_bytes(data[:2]), 1, registers(number, 7))
        for datagram in (reply[:-2], reply, reply):
            peer.sendto(datagram, source)
    assert [master.receive()[7:] for _ in range(3)] == [registers(n, 7) for n in range(3)]


def test_a_reply_from_another_address_is_not_taken(local, peer):
    master = start(local, peer, "rtu+udp", trust_framing=True)
    master.send(read())
    source = peer.recvfrom(300)[1]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as other:
        other.sendto(rtu(1, registers(666)), source)
    peer.sendto(rtu(1, registers(1)), source)
    assert master.receive()[7:] == registers(1)


def test_a_device_that_has_only_tcp_gets_its_url_named(local, device):
    master = local.start_all(f"udp://{HOST}:{device.port}")
    assert master.ask(read()) == failure(read(), 0x0B)
    local.logged(f"use {device.url}")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as peer:
        until(lambda: local.status(local.server)["devices"][0]["up"])
        assert f"use {device.url}" in local.status(local.server)["problems"][0]
        peer.bind((HOST, device.port))
        master.send(read())
        asked, source = peer.recvfrom(300)
        peer.sendto(adu(int.from_bytes(asked[:2]), 1, registers(1)), source)
        assert master.receive()[7:] == registers(1) and not local.status(local.server)["problems"]
