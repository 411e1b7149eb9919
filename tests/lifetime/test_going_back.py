"""Restores and old images neither stop a plant without need nor reopen it."""

import pytest

from tests.support.simulation.fleet import KEYSERVER


@pytest.mark.parametrize(("rotating", "away"), [("hmi", "plc1"), ("plc1", "hmi")])
def test_a_restored_keyserver_does_not_take_silence_for_consent(fleet, rotating, away):
    fleet.cut(away, KEYSERVER)
    fleet.keyserver("rotate", rotating, "--wait", "0")
    fleet.run(5)
    fleet.restore_elsewhere(fleet.backup())
    fleet.idle(minutes=2)
    assert fleet.poll("hmi", "plc1")
    assert fleet.listed()[rotating]["state"] == "rotating"
    fleet.heal(away, KEYSERVER)
    fleet.idle(minutes=1)
    assert fleet.listed()[rotating]["state"] == "active"
    assert fleet.poll("hmi", "plc1")


def test_an_old_image_of_a_server_does_not_let_a_revoked_client_write(fleet):
    image = fleet.take_image("plc1")
    fleet.steal("hmi", "thief")
    fleet.run(1)
    assert fleet.write("thief", "plc1").reached_device
    fleet.keyserver("revoke", "hmi")
    assert "is now" in fleet.keyserver("rotate", "plc1")
    fleet.boot_image("plc1", image)
    fleet.run(5)
    assert not fleet.write("thief", "plc1").reached_device
    assert not fleet.healthy("plc1")
    assert not fleet.listed()["plc1"]["confirmed"]
    assert "Not yet confirmed by plc1" in fleet.keyserver("revoke", "hmi")

    fleet.cut("plc1", KEYSERVER)
    fleet.kill("plc1")
    fleet.start("plc1")
    fleet.run(5)
    assert not fleet.write("thief", "plc1").reached_device


def test_a_server_that_a_restore_forgot_stops_until_a_later_backup_brings_it_back(fleet):
    earlier = fleet.backup()
    assert "is now" in fleet.keyserver("rotate", "plc1")
    fleet.run(1)
    later = fleet.backup()
    fleet.steal("hmi", "thief")
    fleet.keyserver("restore", earlier)
    fleet.keyserver("revoke", "hmi")
    fleet.run(5)
    assert not fleet.write("thief", "plc1").reached_device
    assert not fleet.healthy("plc1")
    fleet.keyserver("restore", later)
    fleet.idle(minutes=11)
    assert fleet.poll("hmi", "plc1")
    assert fleet.healthy("plc1")


def test_a_client_that_met_only_the_new_key_works_with_an_image_that_has_only_the_old(fleet):
    image = fleet.take_image("plc1")
    fleet.cut("hmi", KEYSERVER)  # so that both keys stay valid
    fleet.keyserver("rotate", "plc1", "--wait", "0")
    fleet.run(3)
    fleet.enroll("scada")
    fleet.allow("scada", "plc1")
    fleet.run(1)
    assert fleet.poll("scada", "plc1")
    fleet.boot_image("plc1", image)
    fleet.run(10)
    assert fleet.poll("scada", "plc1")
