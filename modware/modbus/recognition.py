"""Tells from a peer's bytes which framing it speaks, so that a log line can name the right URL."""

import re

from modware.modbus import ascii, mbap, rtu

_TLS_RECORD = re.compile(rb"[\x15\x16]\x03[\0-\x04]")  # an alert or a handshake


def framing_of(data: bytes) -> str | None:
    """One of mbap, rtu, ascii and tls, if the bytes are a whole frame of it."""
    for name, framing in (("mbap", mbap), ("ascii", ascii), ("rtu", rtu)):
        if framing.unframe(data):
            return name
    is_tls = _TLS_RECORD.match(data) and 2 <= int.from_bytes(data[3:5]) <= len(data) - 5
    return "tls" if is_tls else None
