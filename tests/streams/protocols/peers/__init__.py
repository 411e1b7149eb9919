"""Other people's servers and clients of five protocols, each run as a child process.

    with server("dnp3", port, reading=1234) as outstation:
        assert run_client("dnp3", port, setpoint=77)["read"] == 1234
        assert outstation.commands() == [77]

Every server has one measured value and one setpoint, both of 16 bits. Every client reads the first
and then commands the second. Several of the libraries are under the GPL or crash at exit, so only
the children import them.
"""

import contextlib
import importlib.util
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from tests.support.tools import HOST, need, until

LIBRARIES = {
    "dnp3": ("opendnp3",),
    "ethernet_ip": ("cpppo", "pylogix"),
    "iec61850": ("pyiec61850",),
    "iec104": ("c104",),
    "s7": ("snap7",),
}
"""Each protocol is a module in this folder."""

_ROOT = Path(__file__).parents[4]


def _command(protocol, role, port, value):
    for library in LIBRARIES[protocol]:
        if not importlib.util.find_spec(library):
            pytest.skip(f"{library} is not installed; it is in the extra `protocols`")
    return [sys.executable, "-m", __name__, protocol, role, HOST, str(port), str(value)]


def _results(output):
    """The children print JSON, among whatever their libraries print."""
    lines = output.splitlines(keepends=True)
    return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("}\n")]


class Server:
    def __init__(self, process, log):
        self._process, self._log = process, log

    def listening(self):
        """The local address of each TCP listener and UDP socket that it has."""
        assert self._process.poll() is None, self._log.read_text()
        sockets = subprocess.check_output([need("ss"), "-Hlntup"], text=True).splitlines()
        return [line.split()[4] for line in sockets if f"pid={self._process.pid}," in line]

    def commands(self):
        """Each setpoint that it has carried out, in order. Waits for the first."""
        done = until(lambda: _results(self._log.read_text()), what="a command at the server")
        return [each["commanded"] for each in done]


@contextlib.contextmanager
def server(protocol, port, reading):
    """It is listening on return. Nothing has connected to find that out, so a capture is clean."""
    words = _command(protocol, "server", port, reading)
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(words, cwd=_ROOT, stdout=log, stderr=log)
        try:
            running = Server(process, Path(log.name))
            found = until(lambda: time.sleep(0.1) or running.listening(), what="a listener")
            assert found == [f"{HOST}:{port}"]
            yield running
        finally:
            process.kill()
            process.wait()


def run_client(protocol, port, setpoint):
    """Returns what it saw, as {"read": 1234}. Fails unless the server confirmed the command."""
    words = _command(protocol, "client", port, setpoint)
    done = subprocess.run(words, cwd=_ROOT, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr
    [seen] = _results(done.stdout)
    return seen
