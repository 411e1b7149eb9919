"""How requests look on the way to a device, and what makes a run of those bytes a frame."""

import struct


def _crc_of_byte(value):
    for _ in range(8):
        value = (value >> 1) ^ (0xA001 if value & 1 else 0)
    return value


_CRC_TABLE = [_crc_of_byte(value) for value in range(256)]


def crc(data):
    """Of a frame with its own CRC, this is two zeros."""
    value = 0xFFFF
    for byte in data:
        value = (value >> 8) ^ _CRC_TABLE[(value ^ byte) & 0xFF]
    return value.to_bytes(2, "little")


class Rtu:
    header, trailer, longest = 1, 2, 256

    @staticmethod
    def frame(unit, pdu):
        data = bytes((unit,)) + pdu
        return data + crc(data)

    @staticmethod
    def pattern(_chooser, unit, pdu):
        """The frame around the pattern of a PDU. In a pattern, None stands for any byte."""
        return [unit, *pdu, None, None]

    @staticmethod
    def damage(frame):
        """All zeros if the frame's checksum is right."""
        return crc(frame)


class Tcp:
    header, trailer, longest = 7, 0, 260

    @staticmethod
    def frame(unit, pdu):
        """The transaction id is the server's choice, so nothing can be built on it."""
        return struct.pack("!HHHB", 0, 0, len(pdu) + 1, unit) + pdu

    @staticmethod
    def pattern(chooser, unit, pdu):
        """libmodbus checks nothing in the header of a request, so any seven bytes will do."""
        return [*chooser.choice(([None, None, 0, 0, 0, len(pdu) + 1, unit], [None] * 7)), *pdu]

    @staticmethod
    def damage(_frame):
        return b""
