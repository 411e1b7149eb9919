"""Real processes of a release and of today's code, side by side in every role."""

import itertools
import signal

import pytest

from modware.identity.keyring import KeyRing
from modware.protocol import limits
from modware.runtime import files
from tests.support.admin import key_files, patiently, pinned
from tests.support.master import failure, read, registers, write
from tests.support.tools import HOST, key, until
from tests.support.traffic import Writer

BOXES = ("keyserver", "plc1", "hmi")
MIXES = [old for count in (1, 2) for old in itertools.combinations(BOXES, count)]
"""The boxes that run the release. The upgrade passes through all old and all new."""
PATIENT = {"timeout": 30}


class MixedFleet:
    """Each box is set up and run by its own version alone. hmi signs, and may write 0-9."""

    def __init__(self, plant, device, shell, release, old):
        self.plant, self._shell = plant, shell
        self.versions = (release, False)
        version = {box: box in old and release for box in BOXES}
        for box in BOXES:  # keys that this process has made before, to save time
            files.make_directory(plant.path / box)
            KeyRing(plant.path / box).add(key(box).pem())
        init = f"keyserver init --address {HOST}:{plant.ports['keyserver']}"
        self.commands(version["keyserver"])(init)
        self.boxes = {"keyserver": plant.start_keyserver(release=version["keyserver"])}
        for box, role in (("plc1", "server"), ("hmi", "client")):
            token = self.admin(f"keyserver enroll {box} --role {role}")
            assert "Joined" in self.commands(version[box])(f"modware join {token} --keys {box}")
        self.admin("keyserver allow hmi plc1")
        self.admin("keyserver allow hmi plc1 --access write --range 0-9 --sign-writes")
        devices = {"url": device.url, **PATIENT}
        self.boxes["plc1"] = plant.start_server(devices, release=version["plc1"])
        patiently(lambda: self.show("plc1")["address"], "the server's address")
        self.boxes["hmi"] = plant.start_client(PATIENT, release=version["hmi"], sign_writes=True)
        plant.wait_for_session(self.boxes["hmi"])

    def commands(self, release):
        return self._shell(release).at(self.plant.path)

    @property
    def admin(self):
        return self.commands(self.boxes["keyserver"].release)

    def show(self, box):
        return self.admin.json("keyserver show", box)

    def wait_until_confirmed(self):
        patiently(
            lambda: all(p["online"] and p["confirmed"] for p in self.admin.json("keyserver list")),
            "confirmation by both proxies",
        )

    def rotate_all(self):
        old = {box: self.show(box)["key"] for box in BOXES}
        old_files = {box: key_files(self.plant.path / box) for box in BOXES}
        for box in reversed(BOXES):
            self.admin("keyserver rotate --wait 0", box)
        for box in BOXES:
            patiently(
                lambda box=box: not set(old_files[box]) & set(key_files(self.plant.path / box)),
                f"the end of the old key of {box}",
            )
            assert self.show(box)["key"] != old[box]
        new = bytes.fromhex(self.show("keyserver")["key"])
        for box in ("plc1", "hmi"):
            patiently(lambda box=box: pinned(self.plant.path / box) == new, f"{box} pinning")

    def require_green(self):
        """By the `status` and `check` of either version, whichever each box runs."""
        for run in map(self.commands, self.versions):
            for box in BOXES:
                assert f"pid {self.boxes[box].pid}," in run("modware status --keys", box)
            for box in ("plc1", "hmi"):
                hops = run.json("modware check --config", f"{box}.toml")["hops"]
                assert {"KeyServer", "service", "device"} <= {
                    hop["hop"] for hop in hops if hop["result"] == "ok"
                }

    def require_intact_audit_log(self, signed_writes):
        assert self.boxes["plc1"].stop() == 0
        (self.plant.path / "trust.json").write_text(self.admin("keyserver export-keys"))
        for run in map(self.commands, self.versions):
            report = run.json("modware audit verify plc1 --trust trust.json")
            assert report["signed_writes"] >= signed_writes and report["notes"] == []


