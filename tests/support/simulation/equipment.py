"""What surrounds the product in a simulation: a Modbus device, a master and a monitor."""

import asyncio
import struct

from tests.support.simulation.network import LOOPBACK

_MBAP = struct.Struct("!HHHB")
_REGISTER = struct.Struct("!BHH")  # function, address, and a value or a count
_PATIENCE = 60.0


def read_request():
    return _REGISTER.pack(3, 0, 1)


def write_request(value):
    return _REGISTER.pack(6, 0, value)


def _frame(transaction, unit, pdu):
    return _MBAP.pack(transaction, 0, len(pdu) + 1, unit) + pdu


class Device:
    """One holding register, which remembers every value that was written to it."""

    def __init__(self):
        self.written = []

    def connection(self):
        return _DeviceConnection(self)

    def answer(self, pdu):
        if pdu == read_request():
            return b"\x03\x02" + (self.written or [0])[-1].to_bytes(2)
        if pdu[0] == 6:
            self.written.append(_REGISTER.unpack(pdu)[2])
            return pdu
        return bytes([pdu[0] | 0x80, 1])


class _DeviceConnection(asyncio.Protocol):
    def __init__(self, device):
        self._device = device

    def connection_made(self, transport):
        self._transport = transport

    def data_received(self, data):
        while data:  # the simulated network never splits a write
            transaction, _, length, unit = _MBAP.unpack_from(data)
            pdu, data = data[_MBAP.size : 6 + length], data[6 + length :]
            self._transport.write(_frame(transaction, unit, self._device.answer(pdu)))


class _Reply(asyncio.Protocol):
    def __init__(self):
        self.data = asyncio.get_running_loop().create_future()

    def data_received(self, data):
        if not self.data.done():
            self.data.set_result(data)

    def connection_lost(self, exc):
        self.data_received(b"")


async def _exchange(port, request):
    """Empty if nothing listens or nothing answers."""
    try:
        transport, reply = await asyncio.get_running_loop().create_connection(
            _Reply, LOOPBACK, port
        )
    except ConnectionRefusedError:
        return b""
    try:
        transport.write(request)
        async with asyncio.timeout(_PATIENCE):
            return await reply.data
    except TimeoutError:
        return b""
    finally:
        transport.close()


async def ask_modbus(port, pdu):
    """The reply's PDU, as a master on this host gets it."""
    return (await _exchange(port, _frame(1, 1, pdu)))[_MBAP.size :]


async def http_get(port, path):
    """The status code and the body."""
    reply = await _exchange(port, f"GET {path} HTTP/1.1\r\n\r\n".encode())
    head, _, body = reply.decode().partition("\r\n\r\n")
    return int(head.split()[1]), body
