"""Line settings, on a pseudo-terminal."""

import asyncio
import errno
import os
import termios

import pytest

from modware.endpoints.carrier import Endpoint
from modware.endpoints.serial import connect
from modware.endpoints.url import EndpointUrl
from modware.errors import LinkError


def open_serial(protocol, url):
    return connect(protocol, Endpoint(url), timeout=1)


@pytest.fixture
def terminal():
    ends = os.openpty()
    yield ends[1]
    for end in ends:
        os.close(end)


class Keeper(asyncio.Protocol):
    def connection_made(self, transport):
        self.transport = transport


@pytest.mark.parametrize(("parity", "checked"), [("even", True), ("odd", True), ("none", False)])
async def test_parity_is_checked_where_there_is_one(terminal, parity, checked):
    await open_serial(
        keeper := Keeper(), EndpointUrl(f"rtu://{os.ttyname(terminal)}?parity={parity}")
    )
    flags = termios.tcgetattr(terminal)[0]
    keeper.transport.abort()
    await keeper.transport.wait_closed()
    assert flags & (termios.INPCK | termios.IGNPAR | termios.PARMRK) == termios.INPCK * checked


async def test_a_port_that_refuses_its_settings_is_not_blamed_on_the_plug(terminal, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr("serialx.platforms.serial_posix.tcsetattr", refuse)
    with pytest.raises(LinkError, match="refuses baud=1200, parity=odd, data_bits=7") as raised:
        await open_serial(
            Keeper(), EndpointUrl(f"ascii://{os.ttyname(terminal)}?baud=1200&parity=odd")
        )
    assert "plugged" not in str(raised.value)
