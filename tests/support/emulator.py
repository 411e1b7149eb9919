"""A slow, lossy link between two namespaces: a relay between a TUN device in each.

The kernel's own netem is missing from many kernels that tests run on.
"""

import fcntl
import os
import random
import select
import struct
import threading
from collections import deque
from time import monotonic
from typing import NamedTuple

import pytest

from tests.support.packets import PacketLog

PORT = "wan0"
"""The device's name at both ends."""
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


class Nature(NamedTuple):
    delay: float = 0.0
    """One way, in seconds, after the packet's last bit has been sent."""
    loss: float = 0.0
    """The share of packets, each way. A lost packet still takes its time on the channel."""
    bit_rate: float = float("inf")
    half_duplex: bool = False
    queue: int = 256 * 1024
    """Bytes that may wait for a channel. Further packets are dropped."""

    @property
    def round_trip(self):
        return 2 * self.delay


CELLULAR = Nature(delay=0.05, bit_rate=1e6)
SATELLITE = Nature(delay=0.3, loss=0.01, bit_rate=256e3, queue=64 * 1024)
RADIO = Nature(delay=1.5, loss=0.02, bit_rate=9600, half_duplex=True, queue=16 * 1024)


class Channel:
    """Sends one packet at a time, in the order that they came."""

    def __init__(self):
        self._free_at = 0.0
        self._waiting = deque()

    def hold(self, until):
        self._free_at = max(self._free_at, until)

    def send(self, size, now, nature):
        """When the packet's last bit leaves, or None if the queue has no room for it."""
        while self._waiting and self._waiting[0][0] <= now:
            self._waiting.popleft()
        if size + sum(waiting for _, waiting in self._waiting) > nature.queue:
            return None
        self._free_at = max(self._free_at, now) + 8 * size / nature.bit_rate
        self._waiting.append((self._free_at, size))
        return self._free_at


def _open_tun(namespace):
    with namespace.inside():
        try:
            fd = os.open("/dev/net/tun", os.O_RDWR)
        except OSError:
            pytest.skip("/dev/net/tun is not available")
        fcntl.ioctl(fd, _TUNSETIFF, struct.pack("16sH22x", PORT.encode(), _IFF_TUN | _IFF_NO_PI))
    # Without an IPv6 address the kernel sends no router solicitations, which would be counted.
    namespace.ip(f"link set {PORT} addrgenmode none", f"link set {PORT} up")
    return fd


class EmulatedLink:
    """Carries IPv4. "Outward" is from `near` to `far`. `nature` may be replaced at any time."""

    def __init__(self, near, far, nature, seed=1):
        self.nature = nature
        self.packets = PacketLog()
        """All that the two ends have sent, whether or not it arrived."""
        self.lost = self.overflowed = 0
        self._ends = {True: _open_tun(near), False: _open_tun(far)}
        self._channels = {True: Channel(), False: Channel()}
        # One for each direction, so that a seed loses the same packets however the two interleave.
        self._chance = {way: random.Random(f"{seed} {way}") for way in self._ends}
        self._flying = {way: deque() for way in self._ends}
        self._lock = threading.Lock()
        self._stopped, self._stop = os.pipe()
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def close(self):
        os.write(self._stop, b".")
        self._thread.join()
        for fd in (*self._ends.values(), self._stopped, self._stop):
            os.close(fd)

    def stall(self, seconds):
        """New packets wait in the queue, as in a fade or a handover. Returns when it will end."""
        until = monotonic() + seconds
        with self._lock:
            for channel in self._channels.values():
                channel.hold(until)
        return until

    def _relay(self):
        poller = select.poll()
        for fd in (*self._ends.values(), self._stopped):
            poller.register(fd, select.POLLIN)
        while True:
            due = [flying[0][0] for flying in self._flying.values() if flying]
            wait = max(0, min(due) - monotonic()) * 1000 if due else None
            readable = {fd for fd, _ in poller.poll(wait)}
            if self._stopped in readable:
                return
            for outward, fd in self._ends.items():
                if fd in readable:
                    self._take(os.read(fd, 65536), outward)
                flying = self._flying[outward]
                while flying and flying[0][0] <= monotonic():
                    os.write(self._ends[not outward], flying.popleft()[1])

    def _take(self, packet, outward):
        if packet[0] >> 4 != 4:
            return
        now, nature = monotonic(), self.nature
        self.packets.add(packet, outward, now)
        with self._lock:
            sent = self._channels[outward or nature.half_duplex].send(len(packet), now, nature)
        if sent is None:
            self.overflowed += 1
        elif self._chance[outward].random() < nature.loss:
            self.lost += 1
        else:
            self._flying[outward].append((sent + nature.delay, packet))
