"""What a write stores, and where."""

from modware.modbus.dialects import ENRON, Dialect
from modware.modbus.enron import is_wide

_DATA_AT = {5: 3, 6: 3, 15: 6, 16: 6, 23: 10}
_COIL_STATES = {b"\xff\0": 1, b"\0\0": 0}


def written(request: bytes, dialect: Dialect) -> dict[int, int | str]:
    """By address, for a well-sized request. It is empty unless the function writes by address.

    A value is a number without a sign, or text where the request does not give one.
    """
    function = request[0]
    if function == 22:
        masks = f"AND 0x{request[3:5].hex()} OR 0x{request[5:7].hex()}"
        return {int.from_bytes(request[1:3]): masks}
    if function not in _DATA_AT:
        return {}
    (first, last), data = dialect.spans(request)[-1], request[_DATA_AT[function] :]
    if function == 5:
        return {first: _COIL_STATES.get(data, f"0x{data.hex()}")}
    if function == 15:
        values = [byte >> bit & 1 for byte in data for bit in range(8)]
    else:
        width = 4 if dialect is ENRON and function != 23 and is_wide(first, last) else 2
        values = [int.from_bytes(data[at : at + width]) for at in range(0, len(data), width)]
    return dict(zip(range(first, last + 1), values, strict=False))
