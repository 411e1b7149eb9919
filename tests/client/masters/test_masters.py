"""Masters that give up early, ask for too much or never leave."""

import subprocess
import time

import pytest

from modware.protocol import limits
from tests.support.equipment import start
from tests.support.master import adu, failure, read, registers, write
from tests.support.tools import HOST, need, until


def silence_unit_2(device):
    device.script = lambda heard: None if heard.unit == 2 else device.answer(heard)


@pytest.mark.parametrize("poll", ["100", "1000"])
def test_mbpoll_keeps_reading_the_live_unit_beside_an_absent_one(local, device, poll):
    silence_unit_2(device)
    local.start_all(device.url)
    words = ["-q", "-a", "1,2", "-l", poll, "-p", str(local.ports["hmi"]), HOST]
    command = [need("stdbuf"), "-oL", need("mbpoll"), *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as mbpoll:
        cycles = []
        try:
            for line in mbpoll.stdout:
                cycles += [False] * (b"slave 1" in line)
                if line.startswith(b"[1]"):
                    cycles[-1] = True
                if len(cycles) == 5:
                    break
        finally:
            mbpoll.kill()
    assert cycles[2:4] == [True, True], cycles
    [warning] = local.status(local.client)["warnings"]
    assert "raise its timeout above the route's timeout of 1.5 s" in warning
    local.logged("master_gave_up")


def test_a_master_that_pipelines_still_gets_every_exception(local, device):
    silence_unit_2(device)
    master = local.start_all(device.url, {"timeout": 20})
    master.socket.sendall(adu(1, 2, read()) + adu(2, 2, read()))
    assert master.receive() == adu(1, 2, failure(read(), 0x0B))
    master.socket.sendall(adu(3, 1, read()))  # a second after the one that is still due
    assert [master.receive()[7:] for _ in range(2)] == [failure(read(), 0x0B), registers(0)]
    assert local.status(local.client)["warnings"] == []


def test_a_master_whose_ids_never_change_loses_no_reply_and_is_named(local, device):
    silence_unit_2(device)
    master = local.start_all({"url": device.url, "timeout": 2}, {"timeout": 20})
    master.socket.sendall(adu(0, 2, read()))
    heard = until(lambda: device.heard)[0]
    until(lambda: time.monotonic() > heard.time + 1)
    master.socket.sendall(adu(0, 1, read()))
    assert [master.receive()[7:] for _ in range(2)] == [failure(read(), 0x0B), registers(0)]
    local.logged("master_gave_up")


@pytest.mark.parametrize("size", [254, 1022, 0xFFFE])
def test_a_request_that_is_too_long_gets_03_in_its_turn_and_the_master_stays(local, device, size):
    master = start(local, device.url, access="all")
    body = (b"\x5a" + adu(9, 1, write(5, 1)) * 6000)[:size]
    master.socket.sendall(adu(1, 1, read()) + adu(2, 7, body) + adu(3, 1, read()))
    assert [master.receive() for _ in range(3)] == [
        adu(1, 1, registers(0)),
        adu(2, 7, b"\xda\x03"),
        adu(3, 1, registers(0)),
    ]
    assert device.writes == []
    assert f"{size} bytes is too long" in local.logged("request_too_long")["event"]


def test_a_reply_that_is_too_long_is_named_at_both_ends(local, device):
    device.script = lambda heard: heard.reply(b"\3\0" + bytes(256))
    assert start(local, device.url).ask(read(0, 128)) == failure(read(), 0x0B)
    lines = local.lines("reply_too_long")
    assert len(lines) == 2 and all("too long" in line["event"] for line in lines)
    assert not local.lines("repair_length")


def test_an_idle_connection_of_its_own_makes_way_for_a_newcomer(local, device, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PRIVATE_CONNECTIONS", 2)
    masters = [start(local, device.url, shared=False), local.master(), local.master()]
    assert [master.ask(read()) for master in masters] == [*[registers(0)] * 2, failure(read(), 6)]
    masters[0].ask(read())
    monkeypatch.setattr(limits, "PRIVATE_IDLE", 0)
    assert masters[2].ask(read()) == masters[0].ask(read()) == registers(0)
    assert masters[1].is_closed()
