"""One address where masters connect, and the routes behind it."""

import asyncio
from collections import Counter
from time import monotonic
from typing import Any

from modware.client.masters.master import Master
from modware.client.masters.route import Route
from modware.client.masters.settings import RouteSettings
from modware.client.sessions.pool import SessionPool
from modware.protocol import limits
from modware.protocol.rate import RateLimit
from modware.transport import sockets
from modware.transport.address import Address
from modware.transport.pending import PendingConnections, explain

_WARNING_MEMORY = 600.0


class MasterListener:
    def __init__(self, pool: SessionPool) -> None:
        self._pool = pool
        self.routes: dict[Address | None, Route] = {}
        """By original destination, for in-line mode. None takes whatever else comes."""
        self._masters: set[Master] = set()
        self._pending_connections = PendingConnections(limits.MAX_NEW_MASTERS, self._evict)
        self._junk = RateLimit(limits.MASTER_JUNK)
        self._impatience = ("", 0.0)  # the latest warning, and until when it stands

    async def open(self, address: Address, with_ipv4: bool = True) -> None:
        pool = self._pool
        self._server = await sockets.listen(
            lambda: Master(self, pool.master_id()), address, with_ipv4=with_ipv4
        )
        self.address = sockets.bound(self._server)

    def set_routes(self, wanted: list[RouteSettings]) -> None:
        """Masters stay connected unless their route is gone or no longer admits them."""
        routes = {}
        for settings in wanted:
            route = self.routes.get(settings.original_destination)
            if route is None or not route.adopt(settings):
                route = Route(settings, self._pool.dispatcher(settings.server))
            routes[settings.original_destination] = route
        self.routes = routes
        for master in self._masters:
            if master.route not in routes.values() or not master.route.admits(master.host):
                master.hang_up()

    def stop_accepting(self) -> None:
        self._server.close()

    def close(self) -> None:
        self.stop_accepting()
        self.set_routes([])

    @property
    def occupied(self) -> bool:
        return bool(self._masters)

    def note(self, master: Master, code: str, message: str, **fields: Any) -> None:
        self._pool.events.note(code, str(self.address), message, master=master.host, **fields)

    def route_for(self, master: Master, transport: asyncio.Transport) -> Route | None:
        destination = sockets.original_destination(transport) if any(self.routes) else None
        route = self.routes.get(destination) or self.routes.get(None)
        if route is None:
            self.note(master, "no_route", "no route has this destination", destination=destination)
        elif not route.admits(master.host):
            self.note(master, "master_not_allowed", "refused a master; add it to allow_from")
        else:
            self._masters.add(master)
            self._pending_connections.enter(master, master.host, limits.FIRST_REQUEST_TIMEOUT)
            return route
        return None

    def welcome(self, master: Master) -> bool:
        """At its first request. From then on strangers cannot evict it."""
        full = len(self._masters) - len(self._pending_connections) >= limits.MAX_MASTERS
        if full and not self._make_room(master):
            self.note(master, "too_many_masters", f"{limits.MAX_MASTERS} masters are connected")
            master.abort()
            return False
        self._pending_connections.leave(master)
        master.known = True
        return True

    def _make_room(self, newcomer: Master) -> bool:
        """Close the longest-idle connection of the address that holds the most."""
        known = [master for master in self._masters if master.known]
        held = Counter(master.host for master in (newcomer, *known))
        most = max(held.values())
        crowd = (master for master in known if held[master.host] == most)
        idlest = min(crowd, key=lambda master: (master.waits, master.active_at))
        if idlest.waits and held[newcomer.host] == most:
            return False
        message = f"closed its longest-idle connection, since {len(known)} masters are connected"
        self.note(
            idlest, "idle_master_closed", f"{message}; make it close those it has finished with"
        )
        self._masters.discard(idlest)
        idlest.abort()
        return True

    def gave_up(self, master: Master) -> None:
        message = (
            f"the master at {master.host} stops waiting before its reply is due; raise its timeout "
            f"above the route's timeout of {master.route.timeout:g} s, "
            "or lower that and the device's timeout"
        )
        self._impatience = (message, monotonic() + _WARNING_MEMORY)
        self.note(master, "master_gave_up", message)

    def warnings(self) -> list[str]:
        message, until = self._impatience
        return [message] if monotonic() < until else []

    def junk(self, master: Master) -> None:
        """Such frames get no reply, so the pipeline does not slow a stream of them."""
        self.note(master, "not_modbus", "dropped a frame whose protocol id is not 0")
        if not self._junk.allow(master, monotonic()):
            self.note(master, "too_much_junk", "closing a connection that does not speak Modbus")
            master.hang_up()

    def forget(self, master: Master) -> None:
        self._junk.forget(master)
        self._pending_connections.leave(master)
        self._masters.discard(master)

    def _evict(self, master: Any, code: str) -> None:
        crowded = f"more than {limits.MAX_NEW_MASTERS} connections have sent no request"
        late = f"it sent no request within {limits.FIRST_REQUEST_TIMEOUT:g} s"
        self.note(master, code, f"dropped a connection: {explain(code, crowded, late)}")
        self._masters.discard(master)
        master.abort()
