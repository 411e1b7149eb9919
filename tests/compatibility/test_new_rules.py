"""What a release does with streams, timed rules and reports, which it does not know."""

import json

from tests.support.master import failure, read, registers, write
from tests.support.plant import run
from tests.support.streams import StreamRig
from tests.support.tools import until


def test_a_released_server_allows_nothing_by_them_and_is_named(plant, device, release):
    plant.enroll_pair("read")
    rig = StreamRig(plant)
    plant.start_keyserver()
    server = plant.start_server(device.url, release=release)
    client = plant.start_client(stream=rig.at_client())
    plant.wait_for_session(client)
    for options in (("--stream", "rtu"), ("--access", "write", "--for", "1h")):
        done = plant.cli("allow", "hmi", "plc1", *options, "--wait", 20)
        assert "Confirmed by hmi, plc1" in done.stdout and "upgrade plc1" in done.stderr
    master = plant.master()
    assert master.ask(write(0, 1)) == failure(write(0, 1), 1)
    assert rig.is_refused() and client.logged("too old for streams; upgrade plc1")
    checked = run("modware", "check", "--config", plant.path / "hmi.toml", check=False)
    assert "stream: plc1: plc1 is too old for streams" in checked.stderr
    assert master.ask(read()) == registers(0)
    assert "upgrade plc1" in plant.cli("list").stdout

    plant.server_config(device.url, stream=rig.at_server())
    server.switch(release=False)
    until(lambda: server.status()["timed_rules"])
    master.wait_until_served()
    assert master.ask(write(0, 1)) == write(0, 1)
    rig.open()
    until(lambda: not json.loads(plant.cli("show", "plc1", "--json").stdout)["problems"])


def test_a_released_keyserver_grants_nothing_by_them_and_can_remove_them(plant, device, release):
    plant.enroll_pair("read")
    plant.allow(access=None, streams=["rtu"])
    plant.allow(access="write", seconds=3600)
    rig = StreamRig(plant)
    plant.start_keyserver(release=release)
    plant.start_server(device.url, stream=rig.at_server())
    plant.wait_for_session(plant.start_client(stream=rig.at_client()))
    assert plant.master().ask(write(0, 1)) == failure(write(0, 1), 1)
    assert rig.is_refused()
    assert "Removed 3 rules" in plant.cli("deny", "hmi", "plc1", release=release).stdout


def test_a_box_that_is_rolled_back_loses_its_report(plant, device, release):
    plant.start_all(device.url)
    until(lambda: json.loads(plant.cli("show", "plc1", "--json").stdout)["version"], 60)
    plant.server.switch(release=release)
    until(lambda: not json.loads(plant.cli("show", "plc1", "--json").stdout)["version"], 60)
