"""One KeyServer process, and many proxies' real KeyServer links in this process."""

import asyncio
import itertools
import time

import structlog.testing
import uvloop
from cryptography.hazmat.primitives.asymmetric import rsa

from keyserver.fleet import enrollment, policy
from modware.identity import directory
from modware.identity.link import KeyServerLink
from modware.protocol.crypto import SoftwareKey
from modware.protocol.rules import Rule
from modware.runtime import files
from modware.runtime.events import Events
from tests.bench.rig import cpu_seconds, resident
from tests.support.plant import Plant


def many_keys():
    """Distinct keys that share their primes: worthless as secrets, and quick to make."""
    primes = []
    while True:
        fresh = rsa.generate_private_key(65537, 3072).private_numbers()
        for p in (fresh.p, fresh.q):
            for q in primes:
                d = rsa.rsa_recover_private_exponent(65537, p, q)
                crt = d % (p - 1), d % (q - 1), rsa.rsa_crt_iqmp(p, q)
                numbers = rsa.RSAPrivateNumbers(p, q, d, *crt, rsa.RSAPublicNumbers(65537, p * q))
                yield SoftwareKey(numbers.private_key(unsafe_skip_rsa_key_validation=True))
            primes.append(p)


def _enroll(plant, count):
    """Half are clients, each allowed at one server of the other half."""
    plant.init()
    fleet, keys = plant.data_dir.fleet(), list(itertools.islice(many_keys(), count))
    names = [f"{role}{number}" for number in range(count // 2) for role in ("server", "client")]
    with plant.change() as change:
        for name, key in zip(names, keys, strict=True):
            role, path = name.rstrip("0123456789"), plant.path / name
            address = "192.0.2.1:5020" if role == "server" else None  # never dialled
            enrollment.register(
                change, name, role, enrollment.Description(address and [address]), False
            )
            enrollment.install_key(change, name, key.public)
            if role == "client":
                policy.allow(change, name, name.replace("client", "server"), Rule("read"))
            path.mkdir()
            (path / "private-1.pem").write_bytes(key.pem())
            (path / "private-1.pem").chmod(0o600)
            pinned = fleet.chain[-1].public_key
            stored = directory.Enrollment(files.FORMAT, name, role, pinned, fleet.addresses)
            (path / "identity.json").write_bytes(files.dump(stored))
    return names


class _Idle:
    def on_roster(self):
        pass

    def keys_in_use(self):
        return ()


async def _seconds_until(condition, start):
    async with asyncio.timeout(300):
        while not condition():
            await asyncio.sleep(0.01)
    return time.monotonic() - start


async def _measure(plant, names, settle):
    keyserver, events = plant.start_keyserver(), Events()
    links = {n: KeyServerLink(directory.Identity(plant.path / n), _Idle(), events) for n in names}

    def all_synced():
        return all(link.synced.is_set() for link in links.values())

    for link in links.values():
        link.start(b"bench")
    await _seconds_until(all_synced, 0)
    await asyncio.sleep(settle)
    cpu, connects = cpu_seconds([keyserver.pid]), events.total("keyserver_connected")
    await asyncio.sleep(settle)
    found = {"proxies": len(names), "resident_mb": resident(keyserver.pid)}
    found["idle_cpu_percent"] = 100 * (cpu_seconds([keyserver.pid]) - cpu) / settle
    found["dropped_while_idle"] = events.total("keyserver_connected") - connects
    keyserver.kill()
    start = time.monotonic()
    await _seconds_until(lambda: not any(link.synced.is_set() for link in links.values()), 0)
    keyserver.start()
    found["back_after_seconds"] = await _seconds_until(all_synced, start)
    await asyncio.sleep(settle)
    sent = await asyncio.to_thread(keyserver.count, "roster_sent")
    with plant.change() as change:
        enrollment.revoke(change, "client0")
    found["revoked_after_seconds"] = await _seconds_until(
        lambda: not links["server0"].in_force.roster.clients, time.monotonic()
    )
    found["rosters_for_one_change"] = await asyncio.to_thread(keyserver.count, "roster_sent") - sent
    await asyncio.gather(*(link.stop() for link in links.values()))
    return found


def measure(path, count, settle):
    path.mkdir()
    with Plant(path) as plant, structlog.testing.capture_logs():
        return uvloop.run(_measure(plant, _enroll(plant, count), settle))
