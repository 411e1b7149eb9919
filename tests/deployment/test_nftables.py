"""The shipped rules, on a box between a master and a PLC. Each is a network namespace."""

import contextlib
import os
import socket

import pytest

from tests.support.device import ScriptedDevice
from tests.support.local import LocalPlant
from tests.support.master import Master, failure, read, registers, write
from tests.support.netns import Namespace
from tests.support.tools import need

PLC, PLC6, OTHER = "198.51.100.50", "2001:db8:1::50", "198.51.100.51"
BOX, BOX6 = "203.0.113.1", "2001:db8:2::1"
MASTERS = ["203.0.113.5", "2001:db8:2::5", "198.51.100.5"]
NOBODY = 65534


class Network:
    def __init__(self, deploy, cleanup):
        self._nft, self._rules, self._cleanup = need("nft"), deploy / "nftables", cleanup
        self.office, self.box, self.field = (self._closing(Namespace()) for _ in range(3))
        self.box.cable("office", self.office)
        self.box.cable("field", self.field)
        self.field.address("eth0", f"{PLC}/24", f"{OTHER}/24", f"{PLC6}/64")

    def _closing(self, thing):
        return self._cleanup.enter_context(contextlib.closing(thing))

    def route(self):
        self.office.address("eth0", "203.0.113.5/24", "2001:db8:2::5/64")
        self.box.address("office", f"{BOX}/24", f"{BOX6}/64")
        self.box.address("field", "198.51.100.1/24", "2001:db8:1::1/64")
        self.box.forward()
        self.office.ip(f"route add default via {BOX}", f"route add default via {BOX6}")
        self.field.ip("route add default via 198.51.100.1", "route add default via 2001:db8:1::1")

    def bridge(self, filtered):
        self.box.bridge("office", "field")
        self.office.address("eth0", "198.51.100.5/24")
        self.box.address("br0", "198.51.100.1/24")
        try:
            self.box.sysctl("bridge/bridge-nf-call-iptables", int(filtered))
        except FileNotFoundError:
            if filtered:
                pytest.skip("the kernel module br_netfilter is not loaded")

    def load(self, text):
        text = text.replace("/etc/modware/nftables", str(self._rules))
        self.box.run(self._nft, "-f", "-", input=text.replace('"modware-server"', str(NOBODY)))

    def load_table(self, table, definitions):
        self.load(f'{definitions}include "/etc/modware/nftables/{table}.nft"\n')

    def device(self, host, where=None, port=502):
        with (where or self.field).inside():
            return self._cleanup.enter_context(ScriptedDevice(port, host))

    def master(self, host, where=None, port=502, **options):
        with (where or self.office).inside():
            return self._closing(Master(port, host, **options))

    def reaches(self, host, where=None, user=0, port=502):
        with (where or self.office).inside():
            os.seteuid(user)
            try:
                sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
            finally:
                os.seteuid(0)
        with sock, contextlib.suppress(ConnectionRefusedError):
            sock.settimeout(20)
            sock.connect((host, port))
            return True
        return False

    def divert(self, path, filters, destinations, listen=None):
        """Runs Modware on the box, with a read-only device of its own for each destination."""
        routes, devices = [], []
        with self.box.inside():
            plant = self._cleanup.enter_context(LocalPlant(path))
            for number, destination in enumerate(destinations, 1):
                device = self._cleanup.enter_context(ScriptedDevice())
                device.memory[0] = number
                devices.append({"name": f"d{number}", "url": device.url})
                anywhere = listen or ("[::]" if "[" in destination else "0.0.0.0")
                route = {"destination": destination, "device": f"d{number}"}
                routes.append(route | {"listen": f"{anywhere}:5021", "allow_from": MASTERS})
            plant.enroll_pair("read")
            plant.start_keyserver()
            plant.start_server(devices)
            plant.client = plant.start_client(routes)
        self.load_table("inline", filters.inline(routes))
        return plant


@pytest.fixture
def net(deploy):
    with contextlib.ExitStack() as cleanup:
        yield Network(deploy, cleanup)


@pytest.mark.parametrize("listen", [None, "[::]"], ids=["one for each family", "one for both"])
def test_in_line_the_original_destination_picks_the_route(net, tmp_path, filters, listen):
    net.route()
    plain = net.device(PLC)
    net.divert(tmp_path, filters, [f"{PLC}:502", "198.51.100.52:502", f"[{PLC6}]:502"], listen)
    for number, host in enumerate((PLC, "198.51.100.52", PLC6), 1):
        master = net.master(host).wait_until_served()
        assert master.ask(read()) == registers(number)
        assert master.ask(write(0, 9)) == failure(write(0, 9), 1)
    assert not plain.connections


def test_in_line_streams_share_a_listen_beside_a_route(net, tmp_path, filters):
    net.route()
    plain = net.device(PLC, port=102)
    with net.box.inside(), LocalPlant(tmp_path) as plant, contextlib.ExitStack() as stack:
        route, first, second = (stack.enter_context(ScriptedDevice()) for _ in range(3))
        first.memory[0], second.memory[0] = 1, 2
        plant.enroll_pair("read")
        plant.allow(access=None, streams=["a", "b"])
        plant.start_keyserver()
        ends = [{"name": "a", "url": first.url}, {"name": "b", "url": second.url}]
        plant.start_server(route.url, stream=ends)
        shared = {"listen": "[::]:5023", "server": "plc1", "allow_from": MASTERS}
        streams = [
            shared | {"name": "a", "destination": f"{PLC}:102"},
            shared | {"name": "b", "destination": f"[{PLC6}]:20000"},
        ]
        routes = [{"listen": "0.0.0.0:5021", "destination": f"{PLC}:502", "allow_from": MASTERS}]
        plant.wait_for_session(plant.start_client(routes, stream=streams))
        net.load_table("inline", filters.inline(routes + streams))
        assert net.master(PLC, port=102).ask(read()) == registers(1)
        assert net.master(PLC6, port=20000).ask(read()) == registers(2)
        # The route inspects what it carries, and a stream does not.
        assert net.master(PLC).wait_until_served().ask(write(0, 9)) == failure(write(0, 9), 1)
        assert net.master(PLC, port=102).ask(write(0, 9)) == write(0, 9)
    assert not plain.connections


