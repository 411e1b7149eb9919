"""Ports at which converters dial in, and which device each caller is."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from typing import Any

from modware.endpoints import tcp
from modware.endpoints.carrier import Endpoint, Listening
from modware.errors import LinkError
from modware.protocol import limits
from modware.runtime.events import Events
from modware.server.devices.settings import DeviceSettings
from modware.transport import sockets
from modware.transport.pending import PendingConnections, explain

_GREETING_PAUSE = 0.2  # after a greeting that a longer one begins with


class _Call(asyncio.Protocol):
    def __init__(self, port: "ConverterPort") -> None:
        self._port = port
        self.heard, self.identified = b"", False
        self.timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        self.transport: asyncio.Transport = transport
        self.host = sockets.endpoint(transport, "peername").host
        self._port.called(self)

    def data_received(self, data: bytes) -> None:
        if not self.identified:  # later bytes are no reply, since nothing has been asked yet
            self.heard = (self.heard + data)[: limits.MAX_GREETING + 1]
            self._port.identify(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self.identified = True
        self._port.ended(self)


class ConverterPort:
    def __init__(self, events: Events, on_call: Callable[[str], None]) -> None:
        """`on_call` takes the name of a device that has a new connection waiting."""
        self._events, self._on_call = events, on_call
        self._devices: Sequence[DeviceSettings] = ()
        self._unknown = PendingConnections(limits.MAX_STRANGERS, self._evict)
        self._calls: set[_Call] = set()
        self._waiting: dict[object, _Call] = {}  # by the device's `connection`
        self._arrival = asyncio.Event()
        self._listening = Listening(lambda: None)

    async def open(self, at: Endpoint) -> None:
        self.endpoint = at
        self._listening = await tcp.listen(lambda: _Call(self), at)

    def stop_accepting(self) -> None:
        self._listening.close()

    def configure(self, devices: Sequence[DeviceSettings]) -> None:
        self._devices = devices
        for gone in self._waiting.keys() - {device.connection for device in devices}:
            self._waiting.pop(gone).transport.abort()

    def close(self) -> None:
        self.stop_accepting()
        for call in list(self._calls):
            call.transport.abort()

    async def hand_over(self, device: DeviceSettings, protocol: asyncio.Protocol) -> None:
        """Gives it the device's latest call. Raises LinkError if none comes soon."""
        try:
            async with asyncio.timeout(limits.CONNECT_TIMEOUT):
                while device.connection not in self._waiting:
                    await self._arrival.wait()
        except TimeoutError:
            fix = "check its power, and that it is set up as a TCP client of this address"
            raise LinkError(
                "unreachable", f"the converter has not called {self._listening.address}; {fix}"
            ) from None
        call = self._waiting.pop(device.connection)
        self._calls.discard(call)
        call.transport.set_protocol(protocol)
        protocol.connection_made(call.transport)
        tcp.guard(call.transport, device.timeout)

    def called(self, call: _Call) -> None:
        self._calls.add(call)
        self._unknown.enter(call, call.host, limits.GREETING_TIMEOUT)
        self.identify(call)

    def identify(self, call: _Call, paused: bool = False) -> None:
        if call.timer:
            call.timer.cancel()
        if call.identified:
            return
        admitting = [device for device in self._devices if device.admits(call.host)]
        heard, size = call.heard, len(call.heard)
        fitting = [device for device in admitting if _greets(heard, device)]
        longer = any(
            d.greeting_bytes[size:] and d.greeting_bytes[:size] == heard for d in admitting
        )
        if fitting and (paused or not longer):
            self._accept(call, max(fitting, key=lambda device: len(device.greeting_bytes)))
        elif fitting:
            loop = asyncio.get_running_loop()
            call.timer = loop.call_later(_GREETING_PAUSE, self.identify, call, True)
        elif not admitting:
            self._refuse(call, "converter_not_allowed", "add its address to accept_from")
        elif not longer:
            fix = f"no device has its greeting, which begins hex:{heard[:40].hex()}"
            self._refuse(call, "unknown_greeting", f"{fix}; set greeting")

    def _accept(self, call: _Call, device: DeviceSettings) -> None:
        call.identified = True
        self._unknown.leave(call)
        if earlier := self._waiting.get(device.connection):
            earlier.transport.abort()
        self._waiting[device.connection] = call
        self._events.note(
            "converter_called", device.name, "the converter has called",
            level=logging.INFO, device=device.name, peer=call.host,
        )  # fmt: skip
        arrival, self._arrival = self._arrival, asyncio.Event()
        arrival.set()
        self._on_call(device.name)

    def _refuse(self, call: _Call, code: str, message: str) -> None:
        call.identified = True
        self._unknown.leave(call)
        self._events.note(code, "", f"refused a converter: {message}", peer=call.host)
        call.transport.abort()

    def _evict(self, call: Any, code: str) -> None:
        crowded = f"more than {limits.MAX_STRANGERS} connections have sent no greeting"
        late = f"it sent no whole greeting within {limits.GREETING_TIMEOUT:g} s"
        self._refuse(call, code, explain(code, crowded, late))

    def ended(self, call: _Call) -> None:
        self._calls.discard(call)
        self._unknown.leave(call)
        self._waiting = {key: each for key, each in self._waiting.items() if each is not call}


def _greets(heard: bytes, device: DeviceSettings) -> bool:
    """A number must end where the greeting ends, or a stray meter10 would pass for meter1."""
    greeting = device.greeting_bytes
    rest = heard[len(greeting) :]
    goes_on = greeting[-1:].isdigit() and rest[:1].isdigit()
    chatters = any(rest.startswith(each[: len(rest)]) for each in device.chatter if len(rest) > 1)
    return heard.startswith(greeting) and (chatters or not goes_on)
