"""A small Modbus TCP device: 1,000 registers and 1,000 coils, each also seen as inputs."""

import asyncio
import struct
from typing import Any

from modware.errors import ProtocolError
from modware.modbus import mbap
from modware.modbus import pdu as modbus

_SIZE = 1000
_ILLEGAL_ADDRESS = 2
_MOST = {1: 2000, 2: 2000, 3: 125, 4: 125, 5: 1, 6: 1, 15: 1968, 16: 123}


class Plc:
    def __init__(self) -> None:
        self.requests = 0
        self._registers, self._coils = bytearray(2 * _SIZE), [0] * _SIZE

    def answer(self, request: bytes) -> bytes:
        self.requests += 1
        function = request[0]
        if function not in _MOST or not modbus.well_sized(request):
            return modbus.exception(request, modbus.ILLEGAL_FUNCTION)
        first, value = struct.unpack_from("!HH", request, 1)
        count, data = (1, request[3:]) if function in (5, 6) else (value, request[6:])
        size = (count + 7) // 8 if function in (1, 2, 15) else 2 * count
        if not 1 <= count <= _MOST[function] or (function > 6 and len(data) != size):
            return modbus.exception(request, modbus.ILLEGAL_VALUE)
        if first + count > _SIZE:
            return modbus.exception(request, _ILLEGAL_ADDRESS)
        if function <= 2:
            bits = sum(bit << n for n, bit in enumerate(self._coils[first : first + count]))
            return bytes((function, size)) + bits.to_bytes(size, "little")
        if function <= 4:
            return bytes((function, size)) + self._registers[2 * first : 2 * first + size]
        if function in (5, 15):
            self._coils[first : first + count] = [data[n // 8] >> n % 8 & 1 for n in range(count)]
        else:
            self._registers[2 * first : 2 * first + size] = data
        return modbus.acknowledgement(request)


class PlcConnection(asyncio.Protocol):
    def __init__(self, plc: Plc) -> None:
        self._plc, self._buffer = plc, b""

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        try:
            while found := mbap.next_request(self._buffer, 0):
                end, transaction, unit, pdu = found
                self._buffer = self._buffer[end:]
                if pdu:
                    self._transport.write(mbap.frame(transaction, unit, self._plc.answer(pdu)))
        except ProtocolError:
            self._transport.close()