def test_in_line_other_destinations_and_strangers_are_not_served(net, tmp_path, filters):
    net.route()
    net.device(OTHER)
    plant = net.divert(tmp_path, filters, [f"{PLC}:502"])
    assert net.master(OTHER).ask(write(0, 9)) == write(0, 9)
    with net.office.inside(), Master(5021, BOX) as direct:
        assert direct.is_closed()
    assert plant.count(plant.client, "no_route") == 1
    net.office.address("eth0", "203.0.113.6/24")
    net.office.ip(f"route add {PLC} via {BOX} src 203.0.113.6")
    assert net.master(PLC).is_closed()
    assert plant.count(plant.client, "master_not_allowed") == 1


def test_in_line_nothing_goes_round_a_client_that_is_down(net, deploy):
    net.route()
    plain = net.device(PLC)
    # As on any box with a firewall, so that the kernel knows the connection from its start.
    net.load(
        "table ip t { chain c { type filter hook forward priority 0; ct state new counter; }; }\n"
    )
    earlier = net.master(PLC)
    assert earlier.ask(read()) == registers(0)
    net.load((deploy / "examples/inline.nft").read_text())
    with pytest.raises(ConnectionResetError):
        earlier.ask(write(0, 9))
    assert not net.reaches(PLC)
    assert not plain.writes


def test_in_line_works_on_a_bridge(net, tmp_path, filters):
    net.bridge(filtered=True)
    net.divert(tmp_path, filters, [f"{PLC}:502"])
    assert net.master(PLC).wait_until_served().ask(read()) == registers(1)


@pytest.mark.parametrize(
    ("host", "url"), [(PLC, f"tcp://{PLC}"), (PLC6, f"rtu+tcp://[{PLC6}]:502")]
)
def test_the_firewall_lets_only_the_servers_user_reach_a_device(net, filters, host, url):
    net.route()
    net.device(host)
    net.device(OTHER)
    net.load_table("firewall", filters.firewall([{"url": url}], [BOX]))
    assert net.reaches(host, net.box, NOBODY)
    assert not net.reaches(host, net.box)
    assert not net.reaches(host)
    assert net.reaches(OTHER)
    assert net.reaches(OTHER, net.box)


@pytest.mark.parametrize("named", ["localhost", BOX])
def test_the_firewall_guards_a_device_on_the_box_at_every_address(net, filters, named):
    net.route()
    net.device("0.0.0.0", net.box)
    assert net.reaches(BOX)
    net.load_table("firewall", filters.firewall([{"url": f"tcp://{named}:502"}], [BOX]))
    for address in (BOX, "198.51.100.1"):
        assert not net.reaches(address)
        assert not net.reaches(address, net.box)
    assert not net.reaches("127.0.0.1", net.box)
    assert net.reaches("127.0.0.1", net.box, NOBODY)


def test_the_firewall_lets_only_the_servers_user_reach_the_far_end_of_a_stream(net, filters):
    net.route()
    net.device(PLC, port=102)
    net.device("0.0.0.0", net.box, port=20000)
    ends = ((PLC, 102), (BOX, 20000))
    assert all(net.reaches(host, port=port) for host, port in ends)
    streams = [{"name": f"s{port}", "url": f"tcp://{host}:{port}"} for host, port in ends]
    net.load_table("firewall", filters.firewall(streams, [BOX]))
    for host, port in ends:
        assert net.reaches(host, net.box, NOBODY, port)
        assert not net.reaches(host, net.box, port=port)
        assert not net.reaches(host, port=port)


def test_the_firewall_guards_a_udp_device_on_the_box(net, filters):
    net.route()
    with net.box.inside():
        device = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with device, net.office.inside(), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as master:
        device.bind(("0.0.0.0", 502))
        master.settimeout(10)
        master.connect((BOX, 502))
        master.send(b"before")
        assert device.recv(99) == b"before"
        net.load_table("firewall", filters.firewall([{"url": "udp://localhost"}], [BOX]))
        master.send(b"after")
        with pytest.raises(ConnectionRefusedError):
            master.recv(99)


def test_the_firewall_works_on_a_bridge(net, deploy):
    net.bridge(filtered=False)
    net.device(PLC)
    net.device(OTHER)
    assert net.reaches(PLC)
    net.load((deploy / "examples/firewall.nft").read_text())
    with pytest.raises(TimeoutError):
        net.master(PLC, timeout=0.5)
    assert net.reaches(OTHER)
    assert net.reaches(PLC, net.box, NOBODY)


def test_loading_again_replaces_our_rules_and_leaves_the_hosts_own(net, filters):
    net.route()
    net.device(PLC)
    net.device(OTHER)
    net.load("table inet own { }\n")
    for host in (PLC, OTHER):
        net.load_table("firewall", filters.firewall([{"url": f"tcp://{host}"}], []))
    assert (net.reaches(PLC), net.reaches(OTHER)) == (True, False)
    assert "table inet own" in net.box.run(need("nft"), "list", "tables")
