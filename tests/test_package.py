"""What the package tells an installer."""

import tomllib
from pathlib import Path

import pytest
import trove_classifiers
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def installs(system, machine, *extras):
    """The names that pip would install directly. `machine` is the kernel's `uname -m`."""
    lines = PROJECT["dependencies"] + [
        line for extra in extras for line in PROJECT["optional-dependencies"][extra]
    ]
    host = {
        "sys_platform": system,
        "platform_machine": machine,
        "platform_python_implementation": "CPython",
    }
    return {r.name for r in map(Requirement, lines) if not r.marker or r.marker.evaluate(host)}


# A 32-bit system says aarch64 on a 64-bit kernel, as on a Pi 4 or 5, and armv8l under `linux32`.
@pytest.mark.parametrize("machine", ["armv6l", "armv7l", "armv8l", "aarch64"])
def test_whatever_may_be_32_bit_arm_gets_all_but_uvloop(machine):
    assert installs("linux", "x86_64") - installs("linux", machine) == {"uvloop"}
    assert "uvloop" not in installs("linux", machine, "serial", "mqtt", "pkcs11", "postgres")


@pytest.mark.parametrize("host", [("linux", "x86_64"), ("darwin", "arm64")])
def test_a_pc_or_a_mac_gets_uvloop_without_asking(host):
    assert "uvloop" in installs(*host)


def test_the_extra_brings_uvloop_to_64_bit_arm_but_never_to_windows():
    assert "uvloop" in installs("linux", "aarch64", "uvloop")
    assert "uvloop" not in installs("win32", "AMD64", "uvloop")


def test_the_classifiers_are_ones_that_a_package_index_accepts():
    assert PROJECT["classifiers"]
    assert set(PROJECT["classifiers"]) <= trove_classifiers.classifiers
