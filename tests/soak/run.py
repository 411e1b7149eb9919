"""The plant, the faults and their schedule."""

import asyncio
import random
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

import uvloop

from keyserver.fleet import authority, enrollment
from modware.protocol import limits
from tests.soak.ledger import Ledger
from tests.soak.peers import Device, Link, Master
from tests.support.tools import HOST, until
from tests.support.usage import Usage, usage

TIMEOUT = 1.0
LAG = 0.5
"""Ages are measured from outside, so they include the time that busy processes wait to run."""
MEMORY_SLACK = 12 * 2**20  # the allocator keeps some of what a burst made it take
CLIENTS = {"hmi": {"rekey_after_requests": 2000}, "signer": {"sign_writes": True}}
PROXIES = ("plc1", *CLIENTS)


@dataclass
class Result:
    ledger: Ledger = field(default_factory=Ledger)
    faults: Counter = field(default_factory=Counter)
    rekeys: int = 0
    rotations: int = 0
    seconds: float = 0.0
    before: dict[str, Usage] = field(default_factory=dict)
    after: dict[str, Usage] = field(default_factory=dict)

    def violations(self):
        found = self.ledger.violations(TIMEOUT + LAG)
        for name, before in self.before.items():
            after = self.after[name]
            if after.descriptors > before.descriptors:
                found.setdefault("descriptors leaked", []).append(f"{name}: {before} to {after}")
            if after.memory > before.memory + MEMORY_SLACK:
                found.setdefault("memory grew", []).append(f"{name}: {before} to {after}")
        return found


def soak(plant, writes, seed, say=lambda line: None):
    """Until `writes` are acknowledged and each fault has happened at least once."""
    return uvloop.run(_Soak(plant, writes, seed, say).run())


