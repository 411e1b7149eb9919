"""A link that is too slow for its settings: `check` and the log say which one to raise."""

import re
import shlex

from tests.remote_sites.plant import eventually, is_outage, remote_plant
from tests.support.emulator import Nature
from tests.support.master import read, registers, write

BEYOND_PATIENCE = Nature(delay=1.7)


def first_failure(report):
    assert not report["ok"], report
    return next(hop["detail"] for hop in report["hops"] if hop["result"] == "FAILED")


def round_trip(text):
    """As it is printed, to a tenth of a second or finer."""
    number, unit = re.search(r"round trip (?:is )?([\d.]+) (m?s)", text).groups()
    return float(number) / (1000 if unit == "ms" else 1)


def test_a_round_trip_beyond_the_routes_timeout_is_blamed_on_the_timeout(tmp_path):
    nature = Nature(delay=0.2)
    with remote_plant(tmp_path, nature) as plant:
        plant.enroll_site(*plant.address(), "--patience", "30")
        plant.start({"timeout": 0.3})
        assert plant.plain_modbus()[0].ask(read()) == registers(0)
        eventually(plant.server.sessions_opened, 60, "a session")
        master = plant.master()

        def advised():
            assert is_outage(read(), master.ask(read()))
            return plant.client.lines("raise the route's timeout to")

        eventually(advised, 30, "advice in the log")
        detail = first_failure(plant.check("hmi"))
        assert round_trip(detail) >= nature.round_trip
        assert "patience" not in detail

        advice = int(re.search(r"raise the route's timeout to (\d+)", detail)[1])
        plant.client.stop()
        plant.start_client({"timeout": advice})
        assert plant.served().ask(write(0, 1)) == write(0, 1)


def start_beyond_patience(plant):
    plant.enroll_site(*plant.address())
    plant.start({"timeout": 15})
    assert plant.plain_modbus()[0].ask(read()) == registers(0)
    for proxy in (plant.server, plant.client):
        eventually(lambda: proxy.lines("keyserver set plc1 --patience"), 60, "advice")  # noqa: B023


def test_a_round_trip_beyond_the_patience_is_blamed_on_the_patience(tmp_path):
    with remote_plant(tmp_path, BEYOND_PATIENCE) as plant:
        start_beyond_patience(plant)
        detail = first_failure(plant.check("hmi"))
        assert round_trip(detail) >= BEYOND_PATIENCE.round_trip
        assert "keyserver set plc1 --patience" in detail


def test_doing_what_the_sites_check_says_brings_a_slow_site_up(tmp_path):
    with remote_plant(tmp_path, BEYOND_PATIENCE) as plant:
        start_beyond_patience(plant)
        detail = first_failure(plant.check("plc1"))
        assert round_trip(detail) >= BEYOND_PATIENCE.round_trip
        plant.cli(*shlex.split(re.search(r"keyserver (set plc1 --patience \d+)", detail)[1]))
        assert plant.served(seconds=180).ask(write(0, 1)) == write(0, 1)
