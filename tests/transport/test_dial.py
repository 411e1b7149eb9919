import asyncio
import socket

import pytest

from modware.errors import LinkError
from modware.protocol.limits import MAX_DIALLED
from modware.transport import sockets
from modware.transport.address import Address
from tests.support.tools import reserve_port


@pytest.fixture
async def dialled(monkeypatch):
    """The addresses tried, where every name has twelve: 127.0.0.1 and on."""
    loop, tried = asyncio.get_running_loop(), []
    connect = loop.create_connection

    async def resolve(host, port, **_):
        return [(socket.AF_INET, 0, 0, "", (f"127.0.0.{n}", port)) for n in range(1, 13)]

    async def watch(factory, host, port):
        tried.append(host)
        return await connect(factory, host, port)

    monkeypatch.setattr(loop, "getaddrinfo", resolve)
    monkeypatch.setattr(loop, "create_connection", watch)
    return tried


class Closing(asyncio.Protocol):
    def connection_made(self, transport):
        transport.close()


async def test_a_silent_address_of_a_name_does_not_use_up_the_time_of_the_next(
    dialled, monkeypatch
):
    monkeypatch.setattr(sockets, "CONNECT_TIMEOUT", 0.5)
    port = reserve_port()
    with (
        socket.create_server(("127.0.0.1", port), backlog=0),
        socket.create_connection(("127.0.0.1", port)),  # a full backlog drops the next SYN
        socket.create_server(("127.0.0.2", port)),
    ):
        for _ in range(2):
            await sockets.dial(Closing, Address("plc.example", port))
    assert dialled == ["127.0.0.1", "127.0.0.2", "127.0.0.2"]


async def test_only_so_many_addresses_are_tried_and_each_failure_is_named(dialled):
    with pytest.raises(LinkError, match=r"refused at 127\.0\.0\.2"):
        await sockets.dial(Closing, Address("plc.example", reserve_port()))
    assert len(dialled) == MAX_DIALLED
