"""One place where masters connect, and the routes behind it."""

import asyncio
from collections import Counter
from time import monotonic
from typing import Any

from modware.client.masters.bus_master import BusMaster
from modware.client.masters.connection import MasterConnection
from modware.client.masters.datagram_master import DatagramMaster
from modware.client.masters.master import Master
from modware.client.masters.repeats import RecentWrites
from modware.client.masters.route import Route, RouteTable
from modware.client.masters.settings import RouteSettings
from modware.client.sessions.pool import SessionPool
from modware.endpoints import schemes
from modware.endpoints.carrier import Endpoint, Listening
from modware.endpoints.certificates import Credentials
from modware.endpoints.url import ListenUrl
from modware.modbus.recognition import framing_of
from modware.protocol import limits
from modware.protocol.rate import RateLimit
from modware.transport import sockets
from modware.transport.address import Address
from modware.transport.pending import PendingConnections, explain

_WARNING_MEMORY = 600.0


class MasterListener:
    def __init__(
        self, pool: SessionPool, url: ListenUrl, credentials: Credentials | None = None
    ) -> None:
        self._pool, self.url, self._endpoint = pool, url, Endpoint(url, credentials)
        self._listening = Listening(lambda: None)
        self.routes: list[Route] = []
        self._masters: dict[MasterConnection, Address | None] = {}  # with in-line destinations
        self._pending_connections = PendingConnections(limits.MAX_NEW_MASTERS, self._evict)
        self._junk = RateLimit(limits.MASTER_JUNK)
        self._writes = RecentWrites()
        self._warnings: dict[str, tuple[str, float]] = {}  # by code: the latest, and its end

    async def open(self, with_ipv4: bool | None = None) -> None:
        if with_ipv4 is not None:
            self._endpoint.with_ipv4 = with_ipv4
        self._listening = await schemes.carrier(self.url).listen(self._new_master, self._endpoint)

    @property
    def name(self) -> str:
        return self.url.name(self._listening.address)

    def _new_master(self) -> MasterConnection:
        master_id = self._pool.master_id()
        if self.url.is_datagram:
            return DatagramMaster(self, master_id, self.url, self._writes)
        if self.url.is_bus:
            return BusMaster(self, master_id, self.url, self._echoes)
        return Master(self, master_id)

    @property
    def _echoes(self) -> bool | None:
        return self.routes[0].settings.echo if self.routes else None

    def set_routes(
        self, wanted: list[RouteSettings], credentials: Credentials | None = None
    ) -> None:
        """A master stays connected unless it has lost all its routes, or one that it has used."""
        before = (self._echoes, self._endpoint.credentials)
        spare, self.routes = self.routes, []
        for settings in wanted:
            destination = settings.original_destination
            spare.sort(key=lambda route: route.settings.units != settings.units)
            alike = (each for each in spare if each.settings.original_destination == destination)
            if route := next((each for each in alike if each.adopt(settings)), None):
                spare.remove(route)
            self.routes.append(route or Route(settings, self._pool.dispatcher(settings.server)))
        self._endpoint.credentials = credentials or before[1]
        distrusted = credentials and not credentials.trusts_all_of(before[1])
        for master, destination in list(self._masters.items()):
            old, master.table = master.table, self._table(master, destination)
            kept = master.table.routes
            if (
                distrusted
                or self._echoes != before[0]
                or not (kept & old.routes and kept >= master.used)
            ):
                master.hang_up()

    def _table(self, master: MasterConnection, destination: Address | None) -> RouteTable:
        for wanted in (destination, None):  # a route without one takes whatever else comes
            if routes := [r for r in self.routes if r.settings.original_destination == wanted]:
                break
        return RouteTable(routes, master.host)

    async def await_replies(self, until: float) -> None:
        """A UDP socket or a serial port is needed to reply, so it must not close before this."""
        needs_port = self.url.is_datagram or self.url.path
        while needs_port and any(each.waits for each in self._masters) and monotonic() < until:
            await asyncio.sleep(0.01)

    def stop_accepting(self) -> None:
        self._listening.close()

    def close(self) -> None:
        self.set_routes([])
        self.stop_accepting()

    @property
    def occupied(self) -> bool:
        return bool(self._masters)

    def note(self, master: MasterConnection, code: str, message: str, **fields: Any) -> None:
        self._pool.events.note(code, self.name, message, master=master.host, **fields)

    def warn(self, master: MasterConnection, code: str, message: str) -> None:
        self._warnings[code] = (message, monotonic() + _WARNING_MEMORY)
        self.note(master, code, message)

    def routes_for(self, master: MasterConnection) -> RouteTable | None:
        destinations = {route.settings.original_destination for route in self.routes}
        destination = sockets.original_destination(master.transport) if any(destinations) else None
        table = self._table(master, destination)
        if not destinations & {destination, None}:
            self.note(master, "no_route", "no route has this destination", destination=destination)
        elif not table.routes:
            self.note(master, "master_not_allowed", "refused a master; add it to allow_from")
        else:
            self._masters[master], master.origin = destination, self.url.path or master.origin
            self._pending_connections.enter(master, master.host, limits.FIRST_REQUEST_TIMEOUT)
            return table
        return None

    def check_framing(self, master: MasterConnection, data: bytes) -> bool:
        spoken = framing_of(data)
        right = spoken and spoken != self.url.framing and self.url.spoken_as(spoken)
        if right:
            message = f"the master at {master.host} speaks another framing; set listen = {right}"
            self.warn(master, "wrong_framing", message)
        return bool(right)

    def welcome(self, master: MasterConnection) -> bool:
        """At its first request. From then on strangers cannot evict it."""
        full = len(self._masters) - len(self._pending_connections) >= limits.MAX_MASTERS
        if full and not self._make_room(master):
            self.note(master, "too_many_masters", f"{limits.MAX_MASTERS} masters are connected")
            master.abort()
            return False
        self._pending_connections.leave(master)
        master.known = True
        return True

    def _make_room(self, newcomer: MasterConnection) -> bool:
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
        self._masters.pop(idlest, None)
        idlest.abort()
        return True

    def gave_up(self, master: MasterConnection, timeout: float) -> None:
        message = (
            f"the master at {master.host} stops waiting before its reply is due; raise its timeout "
            f"above the route's timeout of {timeout:g} s, or lower that and the device's timeout"
        )
        self.warn(master, "master_gave_up", message)

    def warnings(self) -> list[str]:
        credentials = self._endpoint.credentials
        recent = [message for message, until in self._warnings.values() if monotonic() < until]
        return recent + (credentials.warnings() if credentials else [])

    def outages(self) -> list[str]:
        """What keeps masters from connecting."""
        credentials = self._endpoint.credentials
        return [
            t for t in (self._listening.error, credentials.problem() if credentials else "") if t
        ]

    def junk(self, master: MasterConnection) -> None:
        """Such frames get no reply, so the pipeline does not slow a stream of them."""
        self.note(master, "not_modbus", "dropped a frame whose protocol id is not 0")
        if not self._junk.allow(master, monotonic()):
            self.note(master, "too_much_junk", "closing a connection that does not speak Modbus")
            master.hang_up()

    def forget(self, master: MasterConnection) -> None:
        self._junk.forget(master)
        self._pending_connections.leave(master)
        self._masters.pop(master, None)

    def _evict(self, master: Any, code: str) -> None:
        crowded = f"more than {limits.MAX_NEW_MASTERS} connections have sent no request"
        late = f"it sent no request within {limits.FIRST_REQUEST_TIMEOUT:g} s"
        self.note(master, code, f"dropped a connection: {explain(code, crowded, late)}")
        self._masters.pop(master, None)
        master.abort()
