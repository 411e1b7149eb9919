"""pymodbus on a serial line that is as slow as a real one."""

import time

from tests.support.serial import SerialBus, memory

BAUD = 9600
CHARACTER = 11 / BAUD
GAP = 3.5 * CHARACTER


def exchange_time(registers):
    """The least that a read takes on the line: its request, its reply and the pause after each."""
    return (8 + 5 + 2 * registers) * CHARACTER + 2 * GAP


class PacedBus(SerialBus):
    """A reply ends when it would have on the line, and comes in bursts as from a USB adapter."""

    def __init__(self, directory):
        super().__init__(directory, [memory(1)], baud=BAUD)
        at_once = self.cable.deliver

        def deliver(data):
            asked_at, request = self.cable.sent[-1]
            start = asked_at + len(request) * CHARACTER + GAP
            for at in range(0, len(data), 14):
                piece = data[at : at + 14]
                time.sleep(max(0, start + (at + len(piece)) * CHARACTER - time.monotonic()))
                at_once(piece)

        self.cable.deliver = deliver

    @property
    def requests(self):
        return len(self.cable.sent)
