"""Where in a stream of requests a device may take a frame to begin.

These are read from the devices' source. They only aim the generator and judge nothing, so a mistake
here can waste a sequence but cannot fail a test. Each takes the frames as they were sent, assumes
that nothing else and no pause comes between them, and yields (offset, the offsets of the bytes that
led the parser there).
"""

import functools
import itertools


def _libmodbus_request(function):
    """The size of the fixed fields, and whether the last of them counts further bytes."""
    if function <= 6:
        return 4, False
    return {15: (5, True), 16: (5, True), 22: (6, False), 23: (9, True)}.get(function, (0, False))


def _libmodbus_reply(function):
    if function in (5, 6, 15, 16, 22):
        return 6 if function == 22 else 4, False
    return 1, function <= 4 or function in (17, 23)


def libmodbus(framing, frames, unit, *, checksum_first):
    """`_modbus_receive_msg` sizes by function, and never looks at a pause or an MBAP length.

    On a bus, what follows a request for another unit is skipped as that unit's reply. Version 3.1.6
    does so whatever the request's CRC. Version 3.1.12 checks the CRC first.
    """
    stream, at, decisive, skipping = b"".join(frames), 0, [], False
    while (function_at := at + framing.header) < len(stream):
        if not skipping:
            yield at, tuple(decisive)
        fixed, counted = (_libmodbus_reply if skipping else _libmodbus_request)(stream[function_at])
        end = function_at + 1 + fixed
        if end > len(stream):
            return
        decisive += [function_at, end - 1] if counted else [function_at]
        whole = end + (stream[end - 1] if counted else 0) + framing.trailer
        if whole - at > framing.longest:
            at, skipping = end, False
            continue
        foreign = framing.trailer and stream[at] not in (0, unit)
        noticed = not (checksum_first and any(framing.damage(stream[at:whole])))
        at, skipping = whole, foreign and noticed and not skipping


_PYMODBUS_FUNCTIONS = {*range(1, 9), 11, 12, 15, 16, 17, *range(20, 25), 43, *range(0x81, 0x100)}


def pymodbus(_framing, frames, _unit):
    """`FramerRTU.decode` skips to the first function that it knows, and never gives up waiting."""
    stream = b"".join(frames)
    for start in itertools.accumulate(map(len, frames[:-1]), initial=0):
        for at in range(start, len(stream) - 1):
            yield at, tuple(range(start + 1, at))
            if stream[at + 1] in _PYMODBUS_FUNCTIONS:
                break


def anywhere(_framing, frames, _unit):
    """A parser that searches for its unit id, or that noise has put out of step."""
    return ((at, ()) for at in range(sum(map(len, frames))))


LIBMODBUS_3_1_6 = functools.partial(libmodbus, checksum_first=False)
LIBMODBUS_3_1_12 = functools.partial(libmodbus, checksum_first=True)
