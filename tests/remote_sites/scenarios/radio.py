"""9,600 bit/s half duplex, with a round trip of 3 s and 2% loss."""

import itertools
import statistics
import time

import pytest

from keyserver.fleet import enrollment, policy
from modware.protocol.frames import Kind
from modware.protocol.rules import Rule
from tests.bench.fleet import many_keys
from tests.remote_sites.load import Load
from tests.remote_sites.plant import eventually, remote_plant
from tests.remote_sites.revocation import revoke_the_client
from tests.soak.ledger import OK
from tests.support.emulator import RADIO
from tests.support.master import read, registers, write
from tests.support.plant import run

TIMES = ("--heartbeat", "60", "--patience", "30")
TIMEOUT = 30
LIMIT = 600
"""For any one step. It only stops a hang."""


@pytest.fixture
def radio(tmp_path):
    with remote_plant(tmp_path, RADIO) as plant:
        yield plant


class Stopwatch:
    def __init__(self):
        self._began = time.monotonic()

    def lap(self, what):
        began, self._began = self._began, time.monotonic()
        print(f"{what}: {self._began - began:.1f} s")


def start(plant):
    plant.enroll_site(*plant.address(), *TIMES)
    plant.start({"timeout": TIMEOUT})
    return plant.served(seconds=LIMIT)


def describe(waits):
    return f"{len(waits)}, median {statistics.median(waits):.1f} s, longest {max(waits):.1f} s"


def assert_undisturbed(plant, load):
    print(f"acknowledged writes: {describe(load.waits)}; outcomes {dict(load.outcomes())}")
    assert load.violations(TIMEOUT) == {}
    assert set(load.outcomes()) == {OK}
    assert plant.server.sessions_opened() == 1


def test_a_site_joins_is_verified_and_is_polled(radio):
    radio.keyserver = radio.start_keyserver()
    token = radio.cli("enroll", "plc1", "--role", "server", *radio.address(), *TIMES).stdout
    watch = Stopwatch()
    with radio.wan.site.inside():
        run("modware", "join", token.strip(), "--keys", radio.path / "plc1")
    watch.lap("join")
    radio.enroll_clients("hmi")
    server = radio.start_server()
    eventually(lambda: server.lines("roster applied"), LIMIT, "the first roster")
    watch.lap("from the server's start to its roster")
    client = radio.start_client({"timeout": TIMEOUT})
    eventually(lambda: client.lines("VerifyHost passed"), LIMIT, "VerifyHost")
    watch.lap("VerifyHost")
    master = radio.served(seconds=LIMIT)
    watch.lap("session and first reply")
    for name, each in (("Modware", master), ("plain Modbus", radio.plain_modbus()[0])):
        waits = []
        for _ in range(15):
            began = time.monotonic()
            assert each.ask(read(0, 10)) == registers(*[0] * 10)
            waits.append(time.monotonic() - began)
        print(f"polls with {name}: {describe(waits)}")
    assert server.sessions_opened() == 1
    assert radio.link.lost


def test_check_passes_and_measures_the_round_trip(radio):
    start(radio)
    watch = Stopwatch()
    for name in ("hmi", "plc1"):
        report = radio.check(name)
        watch.lap(f"check of {name}")
        assert report["ok"], report
        assert [hop for hop in report["hops"] if " s" in hop["detail"].partition("round trip")[2]]


