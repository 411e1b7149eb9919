"""A device's four tables, in a file that both the device and the test map."""

import mmap
import random

ADDRESSES = 65536
LAYOUT = {
    "coil": (0, "B"),
    "discrete input": (ADDRESSES, "B"),
    "holding register": (2 * ADDRESSES, "H"),
    "input register": (4 * ADDRESSES, "H"),
}
"""Offsets and item types, as `struct tables` in libmodbus_device.c has them."""


def create(path, seed):
    """Every address exists, and holds noise: a stray write of 0 would not show among zeros."""
    chooser = random.Random(seed)
    bits = chooser.randbytes(2 * ADDRESSES).translate(bytes((0, 1)) * 128)
    path.write_bytes(bits + chooser.randbytes(4 * ADDRESSES))


class Tables:
    """`tables["coil"][5]` is the device's own memory, and so is current without any request."""

    def __init__(self, path):
        with open(path, "r+b") as file:
            self._memory = mmap.mmap(file.fileno(), 0)
        self._seen = bytes(self._memory)

    def __getitem__(self, table):
        return _view(self._memory, table)

    def changes(self):
        """Since the last call, as {(table, address): value}."""
        before, now = self._seen, bytes(self._memory)
        self._seen = now
        if now == before:
            return {}
        found = {}
        for table in LAYOUT:
            old, new = _view(before, table), _view(now, table)
            for start in range(0, ADDRESSES, 256):
                if old[start : start + 256].tobytes() != new[start : start + 256].tobytes():
                    block = range(start, start + 256)
                    found |= {(table, at): new[at] for at in block if old[at] != new[at]}
        return found


def _view(memory, table):
    offset, item = LAYOUT[table]
    return memoryview(memory)[offset:].cast(item)[:ADDRESSES]
