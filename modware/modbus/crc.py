"""CRC-16/MODBUS."""


def _table_entry(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value


_TABLE = [_table_entry(byte) for byte in range(256)]


def crc(data: bytes, value: int = 0xFFFF) -> int:
    """It is 0 over a frame that ends in its own CRC. `value` is that of the bytes before."""
    for byte in data:
        value = value >> 8 ^ _TABLE[(value ^ byte) & 0xFF]
    return value


def with_crc(body: bytes) -> bytes:
    return body + crc(body).to_bytes(2, "little")
