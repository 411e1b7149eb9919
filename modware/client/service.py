"""ModwareClient, with Modbus TCP as its front end."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator
from time import monotonic
from typing import Any

from modware.client.masters.listener import MasterListener
from modware.client.sessions.pool import SessionPool
from modware.client.settings import ClientSettings
from modware.errors import SetupError
from modware.identity.lane import lane_of
from modware.runtime.events import log
from modware.transport.address import Address

_STOP_WAIT = 2.0  # for replies that are already on their way


def require_routes(settings: ClientSettings) -> None:
    if not settings.route:
        raise SetupError("no_route", 'there is no route; add a [[route]] with server = "NAME"')


@contextlib.contextmanager
def _closed_on_error(listeners: dict[Address, MasterListener]) -> Iterator[None]:
    try:
        yield
    except SetupError:
        for listener in listeners.values():
            listener.close()
        raise


class Client:
    def __init__(self, settings: ClientSettings) -> None:
        require_routes(settings)
        self._settings = settings
        self.pool = SessionPool(settings)
        self.events = self.pool.events
        self.listeners: dict[Address, MasterListener] = {}

    async def start(self) -> None:
        self.pool.configure(self._settings, await self.pool.prepare(self._settings))
        self.listeners = await self._open_listeners(self._settings)
        self.pool.start(listener.address for listener in self.listeners.values())
        self._set_routes(self.listeners)

    async def reload(self, settings: ClientSettings) -> None:
        """Whatever can fail comes first, so that a bad configuration changes nothing."""
        require_routes(settings)
        async with self._out_of_the_way(settings):
            opened = await self._open_listeners(settings)
            with _closed_on_error(opened):
                key_log = await self.pool.prepare(settings)
        self._settings = settings
        self.pool.configure(settings, key_log)
        for address in self.listeners.keys() - {route.listen for route in settings.route}:
            self.listeners.pop(address).close()
        self.listeners |= opened
        self._set_routes(opened)
        # Another process may now take an address that we gave up, and with it our old lane.
        self.pool.link.lane = lane_of(
            settings.keys, (listener.address for listener in self.listeners.values())
        )
        await self.pool.keep_only(route.server for route in settings.route)

    @contextlib.asynccontextmanager
    async def _out_of_the_way(self, settings: ClientSettings) -> AsyncIterator[None]:
        """A listener that is going gives up its port first, if another wants that."""
        wanted = {route.listen for route in settings.route}
        ports = {address.port for address in wanted - self.listeners.keys()}
        going = [
            each for at, each in self.listeners.items() if at not in wanted and at.port in ports
        ]
        for listener in going:
            listener.stop_accepting()
        try:
            yield
        except SetupError:
            for listener in going:
                await listener.open(listener.address)
            raise

    async def _open_listeners(self, settings: ClientSettings) -> dict[Address, MasterListener]:
        opened: dict[Address, MasterListener] = {}
        ipv4_ports = {r.listen.port for r in settings.route if ":" not in r.listen.host}
        with _closed_on_error(opened):
            for address in dict.fromkeys(route.listen for route in settings.route):
                if address not in self.listeners:
                    listener = MasterListener(self.pool)
                    await listener.open(address, with_ipv4=address.port not in ipv4_ports)
                    opened[address] = listener
        return opened

    def _set_routes(self, opened: dict[Address, MasterListener]) -> None:
        for address, listener in self.listeners.items():
            listener.set_routes(
                [route for route in self._settings.route if route.listen == address]
            )
            for route in listener.routes.values() if address in opened else ():
                target = route.status(listener.address)["target"]
                log.info(
                    "ModwareClient listening", name=self.pool.name, on=listener.address, to=target
                )

    async def stop(self) -> None:
        for listener in self.listeners.values():
            listener.close()
        patience = monotonic() + _STOP_WAIT
        while (
            any(listener.occupied for listener in self.listeners.values())
            and monotonic() < patience
        ):
            await asyncio.sleep(0.01)
        await self.pool.stop()

    def status(self) -> dict[str, Any]:
        listeners, status = self.listeners.values(), self.pool.status()
        return {
            **status,
            "warnings": status["warnings"]
            + [text for listener in listeners for text in listener.warnings()],
            "listen": [str(listener.address) for listener in listeners],
            "devices": [route.status(d.address) for d in listeners for route in d.routes.values()],
        }
