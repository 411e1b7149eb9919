"""A route: which device the masters at one address reach, and on what terms."""

from collections.abc import Sequence
from typing import Any

from modware.client.admission import admits
from modware.client.masters.settings import RouteSettings
from modware.client.sessions.dispatcher import Dispatcher
from modware.client.sessions.health import RouteHealth
from modware.protocol.rules import Rule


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
        roles = settings.roles
        self.roles = None if roles is None else {role: Rule(may) for role, may in roles.items()}
        self.units = bytes(settings.unit_map.get(str(unit), unit) for unit in range(256))
        return True

    def status(self, listening: object) -> dict[str, Any]:
        settings = self.settings
        name = f"{listening} for {settings.destination}" if settings.destination else str(listening)
        return {
            "name": f"{name} units {settings.units}" if settings.units else name,
            "target": "/".join(filter(None, (settings.server, settings.device))),
            **self.health.status(),
        }


class RouteTable:
    """The routes that one master may use. A route without `units` takes those that none lists."""

    __slots__ = ("by_unit", "broadcast", "routes")

    def __init__(self, routes: Sequence[Route], host: str) -> None:
        rest = next((route for route in routes if not route.settings.units), None)
        listed = [(route, route.settings.units.ids) for route in routes if route.settings.units]
        owners = [rest] * 256
        for route, ids in listed:
            for unit in ids:
                owners[unit] = route
        self.routes = {route for route in routes if admits(route.settings.allow_from, host)}
        self.by_unit = [route if route in self.routes else None for route in owners]
        everybody = [route for route, ids in listed if 0 in ids] + [rest] * bool(rest)
        usable = (route for route in everybody if route and route in self.routes)
        by_target = {(route.dispatcher, route.device, route.units[0]): route for route in usable}
        self.broadcast = list(by_target.values())
