"""Frames: a 24-bit length, a type byte and a body."""

from enum import IntEnum

from modware.errors import ProtocolError
from modware.protocol.limits import MAX_FRAME

MAGIC = b"MODW"
VERSION = 1
PREAMBLE = MAGIC + bytes((VERSION,))


class Kind(IntEnum):
    MAC_REQUEST = 0x01
    MAC_REPLY = 0x02
    TICKET = 0x03
    TICKET_SIGNATURE = 0x04
    CALL = 0x05
    CALL_CHALLENGE = 0x06
    CALL_PROOF = 0x07
    HELLO = 0x10
    CHALLENGE = 0x11
    PROOF = 0x12
    ATTEST = 0x13
    REFUSAL = 0x1F
    # The rest are records.
    REQUEST = 0x20
    RESPONSE = 0x21
    HEARTBEAT = 0x22
    CONTROL = 0x23
    CONTROL_PART = 0x24
    SWITCH = 0x25
    STREAM_DATA = 0x26
    STREAM_RECEIPT = 0x27
    REKEY_HELLO = 0x30
    REKEY_CHALLENGE = 0x31
    REKEY_PROOF = 0x32
    REKEY_ATTEST = 0x33
    REKEY_REFUSAL = 0x3F


REKEY = Kind.REKEY_HELLO - Kind.HELLO
"""Added to the type of a handshake frame when it travels inside a record."""


def frame(kind: int, body: bytes) -> bytes:
    return (len(body) << 8 | kind).to_bytes(4) + body


def too_long(size: int) -> ProtocolError:
    return ProtocolError(
        "frame_too_long", f"a frame of {size} bytes is over the limit of {MAX_FRAME}"
    )


def next_frame(data: bytes) -> tuple[int, bytes, bytes] | None:
    """The type and body of the first frame, and the bytes after it; None if incomplete."""
    if len(data) < 4:
        return None
    size = int.from_bytes(data[:3])
    if data[3] == 0:
        raise ProtocolError(
            "plain_modbus",
            "this looks like plain Modbus; point masters at a ModwareClient's listen address",
        )
    if size > MAX_FRAME:
        raise too_long(size)
    if len(data) < 4 + size:
        return None
    return data[3], data[4 : 4 + size], data[4 + size :]


def after_preamble(body: bytes) -> bytes:
    if len(body) < len(PREAMBLE) or not body.startswith(MAGIC):
        raise ProtocolError("not_modware", "the first frame lacks Modware's magic")
    if body[len(MAGIC)] != VERSION:
        raise ProtocolError(
            "bad_version", f"protocol version {body[len(MAGIC)]} was offered; we speak {VERSION}"
        )
    return body[len(PREAMBLE) :]
