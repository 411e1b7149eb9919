"""What one change costs in a small fleet and in a large one, and how soon a revocation bites."""

import functools
import random
import shutil
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from tests.bench.rig import cpu_seconds, resident
from tests.support.admin import Admin
from tests.support.crowd import enroll_crowd
from tests.support.device import ScriptedDevice
from tests.support.master import read, registers
from tests.support.plant import Plant
from tests.support.postgres import Postgres
from tests.support.tools import HOST, reserve_port

_NOTICED = 0.25  # by then every replica has polled


class Fleet:
    """On PostgreSQL it has two replicas. Of all that are enrolled, only hmi and plc1 run."""

    def __init__(self, rig, count, database):
        (path := rig.path / f"fleet-{reserve_port()}").mkdir()
        self.device = rig.cleanup.enter_context(ScriptedDevice())
        self.plant = plant = rig.cleanup.enter_context(Plant(path))
        replicas = ("keyserver", "second") if database else ("keyserver",)
        plant.init([f"{HOST}:{plant.ports[name]}" for name in replicas], database=database)
        plant.enroll_pair()
        enroll_crowd(plant, count)
        if database:
            shutil.copytree(plant.directory, path / "second")
        began = time.monotonic()
        self.pids = [plant.start_keyserver(name=name).pid for name in replicas]
        self.start_seconds = (time.monotonic() - began) / len(replicas)
        plant.start_server({"url": self.device.url, "timeout": 10})
        self.client = plant.start_client({"timeout": 10})
        self.admin, self.turns = Admin(plant), 0

    def _service_cpu(self, action):
        """Of one replica, less what it would have used anyway."""
        before, began = cpu_seconds(self.pids), time.monotonic()
        action()
        busy = cpu_seconds(self.pids)
        time.sleep(time.monotonic() - began)
        idle = cpu_seconds(self.pids) - busy
        return (busy - before - idle) / len(self.pids)

    def turn(self, _seconds):
        self.turns += 1
        found, number = {}, self.turns
        commands = {
            "allow": (f"client{number}", f"server{number + 1}"),
            "revoke": (f"client{number}",),
            "enroll": (f"new{number}", "--role", "client"),
        }

        def change():
            for command, words in commands.items():
                began = time.monotonic()
                self.admin(command, *words)
                found[f"{command}_ms"] = 1000 * (time.monotonic() - began)
                time.sleep(_NOTICED)

        found["service_ms"] = 1000 * self._service_cpu(change) / len(commands)
        began = time.monotonic()
        self.plant.cli("deny", f"client{number}", f"server{number + 1}")
        found["process_ms"] = 1000 * (time.monotonic() - began)
        return found | {"resident_mb": resident(self.pids[0])}

    def _time_to_bite(self, *words):
        """From the start of the command to the last request that reaches the device."""
        master = self.plant.master().wait_until_served()
        time.sleep(random.uniform(0, 0.1))  # anywhere between two of the KeyServer's polls

        def poll():
            while master.ask(read()) == registers(0):
                time.sleep(0.001)

        with ThreadPoolExecutor(1) as thread:
            polls, began = thread.submit(poll), time.monotonic()
            self.admin(*words, "--wait", "0")
            polls.result()
        return 1000 * (self.device.heard[-1].time - began)

    def revocations(self, rounds):
        times = {"deny": [], "revoke": []}
        for _ in range(rounds):
            times["deny"].append(self._time_to_bite("deny", "hmi", "plc1"))
            self.plant.allow()
            times["revoke"].append(self._time_to_bite("revoke", "hmi"))
            self.client.stop()
            shutil.rmtree(self.client.keys)
            self.admin("enroll", "hmi", "--role", "client", "--out", self.client.keys)
            self.client.start().ready()
        return {
            f"{command}_{name}_ms": summary(each)
            for command, each in times.items()
            for name, summary in (("median", statistics.median), ("longest", max))
        }


def _compare(rig, sizes, new_database, revocations):
    fleets = {f"{count:,}": Fleet(rig, count, new_database()) for count in sizes}
    found = rig.take_turns({name: fleet.turn for name, fleet in fleets.items()})
    for name, fleet in fleets.items():
        found[name] |= fleet.revocations(revocations) | {"start_seconds": fleet.start_seconds}
    return found


def measure(rig, quick):
    rig.rounds = max(1, rig.rounds // 2)
    compare = functools.partial(_compare, rig, (20, 40) if quick else (2000, 100_000))
    postgres, revocations = rig.cleanup.enter_context(Postgres()), 1 if quick else 10
    return {
        "SQLite": compare(str, revocations),
        "PostgreSQL": compare(lambda: postgres.url(postgres.new_database()), revocations),
    }
