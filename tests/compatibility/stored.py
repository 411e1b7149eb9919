"""The stored fleet: how to copy it, run it and ask it questions. Its README says who is who."""

import contextlib
import errno
import glob
import json
import os
import shutil
import socket
import urllib.request
from pathlib import Path

import pytest

from tests.support.tools import HOST, until

FOLDERS = Path(__file__).parent

# The keys directories and the token name these, so they are the same on every machine.
KEYSERVER, PLC1, PLC2 = "127.58.3.1:5831", "127.58.3.1:5832", "127.58.3.1:5833"
CENTURY = "36500d"
AGELESS = ("--max-key-age", "0", "--rotation-grace", CENTURY)
"""So that `serve` treats the stored keys alike in any year."""
PIN = "throwaway-pin"
MODULE = "libsofthsm2.so"  # without a path, which differs between systems


@contextlib.contextmanager
def fixed_addresses():
    """Waits until no other test process uses them."""

    def taken():
        try:
            marker.bind("\0modware-test-stored-fleet")
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            return False
        return True

    with socket.socket(socket.AF_UNIX) as marker:
        until(taken, 150, "a turn at the stored fleet's addresses")
        yield


def unpack(release, path):
    """Git keeps no file modes, and a key file that others can read is refused."""
    shutil.copytree(FOLDERS / release / "stored", path, dirs_exist_ok=True)
    for each in path.rglob("*"):
        each.chmod(0o700 if each.is_dir() else 0o600)


def printed(release, name):
    return json.loads((FOLDERS / release / "printed" / f"{name}.json").read_text())


def softhsm(path):
    """The environment in which the token under `path / "hsm"` opens."""
    pytest.importorskip("pkcs11")
    modules = glob.glob(f"/usr/lib*/softhsm/{MODULE}") + glob.glob(f"/usr/lib*/*/{MODULE}")
    if not modules:
        pytest.skip(f"{MODULE} is not installed")
    (path / "softhsm.conf").write_text(f"directories.tokendir = {path}/hsm\nlog.level = ERROR\n")
    return {
        "SOFTHSM2_CONF": str(path / "softhsm.conf"),
        "MODWARE_PKCS11_PIN": PIN,
        "LD_LIBRARY_PATH": os.path.dirname(modules[0]),
    }


class Fleet:
    """Starts the stored fleet's services from the directories in a Plant's path."""

    def __init__(self, plant, device, release=False):
        self._plant, self._device, self._release = plant, device, release

    def _metrics(self, name):
        return f"{HOST}:{self._plant.ports[f'{name} metrics']}"

    def keyserver(self, *flags, name="keyserver"):
        directory = self._plant.path / name
        words = ("keyserver", "serve", "--dir", directory, "--listen", KEYSERVER, *AGELESS, *flags)
        words += ("--metrics", self._metrics(name))
        return self._plant.spawn(name, words, directory, release=self._release)

    def server(self, name="plc1"):
        devices = [{"name": n, "url": self._device.url, "timeout": 30} for n in ("pump", "fan")]
        return self._plant.start_server(
            devices,
            name,
            release=self._release,
            listen={"plc1": PLC1, "plc2": PLC2}[name],
            metrics=self._metrics(name),
            audit={"max_bytes": 8192},
        )

    def client(self, name, server="plc1", **top):
        route = {"server": server, "device": "pump", "timeout": 30}
        return self._plant.start_client(
            route, name, release=self._release, metrics=self._metrics(name), **top
        )

    def _get(self, name, path):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self._metrics(name)}{path}", timeout=20) as reply:
            return reply.read().decode()

    def live_names(self, run):
        """Every JSON field and metric of the running keyserver, plc1 and hmi."""
        found = set()
        for name in ("keyserver", "plc1", "hmi"):
            found |= fields(run.json("modware status --keys", name, status=None), f"status {name}")
            found |= fields(json.loads(self._get(name, "/health")), f"health {name}")
            found |= {f"metrics {name}: {each}" for each in _series(self._get(name, "/metrics"))}
        for name in ("plc1", "hmi"):
            report = run.json("modware check --config", f"{name}.toml", status=None)
            found |= fields(report, f"check {name}")
            found |= {f"check {name}: the hop {hop['hop']}" for hop in report["hops"]}
        return found


def _series(text):
    from prometheus_client.parser import text_string_to_metric_families

    for family in text_string_to_metric_families(text):
        yield f"{family.name} is a {family.type}"
        for sample in family.samples:
            yield sample.name
            yield from (f"{sample.name}{{{label}}}" for label in sample.labels)


def fields(value, name):
    """The path of every field, at any depth."""
    if isinstance(value, dict):
        return {name}.union(*(fields(item, f"{name}.{key}") for key, item in value.items()))
    if isinstance(value, list):
        return {name}.union(*(fields(item, f"{name}[]") for item in value))
    return {name}


def reports(run, *flags):
    """All that the `keyserver` commands say of a directory."""
    proxies = run.json("keyserver list", *flags)
    names = ["keyserver", *(proxy["name"] for proxy in proxies)]
    return {
        "list": proxies,
        "show": {name: run.json("keyserver show", name, *flags) for name in names},
        "history": run.json("keyserver history", *flags),
        "export-keys": json.loads(run("keyserver export-keys", *flags)),
        "apply": run.json("keyserver apply rules.toml --dry-run", *flags),
    }


def lost(old, new, where=""):
    """Where `new` fails to say what `old` said. It may have more fields.

    A rule's `text` is prose, and may gain a remark in brackets at its end.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        missing = [f"{where}.{key} is missing" for key in old.keys() - new.keys()]
        both = (key for key in old if key in new)
        return missing + [x for key in both for x in lost(old[key], new[key], f"{where}.{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = enumerate(zip(old, new, strict=True))
        return [x for number, pair in pairs for x in lost(*pair, f"{where}[{number}]")]
    if where.endswith(".text") and isinstance(new, str) and new.startswith(f"{old} ("):
        return []
    return [] if (type(old), old) == (type(new), new) else [f"{where} was {old!r}, and is {new!r}"]
