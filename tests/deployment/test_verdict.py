"""What the playbook makes of the real output of `modware check`."""

import tomllib

from click.testing import CliRunner

from modware.cli.check import check
from tests.support.tools import until

READS = {"client": "hmi", "server": "plc1", "access": "read"}
STREAMS = {"client": "hmi", "server": "plc1", "stream": ["s7"]}


def test_a_stream_must_work_only_if_the_inventory_allows_it(plant, device, filters):
    plant.enroll_pair(access=None)
    plant.start_keyserver()
    plant.start_server([], stream=[{"name": "s7", "url": device.url}])
    stream = {"listen": f"127.0.0.1:{plant.ports['hmi']}", "server": "plc1", "name": "s7"}
    client = plant.start_client([], stream=[stream])
    file = plant.path / "hmi.toml"
    settings = tomllib.loads(file.read_text())

    def checked():
        result = CliRunner().invoke(check, ["--strict", "--config", str(file)])
        return {"rc": result.exit_code, "stdout": result.stdout}

    until(lambda: "is not on this client's roster" in client.status()["peers"][0]["error"])
    off_the_roster = checked()
    assert off_the_roster["rc"] == 1
    assert filters.passed(off_the_roster, settings, "hmi", [STREAMS | {"client": "other"}])
    assert not filters.passed(off_the_roster, settings, "hmi", [READS])
    assert not filters.passed(off_the_roster, settings | {"route": [{"server": "plc1"}]}, "hmi", [])

    plant.allow(access="read")
    plant.wait_for_session(client)
    refused = checked()
    assert refused["rc"] == 1
    assert filters.passed(refused, settings, "hmi", [READS])
    assert not filters.passed(refused, settings, "hmi", [READS, STREAMS])

    plant.allow(access=None, streams=["s7"])
    until(lambda: filters.passed(checked(), settings, "hmi", [STREAMS]))

    client.stop()
    assert not filters.passed(checked(), settings, "hmi", [])


def test_a_check_that_crashed_has_not_passed(filters):
    assert not filters.passed({"rc": 1, "stdout": ""}, {}, "hmi", [])
