"""Rotation on real processes, any of which may be killed at any step."""

import subprocess

import pytest

from keyserver.fleet import authority
from modware.protocol.frames import Kind
from tests.support.admin import (
    Admin,
    ask_to_rotate,
    key_files,
    live_keys,
    make_older,
    newest_key,
    patiently,
    pinned,
    wait_until_rotated,
)
from tests.support.gate import BACK, OUT, Gate, gate_before_keyserver
from tests.support.plant import command, run
from tests.support.tools import HOST
from tests.support.traffic import Writer

pytestmark = pytest.mark.timeout(400)

ROUTE = {"timeout": 30}
VICTIMS = {"keyserver": set(), "server": {0x0A, 0x0B}, "client": {"lost", 0x0A}}
"""With what the death of each may do to a write."""


def start(plant, device, **client):
    plant.start_all({"url": device.url, **ROUTE}, ROUTE, client=client)
    Admin(plant).wait_until_confirmed("hmi", "plc1")


def test_all_keys_rotate_at_once_under_signed_writes(plant, device):
    plant.enroll_pair(escrow=True)
    start(plant, device, sign_writes=True)
    with Writer(plant.ports["hmi"]) as writer:
        for _ in range(2):
            writer.wait_for_more()
            old = ask_to_rotate(plant, "hmi", "plc1")
            old["keyserver"] = live_keys(plant, "keyserver")[0]
            plant.cli("rotate", "keyserver")
            wait_until_rotated(plant, old)
        writer.wait_for_more()
    assert writer.failures == {}
    writer.check_against(device)
    assert len(plant.client.lines("session opened")) == 1
    plant.server.stop()
    (plant.path / "trust").write_text(plant.cli("export-keys").stdout)
    run("modware", "audit", "verify", plant.path / "plc1", "--trust", plant.path / "trust")


def test_serve_rotates_keys_that_reach_max_key_age(plant, device):
    plant.enroll_pair()
    plant.start_server({"url": device.url, **ROUTE})
    client = plant.start_client(ROUTE)
    old = {name: live_keys(plant, name)[0] for name in ("hmi", "plc1", "keyserver")}
    plant.start_keyserver("--max-key-age", "1h")
    plant.wait_for_session(client)
    with Writer(plant.ports["hmi"]) as writer:
        writer.wait_for_more()
        make_older(plant, 0.05)
        wait_until_rotated(plant, old)
        writer.wait_for_more()
    assert writer.failures == {}


@pytest.mark.parametrize("victim", VICTIMS)
@pytest.mark.parametrize("name", ["hmi", "plc1"])
def test_a_proxys_rotation_survives_a_kill_at_every_step(plant, device, name, victim):
    gate = gate_before_keyserver(plant)
    start(plant, device)
    (old,) = live_keys(plant, name)

    def keys():
        return live_keys(plant, name)

    steps = [  # what is held, and then how many keys the box and the database have
        ("the order to rotate", BACK, lambda _: True, 1, 1),
        ("the offer of the new key", OUT, lambda frame: len(frame) > 800, 2, 1),
        ("the roster with both keys", BACK, lambda _: len(keys()) == 2, 2, 2),
        ("its confirmation", OUT, lambda _: len(keys()) == 2, 2, 2),
        ("the roster without the old key", BACK, lambda _: old not in keys(), 2, 1),
    ]
    with Writer(plant.ports["hmi"]) as writer:
        for step in steps:
            what, direction, when, *expected = step
            gate.hold(name, direction, Kind.CONTROL, when)
            if step is steps[0]:
                ask_to_rotate(plant, name)
            gate.wait()
            assert [len(key_files(plant.path / name)), len(keys())] == expected, what
            getattr(plant, victim).restart()
            writer.wait_for_more()
        gate.open()
        wait_until_rotated(plant, {name: old})
        writer.wait_for_more()
    writer.check_against(device)
    assert set(writer.failures.values()) <= VICTIMS[victim]
    assert keys() == [newest_key(plant.path / name).public.fingerprint]
    assert key_files(plant.path / name) == ["private-2.pem"]


@pytest.mark.parametrize("victim", ["server", "client"])
def test_a_kill_while_the_session_changes_keys_locks_nobody_out(plant, device, victim):
    gate = plant.cleanup.enter_context(Gate(plant.ports["plc1"]))
    plant.enroll_pair(port=gate.port)
    start(plant, device)
    gate.hold("hmi", BACK, Kind.REKEY_ATTEST)
    old = ask_to_rotate(plant, "hmi", "plc1")
    gate.wait()
    getattr(plant, victim).kill()
    gate.drop_connections()
    gate.open()
    getattr(plant, victim).start().ready()
    wait_until_rotated(plant, old)
    plant.master().wait_until_served()


def test_the_keyservers_rotation_survives_a_kill_of_each_party(plant, device):
    gate = gate_before_keyserver(plant)
    start(plant, device)
    old = live_keys(plant, "keyserver")
    with Writer(plant.ports["hmi"]) as writer:
        # The new key is on disk, and the database has not heard of it.
        plant.keyserver.kill()
        with plant.change():
            words = command("keyserver", "rotate", "keyserver", "--dir", plant.directory)
            with subprocess.Popen(words) as rotating:
                patiently(lambda: len(key_files(plant.directory)) == 2, "the new key")
                rotating.kill()
        plant.keyserver.start().ready()
        Admin(plant).wait_until_confirmed("hmi", "plc1")
        assert live_keys(plant, "keyserver") == old
        # The database names the new key, and the old one is still on disk.
        plant.keyserver.kill()
        authority.rotate(plant.data_dir, plant.data_dir.fleet(), "test")
        assert len(key_files(plant.directory)) == 2
        # The proxies are being told of it.
        gate.hold(None, BACK, Kind.REFUSAL)
        plant.keyserver.start().ready()
        gate.wait()
        plant.keyserver.restart()
        writer.wait_for_more()
    assert writer.failures == {}
    # They have followed the succession, and not yet pinned its end.
    gate.hold(None, BACK, Kind.ATTEST)
    gate.wait()
    for proxy in (plant.server, plant.client):
        proxy.kill()
        assert [pinned(proxy.keys)] == old
    gate.open()
    for proxy in (plant.server, plant.client):
        proxy.start().ready()
        patiently(lambda p=proxy: [pinned(p.keys)] == live_keys(plant, "keyserver"), "a new pin")
    assert key_files(plant.directory) == ["private-2.pem"]
    plant.master().wait_until_served()


def test_two_processes_that_share_a_keys_directory_rotate_together(plant, device):
    start(plant, device)
    flags = ("--server", "plc1", "--timeout", "30", "--listen", f"{HOST}:{plant.ports['twin']}")
    keys = plant.path / "hmi"
    twin = plant.spawn("twin", ("modware", "client", "--keys", keys, *flags), keys)
    plant.wait_for_session(twin)
    with Writer(plant.ports["hmi"]) as first, Writer(plant.ports["twin"], 1) as second:
        for _ in range(2):
            wait_until_rotated(plant, ask_to_rotate(plant, "hmi", "plc1"))
            first.wait_for_more()
            second.wait_for_more()
    assert first.failures == second.failures == {}
    assert key_files(keys) == ["private-3.pem"]