@pytest.mark.parametrize("old", MIXES, ids=lambda old: "old-" + "-".join(old))
def test_a_mixed_fleet_joins_serves_refuses_rotates_and_revokes(release, old, shell, plant, device):
    fleet = MixedFleet(plant, device, shell, release, old)
    server, client, master = fleet.boxes["plc1"], fleet.boxes["hmi"], plant.master()
    assert master.ask(write(9, 7)) == write(9, 7)
    assert master.ask(read(9)) == registers(7)
    fleet.require_green()
    assert master.ask(write(10, 7)) == failure(write(10, 7), 1)

    def reload_client(sign_writes):
        plant.client_config(PATIENT, sign_writes=sign_writes)
        reloads = len(client.lines("reloaded"))
        client.signal(signal.SIGHUP)
        client.logged("reloaded", reloads + 1)

    reload_client(sign_writes=False)
    assert master.ask(write(9, 8)) == failure(write(9, 8), 1)
    fleet.admin("keyserver allow hmi plc1 --function 6 --range 20")
    fleet.wait_until_confirmed()
    assert master.ask(write(20, 8)) == write(20, 8)
    assert device.writes == [write(9, 7), write(20, 8)]
    reload_client(sign_writes=True)

    with Writer(plant.ports["hmi"]) as writer:
        writer.wait_for_more()
        fleet.rotate_all()
        writer.wait_for_more()
    assert writer.failures == {}
    writer.check_against(device)

    fleet.wait_until_confirmed()
    client.signal(signal.SIGSTOP)  # so that the server must do it alone, as for a stolen client
    fleet.admin("keyserver revoke hmi --wait 0")
    patiently(lambda: fleet.show("plc1")["confirmed"], "the server's confirmation")
    assert not any(peer["up"] for peer in server.status()["peers"])
    client.signal(signal.SIGCONT)
    until(lambda: "revoked" in str(client.status()["problems"]), what="the client hearing of it")
    assert master.ask(write(9, 9)) == failure(write(9, 9), 0x0A)
    assert device.memory[9] == 7
    fleet.require_intact_audit_log(len(writer.outcomes) + 1)


def test_boxes_upgrade_and_roll_back_in_place_one_at_a_time(release, shell, plant, device):
    fleet = MixedFleet(plant, device, shell, release, old=BOXES)
    with Writer(plant.ports["hmi"]) as writer:

        def switch(box, version):
            writer.wait_for_more()
            failures = writer.failures
            fleet.boxes[box].switch(release=version)
            writer.wait_for_more()
            fleet.wait_until_confirmed()
            assert box != "keyserver" or writer.failures == failures

        for box in BOXES:
            switch(box, False)
        fleet.rotate_all()  # so that the release must read what today's code has stored
        fleet.wait_until_confirmed()
        for box in BOXES:
            switch(box, release)
    writer.check_against(device)
    assert set(writer.failures.values()) <= {"lost", 0x0A, 0x0B}
    assert plant.master().ask(write(10, 7)) == failure(write(10, 7), 1)
    fleet.require_intact_audit_log(len(writer.outcomes) - len(writer.failures))


@pytest.mark.parametrize("old", ["plc1", "hmi"])
def test_link_times_leave_an_older_proxy_working_and_name_it(release, old, shell, plant, device):
    fleet = MixedFleet(plant, device, shell, release, (old,))
    newer = fleet.boxes["hmi" if old == "plc1" else "plc1"]
    fleet.admin("keyserver set plc1 --heartbeat 10m --patience 4")
    fleet.wait_until_confirmed()
    assert f"upgrade {old}" in fleet.show(old)["problems"][0]
    until(lambda: f"upgrade {old}" in str(newer.status()["warnings"]))
    until(lambda: newer.status()["peers"][0]["session_age"] > 2 * limits.SILENCE)
    assert plant.master().ask(write(9, 7)) == write(9, 7)
    assert not any(box.count("silent") for box in fleet.boxes.values())
    fleet.boxes[old].switch(release=False)
    patiently(lambda: not fleet.show(old)["problems"], "the end of the warning")
    until(lambda: [peer.get("heartbeat") for peer in newer.status()["peers"]] == [600])


def test_a_keyserver_rolled_back_after_link_times_still_serves(release, shell, plant, device):
    fleet = MixedFleet(plant, device, shell, release, old=())
    fleet.admin("keyserver set plc1 --heartbeat 10m --patience 4")
    fleet.wait_until_confirmed()
    fleet.admin("keyserver backup today.json")
    fleet.boxes["keyserver"].switch(release=release)
    fleet.admin("keyserver allow hmi plc1 --function 6 --range 20")
    fleet.wait_until_confirmed()
    assert plant.master().ask(write(20, 8)) == write(20, 8)
    fleet.admin("keyserver restore today.json --dir restored")
    assert fleet.admin.json("keyserver show plc1 --dir restored")["state"] == "active"
    fleet.boxes["keyserver"].switch(release=False)
    assert fleet.show("plc1")["heartbeat"] == 600
