"""System tools, ports, keys and patience."""

import functools
import os
import random
import shutil
import socket
import time

import pytest

from modware.protocol.crypto import SoftwareKey

HOST = "127.0.0.1"
_reservations = []


def need(tool, extra_path=""):
    """The path of a system tool. Without it the test skips, and names it."""
    found = shutil.which(tool, path=f"{os.environ['PATH']}:/usr/sbin:/sbin:{extra_path}")
    return found or pytest.skip(f"{tool} is not installed")


def need_root(why):
    if os.geteuid() != 0:
        pytest.skip(f"root is needed for {why}")


def reserve_port():
    """A port below the ephemeral range that no other test process will be given."""
    chooser = random.SystemRandom()
    while True:
        port = chooser.randrange(10000, 32000)
        on_windows = os.name == "nt"  # where only one test process runs
        marker = socket.socket(socket.AF_INET if on_windows else socket.AF_UNIX)
        try:
            marker.bind(("127.0.0.2", port) if on_windows else f"\0modware-test-port-{port}")
            with socket.socket() as probe:
                probe.bind((HOST, port))
        except OSError:
            marker.close()
            continue
        _reservations.append(marker)
        if len(_reservations) > 200:
            _reservations.pop(0).close()
        return port


@functools.cache
def key(name):
    """An RSA key, made once per name and test process."""
    return SoftwareKey.generate()


def until(condition, seconds=20, what=None):
    """Wait for a true value and return it. The limit only stops a hang; it measures nothing."""
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, f"never happened: {what or condition}"
        time.sleep(0.01)
    return value
