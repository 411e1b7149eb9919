"""Whatever a script, a configuration or a dashboard could name in a release is still there."""

from tests.compatibility.stored import printed
from tests.compatibility.surface import surface
from tests.support.master import failure, write
from tests.support.tools import until


def test_every_command_flag_and_configuration_key_remains(release):
    old, new = set(printed(release, "surface")), set(surface())
    assert {"keyserver allow --access write", "server.device[].timeout"} <= old
    assert {name for name in old - new if not name.endswith("is required")} == set()


def test_nothing_that_could_be_left_out_has_become_required(release):
    old = set(printed(release, "surface"))
    required = {name for name in set(surface()) - old if name.endswith("is required")}
    # What a new command or a new table requires breaks nobody.
    owners = {name: name.rpartition(":" if ":" in name else ".")[0] for name in required}
    assert {name for name, owner in owners.items() if owner.removesuffix("[]") in old} == set()
    assert not {"server", "client", "rules"} & set(owners.values())


def test_every_json_field_and_metric_of_the_services_remains(release, today, fleet, plant):
    keyserver = fleet.keyserver()
    fleet.server()
    fleet.client("hmi")
    assert plant.master().wait_until_served().ask(write(0, 1)) == failure(write(0, 1), 1)
    until(lambda: len(keyserver.status()["peers"]) == 2, what="both proxies connecting")
    old = set(printed(release, "live-names"))
    assert {"metrics plc1: modware_device_up{device}", "status hmi[].keyserver.up"} <= old
    assert old - fleet.live_names(today) == set()
