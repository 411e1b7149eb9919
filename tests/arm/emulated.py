"""Runs on the emulated machine, beside the vectors. Its name keeps it out of `make test`."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest
from cryptography.hazmat.bindings import _rust

AARCH64 = 183  # e_machine, in an ELF header

# Python imports this first in every process of the demo.
WITNESS = """
import atexit, json, platform, sys
if {loop!r} != "uvloop":
    sys.modules["uvloop"] = None

@atexit.register
def testify():
    with open({log!r}, "a") as log:
        seen = [sys.orig_argv[2:4], platform.machine(), "uvloop.loop" in sys.modules]
        print(json.dumps(seen), file=log)
"""


def test_the_vectors_are_checked_by_code_for_aarch64():
    assert platform.machine() == "aarch64"
    assert int.from_bytes(Path(_rust.__file__).read_bytes()[18:20], "little") == AARCH64


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
def test_the_demo_runs_with_every_process_on_aarch64(tmp_path, loop):
    log = tmp_path / "processes"
    (tmp_path / "sitecustomize.py").write_text(WITNESS.format(loop=loop, log=str(log)))
    done = subprocess.run(
        [sys.executable, "-m", "modware", "demo"],
        env={**os.environ, "PYTHONPATH": str(tmp_path)}, stdout=subprocess.PIPE, text=True,
    )  # fmt: skip
    print(done.stdout)
    assert done.returncode == 0
    assert "registers 0-3: 1234 0 0 0" in done.stdout and "exception 01" in done.stdout

    seen = [json.loads(line) for line in log.read_text().splitlines()]
    print(*(f"{machine}: {' '.join(words)}" for words, machine, _ in seen), sep="\n")
    assert {machine for _, machine, _ in seen} == {"aarch64"}
    for service in (["keyserver", "serve"], ["modware", "server"], ["modware", "client"]):
        assert [service, "aarch64", loop == "uvloop"] in seen