def test_rekeys_of_both_links_under_load_end_no_session(radio):
    radio.key_age = 30
    start(radio)
    opened = radio.packets.connections()

    def rekeys_begun_by_the_site():
        packets = radio.packets.select(radio.ports["keyserver"], outward=False)
        return sum(each.payload[3:4] == bytes([Kind.REKEY_HELLO]) for each in packets)

    # So many writes fill the channel: each with its reply takes about a quarter of a second.
    with Load(radio, [4, 4, 8], pause=0) as load:
        load.wait_for_more(LIMIT)
        watch = Stopwatch()
        radio.client.rekey_often()
        radio.server.rekey_often()
        eventually(lambda: radio.server.count("rekey"), LIMIT, "a rekey")
        watch.lap("a rekey under load, beside one with the KeyServer")
        eventually(lambda: radio.server.count("rekey") > 1, LIMIT, "a second rekey")
        eventually(lambda: rekeys_begun_by_the_site() > 1, LIMIT, "a rekey with the KeyServer")
        load.wait_for_more(LIMIT)
    assert_undisturbed(radio, load)
    assert radio.packets.connections() == opened


@pytest.mark.parametrize("name", ["plc1", "hmi"])
def test_a_proxys_key_is_rotated_without_a_failed_write(radio, name):
    start(radio)
    old = radio.listed(name)["key"]
    with Load(radio, [1]) as load:
        watch = Stopwatch()
        radio.cli("rotate", name, "--wait", "0")

        def finished():
            fleet = radio.data_dir.fleet()
            return not fleet.proxies[name].rotate and len(fleet.live_keys(name)) == 1

        eventually(finished, LIMIT, "the rotation finishing")
        watch.lap(f"rotation of {name}")
        load.wait_for_more(LIMIT)
    shown = radio.listed(name)
    assert shown["state"] == "active" and shown["key"] != old
    assert_undisturbed(radio, load)


def test_the_site_follows_the_keyservers_rotation(radio):
    start(radio)
    identity = radio.path / "plc1" / "identity.json"
    old = identity.read_text()
    with Load(radio, [1]) as load:
        watch = Stopwatch()
        radio.cli("rotate", "keyserver")
        eventually(lambda: identity.read_text() != old, LIMIT, "the site pinning the new key")
        eventually(lambda: radio.server.status()["keyserver"]["up"], LIMIT, "its new session")
        watch.lap("following the KeyServer's rotation")
        load.wait_for_more(LIMIT)
    assert_undisturbed(radio, load)


def allow_more_clients(plant, count):
    keys = list(itertools.islice(many_keys(), count))
    with plant.change() as change:
        for number, key in enumerate(keys):
            name = f"client{number}"
            enrollment.register(change, name, "client", enrollment.Description(), False)
            enrollment.install_key(change, name, key.public)
            policy.allow(change, name, "plc1", Rule("read"))


def wait_for_roster(plant, clients):
    def applied():
        return clients in [line["peers"] for line in plant.server.lines("roster applied")]

    eventually(applied, LIMIT, f"a roster of {clients} clients")


def test_a_first_roster_of_200_clients_arrives_and_a_revocation_does_not_repeat_it(radio):
    radio.enroll_site(*radio.address(), *TIMES)
    allow_more_clients(radio, 199)
    radio.start_keyserver()
    radio.server, watch = radio.start_server(), Stopwatch()
    wait_for_roster(radio, 200)
    watch.lap("from the server's start to a roster of 200")
    whole = radio.packets.payload_bytes(radio.ports["keyserver"], outward=True)
    radio.start_client({"timeout": TIMEOUT})
    master = radio.served(seconds=LIMIT)
    assert master.ask(write(0, 1)) == write(0, 1)
    change = revoke_the_client(radio, master, LIMIT)
    print(f"{whole:,} bytes for the roster, {change:,} for the revocation")
    assert change < whole / 20
    assert radio.packets.connections(radio.ports["keyserver"]) == 1


def test_polling_goes_on_while_199_more_clients_arrive(radio):
    start(radio)
    opened = radio.packets.connections()
    with Load(radio, [1]) as load:
        allow_more_clients(radio, 199)
        watch = Stopwatch()
        wait_for_roster(radio, 200)
        watch.lap("199 more clients, beside polling")
        load.wait_for_more(LIMIT)
    assert_undisturbed(radio, load)
    assert radio.packets.connections() == opened
