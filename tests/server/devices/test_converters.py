"""Converters that dial in."""

import socket

import pytest

from modware.cli import config
from modware.protocol import limits
from modware.server.settings import ServerSettings
from tests.support.errors import fails_with
from tests.support.exchanges import rtu
from tests.support.line import Bench
from tests.support.master import failure, read, receive_exactly, registers, write
from tests.support.plant import run
from tests.support.relays import CallingRelay
from tests.support.serial import Converter, memory
from tests.support.tools import HOST, until

PATIENT = {"timeout": 20}


def table(local, name, **settings):
    url = f"rtu+tcp://{HOST}:{local.ports['converters']}"
    return {
        "name": name,
        "url": url,
        "accept": True,
        "drain": 0,
        "settle": 0,
        **PATIENT,
        **settings,
    }


def start(local, *tables):
    routes = [{"device": t["name"], "units": n, **PATIENT} for n, t in enumerate(tables, 1)]
    return local.start_all(list(tables), routes)


def call(local, greeting=b"", source=HOST):
    address = (HOST, local.ports["converters"])
    connection = local.cleanup.enter_context(socket.create_connection(address, 20, (source, 0)))
    connection.sendall(greeting)
    return connection


def connected(local, times=1):
    until(lambda: local.count(local.server, "converter_called") >= times)


def is_closed(connection):
    try:
        return connection.recv(1) == b""
    except ConnectionError:
        return True


def serves(master, converter, unit, before=b""):
    master.send(read(), unit)
    assert receive_exactly(converter, 8) == rtu(unit, read())
    converter.sendall(before + rtu(unit, registers(unit)))
    return master.receive()[7:] == registers(unit)


def test_pymodbus_behind_a_converter_that_calls_and_calls_again(local):
    with Converter([memory(1)]) as bus:
        master = start(local, table(local, "well", greeting="hex:fe01"))
        target = int(bus.url.rpartition(":")[2])
        with CallingRelay(target, b"\xfe\1", local.ports["converters"]) as relay:
            assert master.wait_until_served().ask(write(0, 5)) == write(0, 5)
            relay.near.shutdown(socket.SHUT_RDWR)
            connected(local, 2)
            assert master.ask(read()) == registers(5)


def test_converters_on_one_port_are_told_apart_by_greeting_or_address(local):
    near = {"accept_from": [HOST]}
    master = start(
        local,
        table(local, "one", greeting="meter1", **near),
        table(local, "ten", greeting="meter10", **near),
        table(local, "mute", accept_from=["127.0.0.2"]),
    )
    converters = [call(local, b"meter1"), call(local, b"meter"), call(local, source="127.0.0.2")]
    converters[1].sendall(b"10\r\n")
    connected(local, 3)
    for stranger, code in (
        (call(local, b"meter11"), "unknown_greeting"),
        (call(local, b"\x1b[2J"), "hex:1b5b324a"),
        (call(local, b"meter1", "127.0.0.3"), "converter_not_allowed"),
    ):
        assert is_closed(stranger) and local.logged(code)
    assert all(serves(master, each, unit) for unit, each in enumerate(converters, 1))


def test_a_new_call_replaces_the_old_connection_and_nothing_is_sent_again(local):
    master, old = start(local, table(local, "well", greeting="well")), call(local, b"well")
    connected(local)
    master.send(write(0, 1))
    assert receive_exactly(old, 8) == rtu(1, write(0, 1))
    new = call(local, b"well")
    assert master.receive()[7:] == failure(write(0, 1), 0x0B) and is_closed(old)
    assert serves(master, new, 1)


def test_neither_a_greeting_nor_a_heartbeat_becomes_a_reply(local):
    lookalike = rtu(1, registers(666))
    hexed = f"hex:{lookalike.hex()}"
    master = start(local, table(local, "well", greeting=hexed, heartbeat="Q"))
    converter = call(local, lookalike)
    connected(local)
    for chatter in (lookalike, lookalike * 2, b"www.example.com"):
        assert serves(master, converter, 1, before=chatter)


def test_status_and_check_say_that_it_has_not_called(local, monkeypatch):
    monkeypatch.setattr(limits, "CONNECT_TIMEOUT", 0.5)
    master = start(local, table(local, "well"))
    assert master.ask(read()) == failure(read(), 0x0A)
    said = run("modware", "check", "--config", local.path / "hmi.toml", check=False).stdout
    assert "the converter has not called" in said
    converter = call(local)
    until(lambda: not local.status(local.server)["problems"])
    assert serves(master, converter, 1)


def test_callers_that_do_not_greet_are_bounded_in_number_and_time(local, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STRANGERS", 2)
    monkeypatch.setattr(limits, "GREETING_TIMEOUT", 1.0)
    master, converter = start(local, table(local, "well", greeting="well")), call(local, b"well")
    connected(local)
    assert all(map(is_closed, [call(local, b"we") for _ in range(3)]))
    assert [local.count(local.server, c) for c in ("too_many_strangers", "stranger_timeout")] == [
        1,
        2,
    ]
    assert serves(master, converter, 1)


def test_a_reload_never_gives_one_converters_connection_to_another_device(local):
    master, old = start(local, table(local, "well", greeting="old")), call(local, b"old")
    connected(local)
    assert serves(master, old, 1)
    path = local.server_config(table(local, "well", greeting="new"))
    local.run(local.server.reload(config.build(ServerSettings, config.read(path), path)))
    assert is_closed(old)
    new = call(local, b"new")
    connected(local, 2)
    assert serves(master, new, 1)


def test_a_dead_unit_costs_no_connection_unless_its_reply_could_still_be_on_the_way():
    bench = Bench("rtu+tcp://127.0.0.1:4001", accept=True)

    def ask(unit, answered):
        bench.submit(read(), unit)
        bench.run(0)
        if answered:
            bench.answer(registers(0))
        bench.run(5)
        return len(bench.opened)

    assert [ask(9, False), ask(1, True), ask(9, False), ask(9, True)] == [1, 1, 1, 2]


ANY = {"url": "rtu+tcp://0.0.0.0:4001", "accept": True}


@pytest.mark.parametrize(
    ("devices", "fix"),
    [
        ([ANY], "say who may"),
        ([{"url": ANY["url"]}], "cannot be dialled"),
        ([{"url": "rtu+tcp://192.0.2.7", "greeting": "a"}], "add accept = true"),
        ([ANY | {"url": "udp://0.0.0.0:502", "greeting": "a"}], "one TCP port"),
        ([ANY | {"greeting": "hex:f"}], "not whole bytes"),
        ([ANY | {"greeting": "a" * (limits.MAX_GREETING + 1)}], "1 to 255 bytes"),
        ([ANY | {"greeting": "a"}, ANY | {"greeting": "hex:61"}], "one caller could be d0 or d1"),
        ([ANY | {"greeting": "a"}, ANY | {"accept_from": ["192.0.2.1"]}], "one caller could be"),
        (
            [{"url": "tls://plc:502", "tls": dict.fromkeys(("cert", "key", "ca"), "f")}],
            "usually 802",
        ),
        ([{"url": "tcp://plc", "share_reads": 1, "shared": False}], "remove shared = false"),
    ],
)
def test_devices_that_cannot_work_stop_start_up_with_the_fix(devices, fix):
    tables = [{"name": f"d{number}", **each} for number, each in enumerate(devices)]
    with fails_with("bad_config", fix):
        config.build(ServerSettings, {"keys": "k", "device": tables}, None)
