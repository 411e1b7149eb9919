"""A route: which device the masters at one address reach, and on what terms."""

from typing import Any

from modware.client.masters.settings import RouteSettings
from modware.client.sessions.dispatcher import Dispatcher
from modware.client.sessions.health import RouteHealth


class Route:
    def __init__(self, settings: RouteSettings, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher
        self.device = (settings.device or "").encode()
        self.health = RouteHealth(dispatcher, self.device)
        self.settings = settings
        self.adopt(settings)

    def adopt(self, settings: RouteSettings) -> bool:
        """Take on new settings under connected masters, unless they lead to another device."""
        if (settings.server, settings.device) != (self.settings.server, self.settings.device):
            return False
        self.settings, self.timeout = settings, settings.timeout
        self.units = bytes(settings.unit_map.get(str(unit), unit) for unit in range(256))
        return True

    def admits(self, host: str) -> bool:
        networks = self.settings.allow_from
        return not networks or any(host in network for network in networks)

    def status(self, listening: object) -> dict[str, Any]:
        settings = self.settings
        return {
            "name": f"{listening} for {settings.destination}"
            if settings.destination
            else str(listening),
            "target": "/".join(filter(None, (settings.server, settings.device))),
            **self.health.status(),
        }
