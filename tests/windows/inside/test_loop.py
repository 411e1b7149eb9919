"""What asyncio's own Proactor loop gets wrong. Errors that wine never gives are put in by hand.

Resets are in ../test_streams.py, since only a Linux peer can tell one from a clean end here.
"""

import asyncio
import functools
import gc
import socket
from unittest import mock

import serialx

from modware.daemon import process
from modware.endpoints import serial
from modware.endpoints.url import EndpointUrl

HOST = "127.0.0.1"


def on_our_loop(test):
    @functools.wraps(test)
    def run(**fixtures):
        process.run(asyncio.wait_for(test(**fixtures), 20))

    return run


class Recorder(asyncio.Protocol):
    def __init__(self):
        self.heard = asyncio.Queue()
        self.data_received = self.connection_lost = self.heard.put_nowait

    def datagram_received(self, data, _address):
        self.heard.put_nowait(data)

    def error_received(self, error):
        self.heard.put_nowait(error)


async def connected():
    with socket.create_server((HOST, 0)) as listener:
        loop = asyncio.get_running_loop()
        transport, protocol = await loop.create_connection(Recorder, *listener.getsockname())
        peer = listener.accept()[0]
    peer.settimeout(20)
    return transport, protocol, peer


def fail_once(monkeypatch, method):
    """The next such operation ends as it does on Windows after a reset."""
    proactor = asyncio.get_running_loop()._proactor
    real = proactor._register

    def register(overlapped, handle, finish):
        if method not in finish.__qualname__ + getattr(getattr(finish, "func", 0), "__name__", ""):
            return real(overlapped, handle, finish)
        monkeypatch.undo()

        def fail(*_):
            raise OSError(0, "The specified network name is no longer available", None, 64)

        return real(overlapped, handle, fail)

    monkeypatch.setattr(proactor, "_register", register)


@on_our_loop
async def test_a_protocol_gets_bytes_in_order_however_often_it_pauses():
    transport, protocol, peer = await connected()
    for number in range(20):
        transport.pause_reading()
        peer.send(b"a%d" % number)
        while transport._read_fut:
            await asyncio.sleep(0.001)
        for step in (transport.resume_reading, transport.pause_reading, transport.resume_reading):
            step()
        assert repr(await protocol.heard.get()) == f"b'a{number}'"
        peer.send(b"b")
        assert await protocol.heard.get() == b"b"


@on_our_loop
async def test_a_close_is_a_clean_end():
    transport, protocol, peer = await connected()
    transport.write(b"last")
    transport.close()
    await protocol.heard.get()
    assert (peer.recv(9), peer.recv(9)) == (b"last", b"")


@on_our_loop
async def test_a_protocol_that_fails_loses_its_connection():
    _, protocol, peer = await connected()
    protocol.data_received = lambda _: 1 / 0
    peer.send(b"x")
    assert isinstance(await protocol.heard.get(), ZeroDivisionError)


@on_our_loop
async def test_a_listener_outlives_a_peer_that_resets_before_it_is_accepted(monkeypatch, caplog):
    fail_once(monkeypatch, "accept")
    protocol = Recorder()
    server = await asyncio.get_running_loop().create_server(lambda: protocol, HOST, 0)
    address = server.sockets[0].getsockname()
    with socket.create_connection(address), socket.create_connection(address) as second:
        second.send(b"x")
        assert await protocol.heard.get() == b"x"
    server.close()
    gc.collect()
    assert not caplog.records


@on_our_loop
async def test_a_udp_port_goes_on_reading_after_an_error(monkeypatch):
    fail_once(monkeypatch, "recv")
    loop = asyncio.get_running_loop()
    transport, protocol = await loop.create_datagram_endpoint(Recorder, (HOST, 0))
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.sendto(b"first", transport.get_extra_info("sockname"))
        assert isinstance(await protocol.heard.get(), OSError)
        peer.sendto(b"second", transport.get_extra_info("sockname"))
        assert await protocol.heard.get() == b"second"


@on_our_loop
async def test_a_frame_that_is_still_on_the_wire_is_not_taken_for_a_stalled_port(monkeypatch):
    """On a real COM port a write ends with its last bit. Wine ends it at once."""
    transport, protocol, _peer = await connected()
    loop, pauses = asyncio.get_running_loop(), []
    protocol.pause_writing = lambda: pauses.append(transport.get_write_buffer_size())
    monkeypatch.setattr(loop._proactor, "send", lambda *_: loop.create_future())
    opened = mock.AsyncMock(return_value=(transport, protocol))
    monkeypatch.setattr(serialx, "create_serial_connection", opened)
    await serial.connect(protocol, mock.Mock(url=EndpointUrl("ascii://COM3?parity=none")), 1)
    transport.set_write_buffer_limits(0)  # as a server does
    for _ in range(2):
        transport.write(bytes(513))
    assert pauses == [2 * 513]
