"""Several devices behind one port."""

import pytest

from modware.cli import config
from modware.client.settings import ClientSettings
from tests.support.device import ScriptedDevice
from tests.support.errors import fails_with
from tests.support.master import adu, failure, read, registers, write
from tests.support.plant import run


def reload(local, routes):
    path = local.client_config(routes)
    local.run(local.client.reload(config.build(ClientSettings, config.read(path), path)))


@pytest.fixture
def other():
    with ScriptedDevice() as scripted:
        yield scripted


@pytest.fixture
def devices(device, other):
    return [{"name": "a", "url": device.url}, {"name": "b", "url": other.url}]


A, B = {"device": "a", "units": "1-5, 9"}, {"device": "b", "units": 7, "unit_map": {7: 1}}


def test_each_unit_reaches_its_device_and_replies_keep_their_order(local, devices, device, other):
    master = local.start_all(devices, [A, B])
    asked = [(master.send(write(0, unit), unit), unit) for unit in (9, 7, 6, 1)]
    for transaction, unit in asked:
        reply = failure(write(0, 0), 0x0A) if unit == 6 else write(0, unit)
        assert master.receive() == adu(transaction, unit, reply)
    assert [(h.unit, h.pdu) for h in other.heard] == [(1, write(0, 7))]
    assert [heard.unit for heard in device.heard] == [9, 1]
    names = [route["name"].partition(" ")[2] for route in local.status(local.client)["devices"]]
    assert names == ["units 1-5,9", "units 7"]


def test_a_unit_whose_route_bars_this_master_does_not_fall_to_another(
    local, devices, device, other
):
    master = local.start_all(devices, [{"device": "a"}, B | {"allow_from": ["192.0.2.1"]}])
    assert master.ask(write(0, 1), 7) == failure(write(0, 1), 0x0A)
    assert master.ask(read(), 200) == registers(0)
    assert not device.writes and not other.heard


def test_a_reload_disconnects_only_masters_that_used_a_route_that_is_gone(local, devices):
    first, second = local.start_all(devices, [A, B]), local.master()
    assert first.ask(read(), 1) == second.ask(read(), 7) == registers(0)
    reload(local, [A | {"units": "1-6"}])
    assert second.is_closed() and first.ask(read(), 6) == registers(0)


def test_check_reads_from_a_unit_that_each_route_takes(local, devices, device, other):
    local.start_all(devices, [A | {"units": "0,4-5"}, B | {"unit_map": {7: 3}}])
    run("modware", "check", "--config", local.path / "hmi.toml")
    assert [each.heard[-1].unit for each in (device, other)] == [4, 3]


TLS = {"cert": "c", "key": "k", "ca": "a"}


@pytest.mark.parametrize(
    ("routes", "fix"),
    [
        ([{}, {}], "its own port, units or destination"),
        ([{"units": "1-5"}, {"units": "5-9"}], "take unit 5"),
        ([{"units": "5-1"}], 'write them as "1-5,9"'),
        ([{"units": 256}], "from 0 to 255"),
        ([{"units": 1}, {"units": 2, "listen": "rtu+tcp://127.0.0.1:5020"}], "differ in listen"),
        ([{"listen": "udp://0.0.0.0:502"}], "say who may"),
        ([{"listen": "ftp://127.0.0.1"}], "rtu\\+udp://"),
        ([{"listen": "tls://0.0.0.0"}], "needs certificates"),
        ([{"tls": TLS}], "would be plain Modbus"),
        ([{"roles": {"Operator": "write"}}], "roles has no meaning for tcp://"),
        (
            [{"listen": "tls://0.0.0.0", "tls": TLS, "roles": {"A": "rw"}}],
            "'rw' is wrong; use 'all' or",
        ),
        (
            [{"listen": "rtu:///dev/ttyS0", "allow_from": ["192.0.2.1"]}],
            "allow_from has no meaning",
        ),
        ([{"listen": "udp://127.0.0.1", "on_failure": "close"}], "has no meaning for udp://"),
    ],
)
def test_routes_that_cannot_work_stop_start_up_with_the_fix(routes, fix):
    with fails_with("bad_config", fix):
        fields = {"keys": "k", "route": [{"server": "plc1", **route} for route in routes]}
        config.build(ClientSettings, fields, None)


def test_a_reload_changes_the_framing_of_a_port_or_else_nothing(local, device):
    local.start_all(device.url)
    place = f"127.0.0.1:{local.ports['hmi']}"
    taken = {"listen": f"127.0.0.1:{device.port}"}
    with fails_with("cannot_listen"):
        reload(local, [{"listen": f"rtu+tcp://{place}"}, taken])
    assert local.master().ask(read()) == registers(0)
    reload(local, [{"listen": f"rtu+tcp://{place}"}, {"listen": f"udp://{place}"}])
    reload(local, [{"listen": f"rtu+tcp://{place}"}, {"listen": f"rtu+udp://{place}"}])
    assert local.status(local.client)["listen"] == [f"rtu+tcp://{place}", f"rtu+udp://{place}"]
