"""How many live sessions one replica holds: more are added until it fails, or descriptors end.

The far ends are real sessions without the rest of a proxy, or they would be the limit.
"""

import asyncio
import contextlib
import gc
import itertools
import resource
import time

import structlog.testing
import uvloop

from keyserver.fleet import enrollment
from modware.errors import LinkError, ModwareError
from modware.identity.dial import dial_keyserver
from modware.protocol.control import REVISION, Applied, Roster
from modware.protocol.crypto import PublicKey, sha256
from modware.transport.address import Address
from modware.transport.handler import Handler
from tests.bench.fleet import many_keys
from tests.bench.rig import cpu_seconds, resident
from tests.support.crowd import enroll_crowd
from tests.support.plant import Plant
from tests.support.tools import HOST

_AT_ONCE = 16  # handshakes
_ATTEMPTS = 3
_REVOCATIONS = 5


class Proxy(Handler):
    def __init__(self, connection):
        self.connection, self.got_roster = connection, asyncio.Event()

    def on_control(self, message, body):
        if isinstance(message, Roster):
            self.connection.send_control(Applied(sha256(body), revision=REVISION))
            self.got_roster.set()


class Crowd:
    def __init__(self, plant, count, live):
        self._plant, keys = plant, list(itertools.islice(many_keys(), live))
        plant.init()
        names = enroll_crowd(plant, count, [key.public.der for key in keys])
        self._waiting, self.proxies = zip(names, keys, strict=False), {}
        self._pinned = PublicKey(plant.data_dir.fleet(only=()).chain[-1].public_key)
        self._revoked, self.retries = [], 0

    async def _dial(self, name, key):
        """It calls again, as a proxy would."""
        address = Address(HOST, self._plant.ports["keyserver"])
        for _ in range(_ATTEMPTS - 1):
            with contextlib.suppress(LinkError):
                return await dial_keyserver(address, name, [key], self._pinned, lane=b"bench")
            self.retries += 1
        return await dial_keyserver(address, name, [key], self._pinned, lane=b"bench")

    async def _connect(self, newcomers):
        for name, key in newcomers:
            connection, agreed = await self._dial(name, key)
            self.proxies[name] = Proxy(connection)
            connection.start(agreed.session, self.proxies[name])

    async def grow(self, count):
        newcomers = itertools.islice(self._waiting, count)
        await asyncio.gather(*(self._connect(newcomers) for _ in range(_AT_ONCE)))

    def dropped(self):
        others = self.proxies.keys() - self._revoked
        return sum(bool(self.proxies[name].connection.error) for name in others)

    def _revoke(self, name):
        with self._plant.change() as change:
            enrollment.revoke(change, name)

    async def time_revocation(self):
        """From the start of the change until the client's server has its new roster."""
        number, began = len(self._revoked), time.monotonic()
        told = self.proxies[f"server{number}"].got_roster
        told.clear()
        self._revoked.append(f"client{number}")
        await asyncio.to_thread(self._revoke, f"client{number}")
        await asyncio.wait_for(told.wait(), 10)
        return time.monotonic() - began


async def _step(crowd, pid, step, settle):
    began = time.monotonic()
    await crowd.grow(step)
    found = {"sessions": len(crowd.proxies), "joined_per_second": step / (time.monotonic() - began)}
    await asyncio.sleep(settle / 2)
    ours, theirs = cpu_seconds([pid]), time.process_time()
    await asyncio.sleep(settle)
    found["cpu_percent"] = 100 * (cpu_seconds([pid]) - ours) / settle
    found["far_ends_cpu_percent"] = 100 * (time.process_time() - theirs) / settle
    found["longest_revocation"] = max([await crowd.time_revocation() for _ in range(_REVOCATIONS)])
    found["calls_repeated"] = crowd.retries
    return found | {"dropped": crowd.dropped(), "resident_mb": resident(pid)}


async def _grow(crowd, pid, step, steps, settle):
    rows = []
    try:
        while len(rows) < steps:
            rows.append(await _step(crowd, pid, step, settle))
            if rows[-1]["dropped"] or rows[-1]["longest_revocation"] > 1:
                break
    except (ModwareError, TimeoutError) as error:
        print(f"It failed at {len(crowd.proxies):,} sessions: {error!r}")
    for proxy in crowd.proxies.values():
        proxy.connection.close()
    return rows


def measure(rig, quick):
    enrolled, step, settle = (40, 20, 0.2) if quick else (100_000, 3000, 10)
    steps = min(enrolled, resource.getrlimit(resource.RLIMIT_NOFILE)[0] - 500) // step
    (path := rig.path / "sessions").mkdir()
    with Plant(path) as plant, structlog.testing.capture_logs():
        crowd = Crowd(plant, enrolled, steps * step)
        gc.disable()  # a pause here would count against the KeyServer
        rig.cleanup.callback(gc.enable)
        return uvloop.run(_grow(crowd, plant.start_keyserver().pid, step, steps, settle))
