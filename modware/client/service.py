"""ModwareClient, with Modbus TCP as its front end."""

import asyncio
from time import monotonic
from typing import Any

from modware.client.masters.listener import Door
from modware.client.sessions.pool import Core
from modware.client.settings import ClientSettings
from modware.errors import SetupError
from modware.identity.lane import lane_of
from modware.runtime.events import log
from modware.transport.address import Address

_STOP_WAIT = 2.0  # for replies that are already on their way


def require_routes(settings: ClientSettings) -> None:
    if not settings.route:
        raise SetupError("no_route", 'there is no route; add a [[route]] with server = "NAME"')


class Client:
    def __init__(self, settings: ClientSettings) -> None:
        require_routes(settings)
        self._settings = settings
        self.core = Core(settings)
        self.events = self.core.events
        self.doors: dict[Address, Door] = {}

    async def start(self) -> None:
        self.doors = await self._open_doors(self._settings)
        self.core.start(door.address for door in self.doors.values())
        self._set_routes(self.doors)

    async def reload(self, settings: ClientSettings) -> None:
        """Whatever can fail comes first, so that a bad configuration changes nothing."""
        require_routes(settings)
        key_log = self.core.prepare(settings)
        opened = await self._open_doors(settings)
        self._settings = settings
        self.core.configure(settings, key_log)
        for address in self.doors.keys() - {route.listen for route in settings.route}:
            self.doors.pop(address).close()
        self.doors |= opened
        self._set_routes(opened)
        # Another process may now take an address that we gave up, and with it our old lane.
        self.core.link.lane = lane_of(settings.keys, (door.address for door in self.doors.values()))
        await self.core.keep_only(route.server for route in settings.route)

    async def _open_doors(self, settings: ClientSettings) -> dict[Address, Door]:
        opened: dict[Address, Door] = {}
        try:
            for address in dict.fromkeys(route.listen for route in settings.route):
                if address not in self.doors:
                    door = Door(self.core)
                    await door.open(address)
                    opened[address] = door
        except SetupError:
            for door in opened.values():
                door.close()
            raise
        return opened

    def _set_routes(self, opened: dict[Address, Door]) -> None:
        for address, door in self.doors.items():
            door.set_routes([route for route in self._settings.route if route.listen == address])
            for route in door.routes.values() if address in opened else ():
                target = route.status(door.address)["target"]
                log.info("ModwareClient listening", name=self.core.name, on=door.address, to=target)

    async def stop(self) -> None:
        for door in self.doors.values():
            door.close()
        patience = monotonic() + _STOP_WAIT
        while any(door.occupied for door in self.doors.values()) and monotonic() < patience:
            await asyncio.sleep(0.01)
        await self.core.stop()

    def status(self) -> dict[str, Any]:
        doors, status = self.doors.values(), self.core.status()
        return {
            **status,
            "warnings": status["warnings"] + [text for door in doors for text in door.warnings()],
            "listen": [str(door.address) for door in doors],
            "devices": [route.status(d.address) for d in doors for route in d.routes.values()],
        }
