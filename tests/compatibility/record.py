"""Makes a release's folder, by running that release: python -m tests.compatibility.record NAME

It needs SoftHSM. Name the release in tests/support/release.py first.
"""

import getpass
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.compatibility import stored
from tests.compatibility.shell import Shell
from tests.support.admin import key_files, patiently
from tests.support.device import ScriptedDevice
from tests.support.master import failure, read, registers, write
from tests.support.plant import Plant, run
from tests.support.release import ROOT
from tests.support.tools import need

RULES = (
    "hmi plc1",
    "hmi plc1 --access write --device pump --range 100-109 --sign-writes",
    "hmi plc1 --function 5,15,0x41 --unit 1-5,9 --device pump,fan",
    "hmi plc2 --access all",
    "historian plc1 --range 0-99,200",
    "historian plc2 --access read --function 3,43",
    "laptop plc1 --access write",
    "panel plc1",
    "spare plc1 --access write",
)
RULES_FILE = """\
[[rule]]
client = "hmi"
server = "plc1"

[[rule]]
client = "panel"
server = "plc2"
access = "write"
device = "pump"
unit = [1, "5-9"]
range = "0-9"
sign_writes = true
"""
KEPT = (
    *("keyserver", "keyserver-encrypted", "plc1", "plc2", "hmi", "historian", "laptop", "panel"),
    *("hsm", "passphrase", "backup.json", "token", "trust.json", "rules.toml"),
)


def enroll(do, hsm):
    def join(name, role, *flags, options=()):
        token = do(f"keyserver enroll {name} --role {role}", *flags).strip()
        do(f"modware join {token} --keys {name}", *options)

    words = ["--init-token", "--free", "--label", "panel", "--pin", stored.PIN, "--so-pin", "none"]
    subprocess.run(
        [need("softhsm2-util"), *words], check=True, capture_output=True, env=os.environ | hsm
    )
    do(f"keyserver enroll plc1 --role server --address {stored.PLC1} --out plc1 --escrow")
    join("plc2", "server", "--mac", "00:00:5e:00:53:01")
    join("hmi", "client")
    join("historian", "client")
    join("panel", "client", options=("--pkcs11", f"pkcs11:token=panel?module-path={stored.MODULE}"))
    for name in ("laptop", "scrapped"):
        do(f"keyserver enroll {name} --role client --out {name}")
    do("keyserver remove scrapped")
    return do(f"keyserver enroll spare --role client --expires {stored.CENTURY}")


def live(plant, fleet, do, hsm):
    """Gives the fleet a past, and leaves it running but for plc2, laptop and panel."""

    def settled(name):
        shown = do.json("keyserver show", name)
        return shown["state"] == "active" and shown["confirmed"]

    def signed_writes(first):
        for value in range(first, first + 4):
            assert hmi.ask(write(100, value)) == write(100, value)

    plc2 = fleet.server("plc2")
    fleet.server()
    patiently(lambda: do.json("keyserver show plc2")["address"], "the address of plc2")
    do("keyserver deny hmi plc2")  # or its offline server would hold up the rotation of hmi
    laptop, panel = fleet.client("laptop"), fleet.client("panel", env=hsm)
    fleet.client("hmi", sign_writes=True)
    fleet.client("historian")
    hmi = plant.master("hmi").wait_until_served()
    for name in ("historian", "laptop", "panel"):
        assert plant.master(name).wait_until_served().ask(read()) == registers(0)
    signed_writes(1)
    assert hmi.ask(write(0, 1)) == failure(write(0, 1), 1)
    for name in ("hmi", "plc1"):
        do("keyserver rotate", name)
        patiently(lambda n=name: settled(n), f"the rotation of {name}")
        patiently(lambda n=name: len(key_files(plant.path / n)) == 1, "the old key going")
    panel.stop()
    laptop.stop()  # first, so that it never hears of this and only its peers can refuse it
    do("keyserver revoke laptop")
    signed_writes(5)
    do("keyserver allow hmi plc2 --access all")
    plc2.stop()
    do("keyserver rotate keyserver")
    do("keyserver rotate historian")
    patiently(
        lambda: do.json("keyserver show historian").get("rotation_waits_for") == ["plc2"],
        "a rotation that waits for plc2",
    )
    for name in ("hmi", "plc1", "historian"):
        patiently(lambda n=name: do.json("keyserver show", n)["confirmed"], "a confirmation")
    signed_writes(9)


def record(release, shell, plant, device):
    """Leaves what is to be stored in the plant's path, and returns what was printed."""
    path, fleet = plant.path, stored.Fleet(plant, device, release)
    (path / "hsm").mkdir()
    hsm = stored.softhsm(path)
    os.environ.update(hsm)  # the loader reads its search path only when a process starts
    do = shell.at(path)
    do(f"keyserver init --address {stored.KEYSERVER}")
    fleet.keyserver()
    (path / "token").write_text(enroll(do, hsm))
    for rule in RULES:
        do(f"keyserver allow {rule}")
    live(plant, fleet, do, hsm)
    names = fleet.live_names(do)
    for process in reversed(plant.processes):
        assert process.stop() == 0, process.log()
    do("keyserver backup backup.json")
    (path / "trust.json").write_text(do("keyserver export-keys"))
    (path / "rules.toml").write_text(RULES_FILE)
    (path / "passphrase").write_text("a throwaway passphrase\n")
    (path / "passphrase").chmod(0o600)
    shutil.copytree(path / "keyserver", path / "keyserver-encrypted")
    do("keyserver passphrase passphrase --dir keyserver-encrypted")
    now = round(time.time()) + 3600
    later = shell.at(path, now=now)
    surface = run("tests.compatibility.surface", release=release).stdout
    return {
        "time": now,
        "keyserver": stored.reports(later),
        "keyserver-encrypted": stored.reports(later, "--dir", "keyserver-encrypted"),
        "audit": later.json("modware audit verify plc1 --trust trust.json"),
        "live-names": sorted(names),
        "surface": json.loads(surface),
    }


def require_anonymous(folder, scratch):
    ours = (str(scratch), str(ROOT), sys.prefix, "/usr/", socket.gethostname(), getpass.getuser())
    for path in (path for path in folder.rglob("*") if path.is_file()):
        for word in ours:
            # Whole words only, since a short name turns up in base64 by chance.
            pattern = rb"(?<![\w+/])%s(?![\w+/=])" if word.isalnum() else b"%s"
            found = re.search(pattern % re.escape(word.encode()), path.read_bytes())
            assert not found, f"{path} holds {word!r}"


def main(release):
    folder = stored.FOLDERS / release
    with (
        tempfile.TemporaryDirectory() as scratch,
        stored.fixed_addresses(),
        Shell(release) as shell,
        ScriptedDevice() as device,
        Plant(Path(scratch)) as plant,
    ):
        printed = record(release, shell, plant, device)
        for part in ("stored", "printed"):
            (folder / part).mkdir(parents=True)  # never over what a release has left
        for name in KEPT:
            copy = shutil.copytree if (plant.path / name).is_dir() else shutil.copy
            copy(plant.path / name, folder / "stored" / name)
        for name, value in printed.items():
            (folder / "printed" / f"{name}.json").write_text(json.dumps(value, indent=1) + "\n")
        require_anonymous(folder, scratch)


if __name__ == "__main__":
    main(*sys.argv[1:])
