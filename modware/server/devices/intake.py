"""A first look at a device's bytes: a converter's chatter, and signs of the wrong framing."""

from modware.modbus.framer import LONGEST_FRAME
from modware.modbus.recognition import framing_of
from modware.server.devices.settings import DeviceSettings

_DISTINCT = 4  # a shorter heartbeat could well be the start of a reply


def without_chatter(data: bytes, chatter: list[bytes]) -> bytes:
    """Only for bytes that come between frames, since a register may well hold the same."""
    while found := next((each for each in chatter if _begins_with(data, each)), None):
        data = data[len(found) :]
    return data


def _begins_with(data: bytes, known: bytes) -> bool:
    return data == known or (len(known) >= _DISTINCT and data.startswith(known))


class FramingWatch:
    """For a device that has never answered."""

    def __init__(self) -> None:
        self.heard = b""
        """Since the last request."""

    def hear(self, data: bytes, settings: DeviceSettings) -> str:
        """What to log. Empty unless it plainly speaks another framing."""
        self.heard = (self.heard + data)[:LONGEST_FRAME]
        spoken = framing_of(self.heard)
        right = spoken and settings.url.spoken_as(spoken)
        return f"the device speaks another framing; set url = {right}" if right else ""
