"""Linux's RS-485 direction control, as linux/serial.h defines it."""

import errno
import struct
import sys

from modware.endpoints.line_options import Rs485
from modware.errors import LinkError, os_reason

GET, SET = 0x542E, 0x542F  # TIOCGRS485 and TIOCSRS485, on x86, ARM and RISC-V
ENABLED, RTS_ON_SEND, RTS_AFTER_SEND = 1, 2, 4
LAYOUT = struct.Struct("III20s")  # flags, the two delays, and what we leave alone


def enable(descriptor: int, wanted: Rs485) -> None:
    """Raises LinkError. Other flags stay, such as a board's bus termination."""
    if sys.platform != "linux":
        raise LinkError("unreachable", "rs485 works only on Linux; set it in the port's driver")
    import fcntl

    polarity = RTS_ON_SEND | RTS_AFTER_SEND
    ours = ENABLED | (RTS_ON_SEND if wanted.high_while_sending else RTS_AFTER_SEND)
    try:
        flags, _, _, rest = LAYOUT.unpack(fcntl.ioctl(descriptor, GET, bytes(LAYOUT.size)))
        asked = LAYOUT.pack(flags & ~polarity | ours, wanted.before_ms, wanted.after_ms, rest)
        flags, *delays, _ = LAYOUT.unpack(fcntl.ioctl(descriptor, SET, asked))
    except OSError as error:
        why = "its driver lacks it" if error.errno == errno.ENOTTY else os_reason(error)
        fix = "remove rs485=true if the adapter switches direction by itself, as USB ones do"
        raise LinkError("unreachable", f"no RS-485 direction control: {why}; {fix}") from None
    # The kernel quietly drops what a driver cannot do, and hands back the rest.
    if (flags & (ENABLED | polarity), *delays) != (ours, wanted.before_ms, wanted.after_ms):
        raise LinkError(
            "unreachable", "its driver lacks that RS-485 polarity or delay; remove the rts options"
        )
