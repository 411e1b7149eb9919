"""Other people's Modbus stacks as devices, each in a process of its own.

with Unit(tmp_path, "libmodbus") as unit:    # Modbus TCP. For a bus, see bus.py
    master = local.start_all(unit.ready().url)
    ...
    assert unit.tables.changes() == {}
"""

import socket
import subprocess
import sys
from pathlib import Path

from tests.support import libmodbus, tables
from tests.support.tools import HOST, reserve_port, until

LIBMODBUS, REFUSING, PYMODBUS = "libmodbus", "refusing", "pymodbus"
"""REFUSING is libmodbus in firmware that calls modbus_reply_exception for functions it lacks."""

PYMODBUS_COMMAND = [sys.executable, "-m", "tests.support.pymodbus_device"]
ROOT = Path(__file__).parents[2]


class Unit:
    """On `terminal` with `framing`, or else on a TCP port, where libmodbus takes any unit id."""

    def __init__(self, directory, stack, number=1, terminal=None, framing="rtu"):
        self.stack, self.number = stack, number
        memory, self._journal = directory / f"unit-{number}.tables", directory / f"unit-{number}"
        tables.create(memory, number)
        self.tables = tables.Tables(memory)
        port = self.port = None if terminal else reserve_port()
        self.url = port and f"tcp://{HOST}:{port}"
        if stack == PYMODBUS:
            framing = framing if terminal else "socket"
            self._start([*PYMODBUS_COMMAND, memory, framing, number, terminal or port])
            return
        words = [libmodbus.program(), memory, "refusing" if stack == REFUSING else "plain", number]
        if terminal:
            assert framing == "rtu", "libmodbus has no other serial framing"
            self._start([*words, terminal])
        else:
            with socket.create_server((HOST, port)) as listener:
                self._start(words, listener)

    def _start(self, words, stdin=subprocess.DEVNULL):
        with self._journal.open("wb") as journal:
            self._process = subprocess.Popen(
                list(map(str, words)), stdin=stdin, stdout=journal, cwd=ROOT
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def _lines(self):
        status = self._process.poll()
        assert status is None, f"{self.stack} unit {self.number} ended with status {status}"
        return self._journal.read_text().split("\n")[:-1]

    def ready(self):
        until(self._lines, 90, f"{self.stack} starting")
        return self

    def taken(self):
        """The unit id and PDU of each request, as this stack understood it.

        Of a PDU, pymodbus gives only the function.
        """
        return [bytes.fromhex(line) for line in self._lines()[1:]]
