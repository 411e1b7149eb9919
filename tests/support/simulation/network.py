"""TCP in memory, between named hosts, with partitions and a count of the bytes on each link."""

import asyncio
import errno
import ipaddress
import itertools
import math
import os
import socket
from collections import Counter
from dataclasses import dataclass

LOOPBACK = "127.0.0.1"
_LATENCY = 0.001
_HEADERS, _SEGMENT = 52, 1448
_SYN_RETRY = 1.0
_END = None  # in place of data: the sender has closed


@dataclass(eq=False)
class Host:
    name: str
    ip: str
    mac: str
    clock_error: float = 0.0
    """Seconds by which its wall clock is ahead."""


def _link(one, other):
    return frozenset((one, other))


def _os_error(number):
    return OSError(number, os.strerror(number))


class Network:
    def __init__(self, now):
        self._now = now
        self.hosts = {}
        self.behind_nat = set()
        """Hosts that no other can connect to."""
        self._cut = set()
        self._bytes = Counter()
        self._shapes, self._busy_until = {}, Counter()
        self._listeners = {}  # by host and port
        self._transports = {}  # an ordered set of the open ones
        self._held = []  # what a cut link has not delivered
        self._ports = itertools.count(40000)

    def host(self, name):
        """Made at its first mention."""
        if name not in self.hosts:
            self.hosts[name] = Host(name, f"192.0.2.{len(self.hosts) + 1}", self.new_mac())
        return self.hosts[name]

    def new_mac(self):
        return (b"\x02\x00" + next(self._ports).to_bytes(4)).hex(":")

    def cut(self, one, other):
        """Packets vanish, and neither end is told."""
        self._cut.add(_link(one, other))

    def heal(self, one, other):
        """What was sent meanwhile arrives now, as TCP would retransmit it."""
        self._cut.discard(_link(one, other))
        held, self._held = self._held, []
        for sender, data in held:
            self.carry(sender, data)

    def shape(self, host, round_trip, bits_per_second=math.inf):
        """Put a host behind one half-duplex channel, for all but its own device."""
        self._shapes[host] = (round_trip / 2, bits_per_second)

    def _transit(self, one, other, size):
        slow = next((name for name in (one, other) if name in self._shapes), None)
        if slow is None or one == other or "-device" in one + other:
            return _LATENCY
        delay, rate = self._shapes[slow]
        now = self._now()
        done = max(now, self._busy_until[slow]) + 8 * (size + _HEADERS) / rate
        self._busy_until[slow] = done
        return done - now + delay

    def forget_connections(self, host):
        """As a NAT that has lost its mappings: what is sent on them vanishes."""
        for transport in self._transports:
            ends = {transport.loop.host.name, transport.peer.loop.host.name}
            transport.is_lost |= host in ends and len(ends) > 1 and f"{host}-device" not in ends

    def reaches(self, one, other):
        return _link(one, other) not in self._cut

    def bytes_between(self, one, other):
        """Delivered so far in both directions, without TCP and IP headers."""
        return self._bytes[_link(one, other)]

    def resolve(self, name):
        try:
            return str(ipaddress.ip_address(name))
        except ValueError:
            if name not in self.hosts:
                raise socket.gaierror(socket.EAI_NONAME, "Name or service not known") from None
            return self.hosts[name].ip

    def listen(self, loop, factory, ip, port):
        place = (loop.host, port or next(self._ports))
        if place in self._listeners:
            raise _os_error(errno.EADDRINUSE)
        self._listeners[place] = _Listener(self._listeners, place, loop, factory, ip)
        return self._listeners[place]

    async def connect(self, loop, factory, name, port):
        ip, source = self.resolve(name), loop.host
        hosts = (host for host in self.hosts.values() if host.ip == ip)
        target = source if ip == LOOPBACK else next(hosts, None)
        hidden = target is not source and target and target.name in self.behind_nat
        while hidden or not (loop.alive and target and self.reaches(source.name, target.name)):
            await asyncio.sleep(_SYN_RETRY)
        round_trip = loop.create_future()
        seconds = 2 * self._transit(source.name, target.name, 0)
        loop.after(seconds, lambda: round_trip.done() or round_trip.set_result(None))
        await round_trip
        listener = self._listeners.get((target, port))
        if not (loop.alive and listener and listener.ip in (ip, "0.0.0.0")):
            raise _os_error(errno.ECONNREFUSED)
        near = _Transport(self, loop, (ip if ip == LOOPBACK else source.ip, next(self._ports)))
        far = _Transport(self, listener.loop, (ip, port))
        near.peer, far.peer = far, near
        self._transports |= {near: None, far: None}
        listener.loop.after(seconds / 2 - _LATENCY, far.open, listener.factory)
        near.open(factory)
        return near, near.protocol

    def carry(self, sender, data):
        receiver = sender.peer
        link = _link(sender.loop.host.name, receiver.loop.host.name)
        if sender.is_lost:
            return
        if link in self._cut:
            self._held.append((sender, data))
            return
        self._bytes[link] += len(data or b"")
        names = (sender.loop.host.name, receiver.loop.host.name)
        pieces = [data]
        if data and not self._shapes.keys().isdisjoint(names):
            pieces = [data[at : at + _SEGMENT] for at in range(0, len(data), _SEGMENT)]
        for piece in pieces if receiver.loop.alive else ():
            receiver.loop.after(self._transit(*names, len(piece or b"")), receiver.arrive, piece)

    def closed(self, transport):
        self._transports.pop(transport, None)

    def drop_process(self, loop, silently):
        for listener in [each for each in self._listeners.values() if each.loop is loop]:
            listener.close()
        for transport in [each for each in self._transports if each.loop is loop]:
            transport.close(silently=silently)
        if silently:
            self._held = [(sender, data) for sender, data in self._held if sender.loop is not loop]


