"""A site that pays for each byte."""

import json
import re
import time
import urllib.request

from tests.remote_sites import idle_cost
from tests.remote_sites.plant import eventually, remote_plant
from tests.remote_sites.revocation import revoke_the_client
from tests.support.emulator import CELLULAR
from tests.support.master import read, registers, write
from tests.support.plant import run
from tests.support.tools import HOST

METERED = ("--heartbeat", "10m", "--patience", "30")
BUDGET = 10e6


def wait_for_quiet(plant, seconds):
    """Until not one packet has crossed the link for that long."""

    def quiet():
        return not plant.packets.select(since=time.monotonic() - seconds)

    eventually(quiet, seconds + 40, f"{seconds} s without a packet")


def test_an_idle_site_uses_at_most_ten_megabytes_a_month(tmp_path):
    with remote_plant(tmp_path, CELLULAR) as plant:
        plant.key_age = idle_cost.KEY_AGE
        plant.enroll_site(*plant.address(), *METERED)
        plant.start()
        plant.served()
        costs = idle_cost.measure(plant, count=2)
        month = sum(cost.month(heartbeat=600) for cost in costs.values())
        print(f"{costs}: {month / 1e6:.2f} MB a month")
        assert month <= BUDGET
        assert plant.server.sessions_opened() == 1


def test_ten_real_minutes_of_idling_cost_no_more_than_was_calculated(tmp_path):
    """Catches what `idle_cost` cannot: anything that is sent on a slow timer of its own."""
    with remote_plant(tmp_path, CELLULAR) as plant:
        plant.key_age = idle_cost.KEY_AGE
        plant.enroll_site(*plant.address(), *METERED)
        plant.start()
        plant.served()
        wait_for_quiet(plant, 5)
        since = time.monotonic()
        time.sleep(605)
        used = {n: plant.packets.ip_bytes(plant.ports[n], since=since) for n in idle_cost.LINKS}
        assert sum(used.values()) == plant.packets.ip_bytes(since=since)
        costs = idle_cost.measure(plant, count=2)
        print(f"IP bytes in ten minutes: {used}; {costs}")
        assert all(0 < used[name] <= cost.heartbeat for name, cost in costs.items())


def write_and_revoke_after_quiet(plant, seconds, timeout):
    plant.enroll_site(*plant.address(), *METERED)
    plant.start({"timeout": timeout})
    master, (plain, _) = plant.served(), plant.plain_modbus()
    wait_for_quiet(plant, seconds)
    assert plain.ask(write(0, 1)) == write(0, 1)
    assert master.ask(write(0, 1)) == write(0, 1)
    assert plant.server.sessions_opened() == 1
    assert plant.device.writes == [write(0, 1)]
    wait_for_quiet(plant, 2)
    revoke_the_client(plant, master, 30)


def test_after_a_quiet_a_write_passes_and_a_revocation_bites(tmp_path):
    with remote_plant(tmp_path, CELLULAR) as plant:
        plant.clock_drift = 0.25  # 14 s of it are more than the timeout
        write_and_revoke_after_quiet(plant, 14, timeout=3)


def test_after_nine_real_minutes_of_quiet_a_write_passes_and_a_revocation_bites(tmp_path):
    with remote_plant(tmp_path, CELLULAR) as plant:
        write_and_revoke_after_quiet(plant, 540, timeout=0.5)  # less than the clocks may drift


def test_status_and_metrics_count_the_bytes_that_cross_the_link(tmp_path):
    with remote_plant(tmp_path, CELLULAR) as plant:
        plant.enroll_site(*plant.address(), *METERED)
        metrics = f"{HOST}:{plant.ports['metrics']}"
        plant.start(server={"metrics": metrics})
        master = plant.served()
        for _ in range(5):
            assert master.ask(read(0, 100)) == registers(*[0] * 100)
        wait_for_quiet(plant, 3)

        def carried(listener, outward):
            return plant.packets.payload_bytes(plant.ports[listener], outward)

        def links(name):
            (status,) = json.loads(
                run("modware", "status", "--keys", tmp_path / name, "--json").stdout
            )
            return {
                (link["name"], way): link[f"bytes_{way}"]
                for link in status["links"]
                for way in ("sent", "received")
            }

        expected = {
            (peer, way): carried(listener, way == "received")
            for peer, listener in (("hmi", "plc1"), ("keyserver", "keyserver"))
            for way in ("sent", "received")
        }
        assert expected["hmi", "sent"] > 5 * 200
        with plant.wan.site.inside():
            assert links("plc1") == expected
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"http://{metrics}/metrics", timeout=20) as reply:
                text = reply.read().decode()
        samples = re.findall(
            r'^modware_link_bytes_total{direction="(.+)",peer="(.+)"} (.+)$', text, re.M
        )
        assert {(peer, way): float(value) for way, peer, value in samples} == expected
        at_client = links("hmi")
        assert at_client["plc1", "sent"] == expected["hmi", "received"]
        assert at_client["plc1", "received"] == expected["hmi", "sent"]
