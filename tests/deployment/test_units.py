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
    shutil.copy(deploy / "examples/serial.conf", units / "modware-server.service.d")
    scores["serial"] = exposure(units, "modware-server.service")
    assert scores["serial"] > scores["modware-server.service"]
    assert max(scores.values()) <= 2.0, scores


def test_nothing_that_is_installed_applies_to_a_unit_of_the_users_own(deploy, filters):
    by_ansible = filters.units(deploy / "ansible/files")
    by_hand = [str(path) for path in (deploy / "systemd").rglob("*")]
    assert [
        path for path in (*by_ansible, *by_hand) if re.search(r"-\.service|modware-backup", path)
    ] == []