class _Soak:
    def __init__(self, plant, writes, seed, say):
        self._plant, self._writes, self._say = plant, writes, say
        self._random = random.Random(seed)
        self._result = Result()
        self._ledger = self._result.ledger
        self._device = Device(self._ledger)
        self._link, self._key_link = Link(plant.ports["plc1"]), Link(plant.ports["keyserver"])
        port = plant.ports["hmi"]
        self._masters = [Master(self._ledger, n, port, d) for n, d in enumerate((1, 8, 16, 32))]
        self._masters.append(Master(self._ledger, 4, plant.ports["signer"], 2, pause=0.1))
        self._processes = {}

    async def run(self):
        result, started = self._result, monotonic()
        listening = {"device": self._device, "link": self._link, "key link": self._key_link}
        for name, each in listening.items():
            await each.open(self._plant.ports[name])
        await asyncio.to_thread(self._start)
        writing = [asyncio.create_task(master.run()) for master in self._masters]
        try:
            await self._progress(min(self._writes // 10, 10_000))
            result.before = await asyncio.to_thread(self._usage)
            await self._misbehave()
            await asyncio.to_thread(self._finish_rotations)
            await self._progress(100)
            result.after = await asyncio.to_thread(self._usage, result.before)
            result.rekeys += await asyncio.to_thread(self._processes["plc1"].count, "rekey")
        finally:
            for master in self._masters:
                master.writing = False
            await asyncio.gather(*writing)
            await asyncio.sleep(TIMEOUT + LAG)  # for any write that is still on its way
            for each in listening.values():
                each.close()
        result.seconds = monotonic() - started
        return result

    def _start(self):
        plant, ports = self._plant, self._plant.ports
        plant.init([f"{HOST}:{ports['key link']}"])
        plant.enroll("plc1", "server", port=ports["link"])
        for name in CLIENTS:
            plant.enroll(name, "client")
            plant.allow(name)
        device = {"url": f"tcp://{HOST}:{ports['device']}", "max_in_flight": 8}
        self._processes["keyserver"] = plant.start_keyserver(wait=False)
        self._processes["plc1"] = plant.start_server(device | {"probe_interval": 0.2}, wait=False)
        for name, top in CLIENTS.items():
            self._processes[name] = plant.start_client(
                {"timeout": TIMEOUT}, name, wait=False, **top
            )
        for process in self._processes.values():
            process.ready()

    def _usage(self, baseline=None):
        """With a `baseline`, connections that are closing get some time to do so."""
        give_up = monotonic() + 20
        while True:
            until(self._all_connected, 60, "every proxy reaching the KeyServer")
            now = {name: usage(process.pid, 0.3) for name, process in self._processes.items()}
            above = baseline and any(now[n].descriptors > baseline[n].descriptors for n in now)
            if not above or monotonic() > give_up:
                return now

    def _all_connected(self):
        return all(self._processes[name].status()["keyserver"]["up"] for name in PROXIES)

    async def _progress(self, count):
        """Until each master has had a write acknowledged, and all together `count`."""
        acknowledged, give_up = self._ledger.acknowledged, monotonic() + 120
        before = acknowledged.copy()
        while (gain := acknowledged - before).total() < count or len(gain) < len(self._masters):
            assert monotonic() < give_up, f"the plant has not recovered: {dict(gain)}"
            await asyncio.sleep(0.02)

    async def _misbehave(self):
        """Kills end at half time, so that a leak has the second half in which to show."""
        faults, done = self._result.faults, self._ledger.acknowledged.total
        while not faults or done() < self._writes:
            kills = self._kills() if not faults or done() < self._writes / 2 else {}
            for group in (kills, self._faults()):
                for name in self._random.sample(sorted(group), len(group)):
                    if outcome := group[name]():
                        await outcome
                    faults[name] += 1
                    gap = min(self._writes / 40, 5000) * self._random.uniform(0.2, 1.8)
                    await self._progress(gap)
            self._say(f"{done():,} writes acknowledged, {faults.total()} faults")

    def _kills(self):
        return {
            f"kill -9 {name}": partial(asyncio.to_thread, self._kill, name)
            for name in ("keyserver", "plc1", "hmi")
        }

    def _faults(self):
        link, between = self._link, self._random.uniform
        rotations = {
            f"rotate {name}": partial(asyncio.to_thread, self._rotate, name)
            for name in ("keyserver", *PROXIES)
        }
        return rotations | {
            "cut the link": link.cut,
            "cut the KeyServer's link": self._key_link.cut,
            "cut the device's link": self._device.cut,
            "strand a session": partial(link.strand, partial(self._progress, 1)),
            "stall near the deadline": partial(link.stall, TIMEOUT * between(0.7, 1.1)),
            "stall past the deadline": partial(link.stall, TIMEOUT + LAG + between(0.2, 1)),
            "stall past the heartbeats": partial(link.stall, limits.SILENCE + 0.6),
            "stall the device": partial(self._device.stall, between(0.5, 1.5)),
        }

    def _kill(self, name):
        if name == "plc1":
            self._result.rekeys += self._processes[name].count("rekey")
        self._processes[name].restart()

    def _rotate(self, name):
        """Only begins it, so that it runs on into the faults that follow."""
        data_dir = self._plant.data_dir
        until(partial(self._rotated, name), 120, f"the last rotation of {name} finishing")
        if name == "keyserver":
            authority.rotate(data_dir, data_dir.fleet(), "soak")
        else:
            with self._plant.change() as change:
                enrollment.ask_to_rotate(change, name)

    def _rotated(self, name):
        fleet = self._plant.data_dir.fleet()
        return name == "keyserver" or not (fleet.proxies[name].rotate or fleet.live_keys(name)[1:])

    def _finish_rotations(self):
        until(lambda: all(map(self._rotated, PROXIES)), 120, "all rotations finishing")
        fleet = self._plant.data_dir.fleet()
        self._result.rotations = len(fleet.keys) - len(PROXIES) + len(fleet.chain) - 1
