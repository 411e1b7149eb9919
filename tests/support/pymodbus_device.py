"""A pymodbus device that keeps its tables and reports its requests as libmodbus_device.c does.

    python -m tests.support.pymodbus_device TABLES FRAMING UNIT TERMINAL|PORT

Only the storage is ours. Framing, decoding and carrying out requests are pymodbus's.
"""

import asyncio
import logging
import sys

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.pdu.device import ModbusDeviceIdentification
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support.tables import ADDRESSES, Tables

IDENTITY = {"VendorName": "Company identification", "ProductCode": "Product code XX"}
IDENTITY |= {"MajorMinorRevision": "V2.11"}
TABLE_OF = {2: "discrete input", 4: "input register"} | dict.fromkeys((1, 5, 15), "coil")
TABLE_OF |= dict.fromkeys((3, 6, 16, 22, 23), "holding register")


class Storage:
    """What a pymodbus request asks of its server's `context`."""

    def __init__(self, tables, unit):
        self._tables, self._unit = tables, unit

    def device_ids(self):
        return [self._unit]

    def _table(self, unit, function):
        if unit != self._unit:
            raise NoSuchIdException(str(unit))
        return self._tables[TABLE_OF[function]]

    async def async_getValues(self, device_id, func_code, address, count=1):
        table = self._table(device_id, func_code)
        if address + count > ADDRESSES:
            return ExcCodes.ILLEGAL_ADDRESS
        values = table[address : address + count].tolist()
        return list(map(bool, values)) if table.format == "B" else values

    async def async_setValues(self, device_id, func_code, address, values):
        table = self._table(device_id, func_code)
        if address + len(values) > ADDRESSES:
            return ExcCodes.ILLEGAL_ADDRESS
        for at, value in enumerate(values, address):
            table[at] = value
        return None


async def serve(path, framing, unit, place):
    unit = int(unit)

    def note(sending, pdu):
        if not sending and pdu.dev_id in (0, unit):
            print(f"{pdu.dev_id:02x}{pdu.function_code:02x}", flush=True)
        return pdu

    options = {
        "framer": FramerType(framing),
        "identity": ModbusDeviceIdentification(info_name=IDENTITY),
        "ignore_missing_devices": True,
        "trace_pdu": note,
    }
    placeholder = SimDevice(unit, [SimData(0, 1, 0, DataType.REGISTERS)])
    if place.isdigit():
        server = ModbusTcpServer(placeholder, address=("127.0.0.1", int(place)), **options)
    else:
        server = ModbusSerialServer(placeholder, port=place, broadcast_enable=True, **options)
    server.context = Storage(Tables(path), unit)
    await server.serve_forever(background=True)
    print("ready", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    logging.disable()
    asyncio.run(serve(*sys.argv[1:]))
