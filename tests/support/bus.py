"""A multi-drop bus on pseudo-terminals: whatever one station sends, all the others hear.

with Bus(tmp_path) as bus:
    first, second = bus.add(LIBMODBUS, 1), bus.add(PYMODBUS, 10)
    master = local.start_all(bus.ready().serial_url())    # or converter_url()

Two stations that send at once are heard one after the other.
"""

import contextlib
import os
import select
import socket
import threading
import time
from typing import NamedTuple

from tests.support.serial import Terminal
from tests.support.tools import HOST, reserve_port
from tests.support.units import Unit

MASTER = "master"
BYTE_TIME = 11 / 19200  # at the default baud rate


class Transmission(NamedTuple):
    time: float
    sender: str
    data: bytes


class Bus:
    """The bus only carries bytes. `framing` is for the units and the URLs.

    A transmission arrives whole and at once, or with `burst` that many bytes at a time.
    """

    def __init__(self, directory, framing="rtu", burst=None):
        self.units, self.traffic = [], []
        self._directory, self._framing, self._burst = directory, framing, burst
        self._cleanup = contextlib.ExitStack()
        self._stations = {}  # names by descriptor
        self._terminals = {}  # by name
        self._listener = self._connection = None
        self._lock, self._open = threading.Lock(), True
        self._woken, self._wake = os.pipe()
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._open = False
        os.write(self._wake, b"!")
        self._thread.join()
        self._hang_up()
        self._cleanup.close()
        os.close(self._woken)
        os.close(self._wake)

    def attach(self, name):
        """The path of a new station's terminal."""
        terminal = Terminal()
        self._cleanup.callback(terminal.close)
        os.set_blocking(terminal.fd, False)
        with self._lock:
            self._stations[terminal.fd], self._terminals[name] = name, terminal
        os.write(self._wake, b"!")
        return terminal.name

    def add(self, stack, number):
        unit = Unit(self._directory, stack, number, self.attach(f"unit {number}"), self._framing)
        self.units.append(self._cleanup.enter_context(unit))
        return unit

    def ready(self):
        for unit in self.units:
            unit.ready()
        return self

    def serial_url(self):
        return f"{self._framing}://{self.attach(MASTER)}"

    def converter_url(self):
        """A transparent converter, in which a new connection replaces the old one."""
        port = reserve_port()
        self._listener = self._cleanup.enter_context(socket.create_server((HOST, port)))
        os.write(self._wake, b"!")
        return f"{self._framing}+tcp://{HOST}:{port}"

    def transmit(self, data, sender=MASTER):
        """As a station that is not attached."""
        with self._lock:
            self._spread(data, sender)

    def whisper(self, unit, data):
        """Bytes that only one unit hears."""
        os.write(self._terminals[f"unit {unit.number}"].fd, data)

    def _spread(self, data, sender):
        self.traffic.append(Transmission(time.monotonic(), sender, data))
        listeners = [descriptor for descriptor, name in self._stations.items() if name != sender]
        step, start = self._burst or len(data), time.monotonic()
        for at in range(0, len(data), step):
            if at:
                time.sleep(max(0, start + at * BYTE_TIME - time.monotonic()))
            for descriptor in listeners:
                with contextlib.suppress(OSError):  # a line does not wait for a deaf station
                    os.write(descriptor, data[at : at + step])

    def _carry(self):
        while self._open:
            poll = select.poll()
            with self._lock:
                for source in filter(None, (self._woken, *self._stations, self._listener)):
                    poll.register(source, select.POLLIN)
            # One source at a time, since serving it may close another.
            descriptor, _ = poll.poll()[0]
            with self._lock:
                if descriptor == self._woken:
                    os.read(descriptor, 64)
                elif descriptor in self._stations:
                    self._hear(descriptor)
                else:
                    self._accept()

    def _hear(self, descriptor):
        try:
            data = os.read(descriptor, 4096)
        except BlockingIOError:
            return
        except ConnectionError:
            data = b""
        if data:
            self._spread(data, self._stations[descriptor])
        else:
            self._hang_up()

    def _accept(self):
        self._hang_up()
        self._connection, _ = self._listener.accept()
        self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection.setblocking(False)
        self._stations[self._connection.fileno()] = MASTER

    def _hang_up(self):
        if self._connection:
            del self._stations[self._connection.fileno()]
            self._connection.close()
            self._connection = None
