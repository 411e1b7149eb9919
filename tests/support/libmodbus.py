"""Builds a device from the system's libmodbus. tests/support/units.py runs it."""

import atexit
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.tools import need

SOURCE = Path(__file__).with_name("libmodbus_device.c")


@functools.cache
def program():
    """Compiled once per test process. Without gcc or libmodbus-dev the test skips."""
    gcc = need("gcc")
    header = subprocess.run(
        [gcc, "-E", "-"], input=b"#include <modbus/modbus.h>\n", capture_output=True
    )
    if header.returncode:
        pytest.skip("libmodbus-dev is not installed")
    directory = tempfile.mkdtemp(prefix="modware-libmodbus-")
    atexit.register(shutil.rmtree, directory, ignore_errors=True)
    path = Path(directory) / SOURCE.stem
    subprocess.run([gcc, "-Wall", "-Wextra", "-o", path, SOURCE, "-lmodbus"], check=True)
    return path
