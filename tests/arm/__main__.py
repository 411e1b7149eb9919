"""Builds the emulated machine in build/arm, and runs pytest on it. Arguments go to pytest."""

import os
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.arm import machine

ROOT = Path(__file__).parents[2]
BUILD = ROOT / "build" / "arm"
QEMU = "qemu-aarch64-static"
TESTS = ["tests/arm/emulated.py", "tests/protocol/test_vectors.py"]
PYTEST = ["pytest", "pytest-asyncio", "pytest-timeout"]


def ask(python, expression):
    script = f"import platform; print({expression})"
    return subprocess.check_output([python, "-c", script], text=True).strip()


def prepare():
    root, site = BUILD / "root", BUILD / "site"
    machine.unpack(root, "arm64", ["python3", "libstdc++6"])
    python = machine.launcher(root, QEMU, [ROOT, site])
    glibc = int(ask(python, "platform.libc_ver()[1].split('.')[1]"))
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, glibc + 1))]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    machine.install(
        site,
        [f"{tag}_aarch64" for tag in tags],
        ask(python, "platform.python_version()"),
        [*project["dependencies"], *project["optional-dependencies"]["uvloop"], *PYTEST],
        ROOT / "constraints.txt",
    )
    return python


def main():
    for tool, package in {QEMU: "qemu-user-static", **machine.TOOLS}.items():
        if not shutil.which(tool):
            sys.exit(f"error: {tool} is not installed; this needs Debian's package {package}")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process compiles the library again
    try:
        python = prepare()
    except subprocess.CalledProcessError as error:
        sys.exit(f"error: {shlex.join(map(str, error.cmd[:4]))} failed; see its message above")
    # The suite's fixtures are not needed. -rP shows what the demo printed.
    options = ["--noconftest", "-p", "no:cacheprovider", "--timeout", "1800", "-rfEsP"]
    os.chdir(ROOT)
    os.execv(python, [python, "-m", "pytest", *options, *TESTS, *sys.argv[1:]])


if __name__ == "__main__":
    main()
