"""Second addresses of a server, a device and the KeyServer, and listening on both IP versions."""

import contextlib
import socket

import pytest

from modware.cli import config
from modware.client.settings import ClientSettings
from modware.errors import SetupError
from modware.protocol import limits
from modware.protocol.frames import Kind
from modware.server.settings import ServerSettings
from tests.support.admin import Admin
from tests.support.device import ScriptedDevice, hang_up
from tests.support.master import Master, failure, read, registers, write
from tests.support.middlebox import Middlebox
from tests.support.serial import Converter, memory
from tests.support.tools import HOST, until

PATIENT = {"timeout": 30}


def at(port):
    return f"{HOST}:{port}"


def test_a_request_lost_at_a_servers_first_address_is_not_sent_to_the_second(local, device):
    with Middlebox(local.ports["plc1"]) as first, Middlebox(local.ports["plc1"]) as second:
        local.enroll_pair()
        Admin(local)("set", "plc1", "--address", at(first.port), "--address", at(second.port))
        local.start_keyserver()
        local.start_server(device.url)
        Admin(local).wait_until_confirmed("plc1")
        local.wait_for_session(local.start_client(PATIENT))
        master = local.master()
        assert master.ask(write(0, 1)) == write(0, 1) and not second.seen
        first.back = lambda frame: frame[3] != Kind.RESPONSE and frame
        master.send(write(0, 2))
        until(lambda: len(device.writes) == 2)
        first.stop()
        assert master.receive()[7:] == failure(write(0, 2), 0x0B)
        assert master.ask(write(0, 3)) == write(0, 3)
        first.start()
        assert len(second.frames(Kind.REQUEST)) == 1
    assert device.writes == [write(0, 1), write(0, 2), write(0, 3)]


def test_another_box_at_the_first_address_is_passed_over(local, device):
    local.enroll_pair()
    local.enroll("other", "server")
    listed = [at(local.ports[name]) for name in ("other", "plc1")]
    Admin(local)("set", "plc1", *(f"--address={address}" for address in listed))
    with ScriptedDevice() as wrong:
        local.start_server(wrong.url, "other")
        assert local.start_all(device.url).ask(write(0, 1)) == write(0, 1)
        assert (device.writes, wrong.heard) == ([write(0, 1)], [])


@pytest.mark.parametrize("ending", ["hangs up", "goes silent"])
def test_a_write_lost_at_a_devices_first_address_is_not_sent_to_the_second(local, device, ending):
    with ScriptedDevice() as second:
        master = local.start_all({"url": [device.url, second.url], "timeout": 0.2}, PATIENT)
        assert master.ask(write(0, 1)) == write(0, 1) and not second.connections
        device.script = lambda heard: ending == "hangs up" and hang_up(heard.socket)
        values = iter(range(2, 1000))

        def served():
            request = write(0, next(values))
            return master.ask(request) == request

        until(served)
        assert len(second.writes) == 1 and second.writes[0] not in device.writes
        assert write(0, 2) in device.writes


def test_a_silent_address_is_left_although_each_master_has_its_own_connection(local, device):
    with ScriptedDevice() as second:
        device.script = lambda _: None
        local.start_all({"url": [device.url, second.url], "timeout": 0.2, "shared": False})
        until(lambda: local.master().ask(read()) == registers(0))
        assert len(device.heard) == limits.TIMEOUTS_IN_A_ROW


def test_a_silent_converter_is_left_although_each_timeout_reconnects(local, device):
    with Converter([memory(1)]) as second:
        device.script, urls = lambda _: None, [f"rtu+{device.url}", second.url]
        settings = {"timeout": 1.1, "drain": 0, "settle": 0, "probe_interval": 0}
        local.start_all({"url": urls, **settings}, PATIENT).wait_until_served()
        assert len(device.connections) == limits.TIMEOUTS_IN_A_ROW


def test_a_device_is_found_at_its_second_address_and_both_are_named_when_it_is_gone(local, device):
    dead = f"tcp://{at(local.ports['nowhere'])}"
    master = local.start_all({"url": [dead, device.url]})
    assert master.ask(read()) == registers(0)
    device.stop()
    until(lambda: master.ask(read()) == failure(read(), 0x0A))
    [problem] = until(lambda: local.status(local.server)["problems"])
    device.start()
    assert all(str(port) in problem for port in (local.ports["nowhere"], device.port))


def test_a_keyserver_that_moved_unannounced_is_found_by_the_configured_address(local, device):
    admin = Admin(local)
    local.init(addresses=[at(local.ports["old"])])
    local.enroll("plc1", "server")
    local.start_keyserver()
    token, moved = admin.token("hmi"), at(local.ports["keyserver"])
    assert "cannot connect" in admin.join_fails(token, "hmi")
    admin.join(token, "hmi", "--keyserver", moved)
    local.allow()
    local.start_server(device.url, keyserver=[moved])
    local.wait_for_session(local.start_client(keyserver=[moved]))
    assert local.master().ask(read()) == registers(0)


def test_a_configured_address_does_not_unpin_the_keyservers_key(local, device, tmp_path):
    local.enroll_pair()
    with contextlib.ExitStack() as stack:
        (tmp_path / "elsewhere").mkdir()
        elsewhere = stack.enter_context(type(local)(tmp_path / "elsewhere"))
        elsewhere.init(passphrase=b"so that it makes a key of its own")
        elsewhere.enroll_pair()
        elsewhere.start_keyserver()
        server = local.start_server(device.url, keyserver=[at(elsewhere.ports["keyserver"])])
        until(lambda: local.count(server, "wrong_keyserver"))
    assert not (local.path / "plc1" / "roster.json").exists()


@pytest.fixture
def ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("needs IPv6 on the loopback interface")


def test_listening_on_all_of_ipv6_takes_ipv4_too(ipv6, local, device):
    port = local.ports["hmi"]
    route = {"listen": f"[::]:{port}", "allow_from": [HOST, "::1"]}
    local.start_all(device.url, route, server={"listen": f"[::]:{local.ports['plc1']}"})
    for host in (HOST, "::1"):
        with Master(port, host) as master:
            assert master.ask(read()) == registers(0)
    [peer] = local.status(local.server)["peers"]
    assert peer["address"].startswith(f"{HOST}:")


def test_a_reload_can_move_a_port_to_all_of_ipv6_and_back(ipv6, local, device):
    def reload(service, shape, path):
        local.run(service.reload(config.build(shape, config.read(path), path)))

    local.start_all(device.url)
    for host in ("[::]", HOST, "192.0.2.1"):
        route = {"listen": f"{host}:{local.ports['hmi']}", "allow_from": [HOST]}
        server = local.server_config(device.url, listen=f"{host}:{local.ports['plc1']}")
        for arguments in (
            (local.server, ServerSettings, server),
            (local.client, ClientSettings, local.client_config(route)),
        ):
            with pytest.raises(SetupError) if host == "192.0.2.1" else contextlib.nullcontext():
                reload(*arguments)
        socket.create_connection((HOST, local.ports["plc1"])).close()
        assert local.master().ask(read()) == registers(0)


def test_an_ipv4_master_on_such_a_port_must_be_in_allow_from(ipv6, local, device):
    route = {"listen": f"[::]:{local.ports['hmi']}", "allow_from": ["::/0"]}
    assert local.start_all(device.url, route).is_closed()