class _Listener:
    """What `create_server` returns, and its one socket."""

    def __init__(self, listeners, place, loop, factory, ip):
        self._listeners, self._place = listeners, place
        self.loop, self.factory, self.ip = loop, factory, ip
        self.sockets = [self]

    def getsockname(self):
        return self.ip, self._place[1]

    def setsockopt(self, *_):
        pass

    def close(self):
        if self._listeners.get(self._place) is self:
            del self._listeners[self._place]


class _Transport(asyncio.Transport):
    """Its send buffer has no limit, so it never asks its protocol to pause writing."""

    def __init__(self, network, loop, address):
        self._network, self.loop, self.address = network, loop, address
        self.peer = self.protocol = None
        self._closed = self._paused = self.is_lost = False
        self._unread = []

    def open(self, factory):
        if not self._closed:
            self.protocol = factory()
            self.protocol.connection_made(self)
            self._read()

    def get_extra_info(self, name, default=None):
        return {"sockname": self.address, "peername": self.peer.address}.get(name, default)

    def write(self, data):
        if data and not self._closed:
            self._network.carry(self, bytes(data))

    def arrive(self, data):
        self._unread.append(data)
        self._read()

    def _read(self):
        while self._unread and self.protocol and not (self._paused or self._closed):
            if (data := self._unread.pop(0)) is not _END:
                self.protocol.data_received(data)
            elif not self.protocol.eof_received():
                self.close()

    def pause_reading(self):
        self._paused = True

    def resume_reading(self):
        if self._paused:
            self._paused = False
            self.loop.call_soon(self._read)

    def set_write_buffer_limits(self, high=None, low=None):
        pass

    def get_write_buffer_size(self):
        return 0

    def is_closing(self):
        return self._closed

    def close(self, *, silently=False):
        if self._closed:
            return
        self._closed = True
        self._network.closed(self)
        if not silently:
            self._network.carry(self, _END)
        if self.protocol:
            self.loop.call_soon(self.protocol.connection_lost, None)

    abort = close
