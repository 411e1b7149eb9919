"""What can be told of the units without booting. `make lab` runs them."""

import os
import re
import shutil
import subprocess

from tests.support.tools import need


def exposure(directory, unit):
    done = subprocess.run(
        [need("systemd-analyze"), "security", "--offline=true", directory / unit],
        capture_output=True, text=True, check=True,
        env={**os.environ, "SYSTEMD_UNIT_PATH": f"{directory}:"},
    )  # fmt: skip
    assert str(directory) not in done.stderr, done.stderr  # a line that systemd would ignore
    return float(re.search(r"Overall exposure level for \S+ (\d+\.\d)", done.stdout)[1])


def test_every_unit_scores_two_or_better_even_with_serial_ports(deploy, tmp_path):
    units = shutil.copytree(deploy / "systemd", tmp_path / "units")
    scores = {unit.name: exposure(units, unit.name) for unit in units.glob("*.service")}
    (units / "modware-server.service.d").mkdir()
    shutil.copy(deploy / "examples/serial.conf", units / "modware-server.service.d")
    scores["serial"] = exposure(units, "modware-server.service")
    assert scores["serial"] > scores["modware-server.service"]
    assert max(scores.values()) <= 2.0, scores
