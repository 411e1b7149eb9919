"""Joining and revoking, with real commands."""

import subprocess

import pytest

from modware.identity.keyring import KeyRing
from modware.protocol.frames import Kind
from modware.runtime import files
from tests.support.admin import Admin, key_files, live_keys, newest_key
from tests.support.gate import BACK, OUT, gate_before_keyserver
from tests.support.master import failure, write
from tests.support.plant import command, run
from tests.support.tools import key, until

# The token is spent between the last two.
STEPS = [(BACK, Kind.CHALLENGE), (BACK, Kind.ATTEST), (OUT, Kind.CONTROL), (BACK, Kind.CONTROL)]


def start_join(plant, token, name):
    words = command("modware", "join", token, "--keys", plant.path / name)
    popen = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    plant.cleanup.enter_context(popen)
    plant.cleanup.callback(popen.kill)
    return popen


@pytest.mark.parametrize("victim", ["join", "keyserver"])
def test_a_join_is_finished_by_repeating_it_after_a_kill_at_any_step(plant, victim):
    gate = gate_before_keyserver(plant)
    keyserver, token = plant.start_keyserver(), Admin(plant).token("hmi")
    for step in STEPS:
        gate.hold("hmi", *step)
        joining = start_join(plant, token, "hmi")
        gate.wait()
        (joining if victim == "join" else keyserver).kill()
        gate.drop_connections()
        said = joining.communicate(timeout=60)[0]
        if victim == "keyserver":
            assert said.endswith("then repeat this command\n") and said.count("\n") == 1
            keyserver.start().ready()
        assert len(live_keys(plant, "hmi")) == (step == STEPS[-1])
        assert not (plant.path / "hmi" / "identity.json").exists()
    gate.open()
    done = run("modware", "join", "-", "--keys", plant.path / "hmi", input=f"{token}\n")
    assert "Joined as client hmi" in done.stdout
    assert key_files(plant.path / "hmi") == ["private-1.pem"]
    assert live_keys(plant, "hmi") == [newest_key(plant.path / "hmi").public.fingerprint]


def test_of_two_boxes_that_race_for_a_token_one_is_enrolled(plant):
    gate = gate_before_keyserver(plant)
    plant.start_keyserver()
    token = plant.cli("enroll", "hmi", "--role", "client").stdout
    for name in ("a", "b"):  # so that neither is held up by making its key
        files.make_directory(plant.path / name)
        KeyRing(plant.path / name).add(key(name).pem())
    gate.hold("hmi", OUT, Kind.CONTROL)
    boxes = {name: start_join(plant, token, name) for name in ("a", "b")}
    until(lambda: len(gate.frames(Kind.CONTROL)) == 2, 60)
    gate.open()
    winner, loser = sorted(boxes, key=lambda name: boxes[name].wait(60))
    assert "another key has used this token" in boxes[loser].stdout.read()
    assert live_keys(plant, "hmi") == [key(winner).public.fingerprint]


def test_a_revocation_outlasts_kill_9_and_reaches_a_proxy_that_was_off(plant, device):
    plant.start_all(device.url)
    Admin(plant).wait_until_confirmed("hmi", "plc1")
    plant.client.kill()
    until(lambda: not Admin(plant).show("hmi")["online"])
    assert plant.cli("revoke", "hmi", "--wait", "60").stdout == (
        "Revoked hmi.\nConfirmed by plc1.\n"
        "Not yet confirmed by hmi (offline). Each gets the change when it connects.\n"
    )
    plant.keyserver.kill()
    plant.server.restart()
    plant.client.start().ready().logged("is not on the roster")
    master = plant.master()
    assert master.ask(write(0, 1)) == failure(write(0, 1), 0x0A)
    plant.keyserver.start()
    plant.client.logged("this key is revoked")
    assert device.writes == []


def test_a_revoked_server_loses_its_live_session(plant, device):
    master = plant.start_all(device.url)
    Admin(plant).wait_until_confirmed("hmi", "plc1")
    assert master.ask(write(0, 1)) == write(0, 1)
    assert "Confirmed by hmi, plc1." in plant.cli("revoke", "plc1", "--wait", "60").stdout
    assert master.ask(write(0, 2)) == failure(write(0, 2), 0x0A)
    assert device.writes == [write(0, 1)]
