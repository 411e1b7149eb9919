"""How long a change takes to bite: from its commit to the last request that reaches the device.

python -m tests.bench.revocation
"""

import os
import random
import shutil
import statistics
import tempfile
import time
from pathlib import Path

from keyserver.fleet import enrollment, policy
from keyserver.fleet.provision import EnrollmentRequest, enroll_to_directory
from tests.support.admin import Admin
from tests.support.device import ScriptedDevice
from tests.support.master import read, registers
from tests.support.plant import Plant
from tests.support.postgres import Postgres

ROUNDS = 10


def time_to_bite(plant, device, make, *names):
    Admin(plant).wait_until_confirmed("hmi", "plc1")
    master = plant.master().wait_until_served()
    time.sleep(random.uniform(0, 0.1))  # anywhere between two of the KeyServer's polls
    with plant.change() as change:
        make(change, *names)
        started = time.monotonic()
    while master.ask(read()) == registers(0):
        time.sleep(0.001)
    return max(0, device.heard[-1].time - started)


def measure(label, database):
    times = {"deny": [], "revoke": []}
    with (
        tempfile.TemporaryDirectory() as path,
        ScriptedDevice() as device,
        Plant(Path(path)) as plant,
    ):
        plant.init(database=database)
        plant.start_all({"url": device.url, "timeout": 10}, {"timeout": 10})
        for _ in range(ROUNDS):
            times["deny"].append(time_to_bite(plant, device, policy.deny, "hmi", "plc1"))
            plant.allow()
            times["revoke"].append(time_to_bite(plant, device, enrollment.revoke, "hmi"))
            plant.client.stop()
            shutil.rmtree(plant.client.keys)
            enroll_to_directory(
                plant.data_dir, EnrollmentRequest("hmi", "client"), plant.client.keys, "bench"
            )
            plant.client.start().ready()
    for command, seconds in times.items():
        median, longest = 1000 * statistics.median(seconds), 1000 * max(seconds)
        print(f"{label:10}  {command:6}  median {median:4.0f} ms  longest {longest:4.0f} ms")


if __name__ == "__main__":
    measure("SQLite", "")
    with Postgres() as postgres:
        measure("PostgreSQL", postgres.url(postgres.new_database()))
    print(f"{ROUNDS} rounds each, {os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f}")
