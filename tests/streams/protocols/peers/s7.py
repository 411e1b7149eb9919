"""python-snap7 at both ends. Data block 1 has the measured value and then the setpoint."""

import queue

import snap7
from snap7.type import SrvArea

BLOCK, MEASURED, SETPOINT = 1, 0, 2
DATA_WRITTEN = 0x00040000  # Snap7's evcDataWrite


def serve(host, port, reading, commanded):
    block, events = bytearray(reading.to_bytes(2) + bytes(2)), queue.Queue()
    server = snap7.Server(log=False)
    server.register_area(SrvArea.DB, BLOCK, block)
    server.set_events_callback(lambda event: events.put(event.EvtCode))
    server.start_to(host, port)
    while True:
        if events.get() == DATA_WRITTEN:
            commanded(int.from_bytes(block[SETPOINT:]))


def operate(host, port, setpoint):
    client = snap7.Client().connect(host, rack=0, slot=1, tcp_port=port)
    read = client.db_read(BLOCK, MEASURED, 2)
    client.db_write(BLOCK, SETPOINT, bytearray(setpoint.to_bytes(2)))
    client.disconnect()
    return {"read": int.from_bytes(read)}
