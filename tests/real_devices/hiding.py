"""Makes the bytes of some requests spell another frame, at any offset and across their borders.

A CRC is linear in the bits that it covers. So "these bytes are a frame with a good CRC" is a system
of linear equations in the bits that the sender may choose, even where the hidden frame runs through
the CRCs of the requests that carry it, or through a reply that echoes one.
"""

import itertools

ANY = None
WRITES = (
    (5, ANY, ANY, 0xFF, 0),
    (5, ANY, ANY, 0, 0),
    *[(6, ANY, ANY, ANY, ANY)] * 4,
    (15, ANY, ANY, 0, 8, 1, ANY),
    (16, ANY, ANY, 0, 1, 2, ANY, ANY),
    (16, ANY, ANY, 0, 6, 12, *[ANY] * 12),
    (22, *[ANY] * 6),
    (23, ANY, ANY, 0, 1, ANY, ANY, 0, 1, 2, ANY, ANY),
)
"""Patterns of PDUs. Function 6 asks the least of its carriers, and so fits most often."""

_BYTES_TO_VARY = 28  # enough for the longest pattern, and bounds the cost of one that cannot fit


def hide(framing, requests, pattern, offset, keep=()):
    """The requests, changed so that their stream has a frame like `pattern` at `offset`, or None.

    The stream's bytes at the offsets `keep` stay as they are.
    """
    frames = [each.on_the_wire(framing) for each in requests]
    stream, end = b"".join(frames), offset + len(pattern)
    if end > len(stream):
        return None
    wanted = {at: stream[at] for at in keep}
    wanted |= {at: byte for at, byte in enumerate(pattern, offset) if byte is not ANY}

    borders = list(itertools.accumulate(map(len, frames), initial=0))
    free = {
        borders[index] + framing.header + at: (index, at)
        for index, request in enumerate(requests)
        for at in request.free
    }
    fixed = {
        border + at
        for border, request in zip(borders, requests, strict=False)
        for at in range(framing.header + len(request.pdu))
    } - free.keys()
    if any(stream[at] != byte for at, byte in wanted.items() if at in fixed):
        return None

    def flipped(bits):
        pdus = [bytearray(each.pdu) for each in requests]
        for (index, at), mask in bits:
            pdus[index][at] ^= mask
        return [each._replace(pdu=bytes(pdu)) for each, pdu in zip(requests, pdus, strict=True)]

    def error(bits):
        data = b"".join(each.on_the_wire(framing) for each in flipped(bits))
        wrong = bytes(data[at] ^ byte for at, byte in wanted.items())
        return int.from_bytes(wrong + framing.damage(data[offset:end]))

    # The frame's last bytes first, so that its CRC is made to fit its address and not the reverse.
    order = sorted(free, key=lambda at: (not offset <= at < end, abs(end - at)))
    bits = [(free[at], 1 << shift) for at in order[:_BYTES_TO_VARY] for shift in range(8)]
    solution = _solve(bits, error)
    return None if solution is None else flipped(solution)


def _solve(bits, error):
    """A set of `bits` for which the affine function `error` is 0, by Gaussian elimination."""
    start, basis = error(()), {}

    def reduce(effect, chosen):
        while effect.bit_length() in basis:
            other, others = basis[effect.bit_length()]
            effect, chosen = effect ^ other, chosen ^ others
        return effect, chosen

    left, solution = start, frozenset()
    for bit in bits:
        if not left:
            break
        effect, chosen = reduce(error([bit]) ^ start, frozenset([bit]))
        if effect:
            basis[effect.bit_length()] = effect, chosen
            left, solution = reduce(left, solution)
    return None if left else solution
