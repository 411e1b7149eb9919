"""Serial buses over pseudo-terminals, with pymodbus as the equipment on them.

with SerialBus(tmp_path, [memory(1), drive(2)]) as bus:
    master = local.start_all(bus.url)
"""

import asyncio
import contextlib
import os
import select
import threading
import time
import tty

from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support.tools import HOST, reserve_port

COMMAND, FREQUENCY = 0x2000, 0x2001
OUTPUT_FREQUENCY, OUTPUT_CURRENT, OUTPUT_VOLTAGE = 0x2103, 0x2104, 0x2106
STOP, START = 1, 2
RUNNING_CURRENT, RUNNING_VOLTAGE = 42, 2300


def memory(unit, size=256):
    """A unit with `size` of each of the four kinds of value, all 0."""
    bits = [[SimData(0, values=[False] * size, datatype=DataType.BITS)] for _ in range(2)]
    words = [[SimData(0, size, 0, DataType.REGISTERS)] for _ in range(2)]
    return SimDevice(unit, (*bits, *words))


def drive(unit):
    """A Delta VFD-B with no ramp: while it runs, its output is at the frequency that was set."""

    async def act(_function, base, _address, _count, registers, _written):
        running = registers[COMMAND - base] == START
        registers[OUTPUT_FREQUENCY - base] = running * registers[FREQUENCY - base]
        registers[OUTPUT_CURRENT - base] = running * RUNNING_CURRENT
        registers[OUTPUT_VOLTAGE - base] = running * RUNNING_VOLTAGE

    commands = SimData(COMMAND, 2, 0, DataType.REGISTERS)
    readings = SimData(0x2100, 7, 0, DataType.REGISTERS, readonly=True)
    return SimDevice(unit, [commands, readings], action=act)


class Terminal:
    """Holds both ends, so that it outlives whoever opens `name`."""

    def __init__(self):
        self.fd, self._held = os.openpty()
        tty.setraw(self._held)
        self.name = os.ttyname(self._held)

    def close(self):
        os.close(self.fd)
        os.close(self._held)


class Cable:
    """An adapter at `path` for Modware, wired to the terminal `far_end` for the equipment.

    `sent` and `answered` hold the (time, bytes) that went each way. With `echo` the adapter hears
    itself. With `burst` it hands over that many bytes every 16 ms.
    """

    def __init__(self, path, echo=False, burst=None):
        self.path, self.echo, self.burst = path, echo, burst
        self.sent, self.answered = [], []
        self._far, self._near = Terminal(), None
        self.far_end = self._far.name
        self.plug_in()

    def plug_in(self):
        self._near = Terminal()
        self._stop = os.pipe()
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()
        self.path.symlink_to(self._near.name)

    def unplug(self):
        self.path.unlink()
        os.write(self._stop[1], b"!")
        self._thread.join()
        for fd in self._stop:
            os.close(fd)
        self._near.close()
        self._near = None

    def close(self):
        if self._near:
            self.unplug()
        self._far.close()

    def deliver(self, data):
        """To Modware, as if from the bus."""
        step = self.burst or len(data)
        for at in range(0, len(data), step):
            time.sleep(0.016 if at else 0)
            os.write(self._near.fd, data[at : at + step])

    def _carry(self):
        near, far, stop = self._near.fd, self._far.fd, self._stop[0]
        while stop not in (ready := select.select([near, far, stop], [], [])[0]):
            data = os.read(ready[0], 4096)
            if ready[0] == near:
                self.sent.append((time.monotonic(), data))
                if self.echo:
                    self.deliver(data)
                os.write(far, data)
            else:
                self.answered.append((time.monotonic(), data))
                self.deliver(data)


class _Pymodbus:
    """Runs a pymodbus server on a thread. Units that it lacks stay silent, as on a real bus."""

    def __init__(self, kind, units, framing, **place):
        self._cleanup = contextlib.ExitStack()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

        async def start():
            server = kind(
                units,
                framer=FramerType(framing),
                ignore_missing_devices=True,
                broadcast_enable=True,
                **place,
            )
            await server.serve_forever(background=True)
            return server

        self._server = self._run(start())

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(20)

    def register(self, unit, address):
        """A holding register, read without using the bus."""
        return self._run(self._server.async_getValues(unit, 3, address))[0]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._run(self._server.shutdown())
        self._run(asyncio.sleep(0))
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        self._cleanup.close()


class SerialBus(_Pymodbus):
    """`framing` is "rtu" or "ascii". The other options are those of `cable`, a Cable."""

    def __init__(self, directory, units, framing="rtu", baud=115200, **options):
        self.cable = Cable(directory / "ttyUSB0", **options)
        self.url = f"{framing}://{self.cable.path}?baud={baud}"
        super().__init__(ModbusSerialServer, units, framing, port=self.cable.far_end)
        self._cleanup.callback(self.cable.close)


class Converter(_Pymodbus):
    """Raw RTU behind a TCP port."""

    def __init__(self, units):
        port = reserve_port()
        self.url = f"rtu+tcp://{HOST}:{port}"
        super().__init__(ModbusTcpServer, units, "rtu", address=(HOST, port))
