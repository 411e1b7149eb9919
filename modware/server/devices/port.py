"""Runs a Line over a real socket or serial port."""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any

from modware.endpoints.url import EndpointUrl
from modware.errors import LinkError, ModwareError
from modware.runtime.events import Events, ReplyStats
from modware.runtime.tasks import Alarm
from modware.server.devices.access import DeviceAccess
from modware.server.devices.addresses import AddressChoice
from modware.server.devices.advice import TURNED_AWAY
from modware.server.devices.line import Line
from modware.server.devices.settings import DeviceSettings


class _DeviceProtocol(asyncio.Protocol):
    """One connection. Once dropped it is cut off from the line, so nothing stale gets through."""

    def __init__(self) -> None:
        self.line: Line | None = None
        self.transport: asyncio.Transport | None = None
        self.gone = asyncio.Event()
        self.error = ""
        """The carrier's explanation of its end."""

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        if self.line:
            self.line.received(bytes(data))  # Windows' event loop may give a bytearray

    def eof_received(self) -> None:
        if self.line:
            self.line.lost()

    def pause_writing(self) -> None:
        """A device that has stopped reading must not get old requests when it starts again."""
        if self.transport:
            asyncio.get_running_loop().call_soon(self.transport.abort)

    def connection_lost(self, exc: Exception | None) -> None:
        self.gone.set()
        self.error = str(exc) if isinstance(exc, ModwareError) else ""
        if self.line:
            self.line.lost(self.error)


class DevicePort:
    def __init__(
        self,
        settings: DeviceSettings,
        events: Events,
        stats: ReplyStats,
        on_ended: Callable[[], None] = lambda: None,
        addresses: AddressChoice | None = None,
        access: DeviceAccess | None = None,
    ) -> None:
        self.line = Line(settings, self, monotonic, events, stats)
        self._alarm = Alarm(self.line.wake)
        self.on_ended, self._access = on_ended, access or DeviceAccess(events)
        self._merges = not settings.url.is_datagram
        self._wire: _DeviceProtocol | None = None
        self._batch = b""
        self._addresses = addresses or AddressChoice(1 + len(settings.url.alternatives))
        self._stats, self._in_use = stats, 0  # of the url and its alternatives
        self._opening: asyncio.Task[None] | None = None

    def close(self) -> None:
        self.line.close()
        self._alarm.cancel()

    def wake_at(self, when: float) -> None:
        if when < self._alarm.at:
            self._alarm.set(when)

    def ended(self) -> None:
        self.on_ended()

    def open(self) -> None:
        self._opening = asyncio.create_task(self._open(self._wire))

    async def _open(self, previous: _DeviceProtocol | None) -> None:
        if previous and previous.transport:
            await previous.gone.wait()  # the device, or the port's lock, may allow only one
        url, failures = self.line.settings.url, []
        for _ in range(1 + len(url.alternatives)):
            wire = self._wire = _DeviceProtocol()
            self._in_use = self._addresses.index
            try:
                await self._connect(wire, [url, *url.alternatives][self._in_use])
                break
            except ModwareError as error:
                self._wire = None
                failures.append(str(error))
                self.switch_address()
        else:
            self._opening = None
            return self.line.connect_failed(", and ".join(failures))
        self._opening = None
        assert wire.transport
        wire.transport.set_write_buffer_limits(0)
        self._write = wire.transport.write
        wire.line = self.line
        self.line.connected()

    async def _connect(self, wire: _DeviceProtocol, url: EndpointUrl) -> None:
        await self._access.connect(wire, self.line.settings, url)
        assert wire.transport
        if wire.transport.is_closing():
            vanished = f"{url.path} closed as soon as it was opened; check its plug"
            raise LinkError("unreachable", wire.error or (TURNED_AWAY if url.address else vanished))

    def switch_address(self) -> None:
        self._addresses.failed(self._in_use)

    def timed_out(self) -> None:
        self._addresses.timed_out(self._in_use, self._stats.last_reply)

    def write(self, frame: bytes, batched: bool) -> None:
        if batched and self._merges:
            if not self._batch:
                asyncio.get_running_loop().call_soon(self._flush)
            self._batch += frame
            return
        if self._batch:
            frame, self._batch = self._batch + frame, b""
        try:  # noqa: SIM105 (this is the per-request path)
            self._write(frame)
        except (RuntimeError, OSError):
            pass  # the transport has closed, and connection_lost will follow

    def _flush(self) -> None:
        if self._batch:
            self.write(b"", False)

    def drop(self) -> None:
        self._batch = b""
        if self._opening:
            self._opening.cancel()
            self._opening = None
        if self._wire:
            self._wire.line = None
            if self._wire.transport:
                self._wire.transport.abort()
