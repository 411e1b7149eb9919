"""A client's sessions, with the identity and roster behind them. Every front end uses one."""

import asyncio
import itertools
from collections.abc import Callable, Iterable
from typing import Any

from modware.client.sessions.calls import IncomingCalls
from modware.client.sessions.dispatcher import Dispatcher
from modware.client.sessions.keeper import SessionKeeper
from modware.client.sessions.settings import SessionSettings
from modware.client.sessions.streams import StreamOpener
from modware.daemon.settings import require_same
from modware.identity.directory import Identity
from modware.identity.lane import lane_of
from modware.identity.link import KeyServerLink
from modware.protocol.calls import Call
from modware.runtime.events import Events
from modware.runtime.tasks import Background
from modware.transport.keylog import KeyLog


class SessionPool:
    def __init__(self, settings: SessionSettings) -> None:
        self.settings = settings
        self.events = Events()
        self.identity = Identity(settings.keys, "client")
        self.name = self.identity.name
        self.link = KeyServerLink(self.identity, self, self.events)
        self.calls = IncomingCalls(self.link, self.events, self._on_call)
        self._routed: set[str] = set()
        self._background = Background()
        self.key_log = KeyLog(None, self.events)
        self._keepers: dict[str, SessionKeeper] = {}
        self._master_ids = itertools.count(1)

    def start(self, listening: Iterable[object], status: Callable[[], dict[str, Any]]) -> None:
        """`listening` is what only this process can be holding, such as its addresses."""
        self.link.start(lane_of(self.settings.keys, listening), status)

    async def stop(self) -> None:
        self.calls.close()
        await self.keep_only(())
        await self.link.stop()

    async def prepare(self, settings: SessionSettings) -> KeyLog:
        """The part of a start or reload that can fail. It must be the last that can."""
        require_same(self.settings, settings, "keys", "metrics")
        key_log = KeyLog(settings.key_log, self.events)
        await self.calls.listen(settings.accept)
        return key_log

    def configure(self, settings: SessionSettings, key_log: KeyLog) -> None:
        self.settings, self.key_log = settings, key_log
        self.link.configure(settings.max_offline, settings.keyserver)
        for keeper in self._keepers.values():
            keeper.configure(settings, key_log)

    def master_id(self) -> int:
        return next(self._master_ids) & 0xFFFFFFFF

    def dispatcher(self, server: str) -> Dispatcher:
        """Where to submit requests for a server. From now on a session with it is kept."""
        self._routed.add(server)
        return self._keeper(server).dispatcher

    def opener(self, server: str) -> StreamOpener:
        """The same for streams."""
        self._routed.add(server)
        return self._keeper(server).opener

    def _keeper(self, server: str) -> SessionKeeper:
        if server not in self._keepers:
            self._keepers[server] = SessionKeeper(
                server, self.link, self.events, self.settings, self.key_log, self.calls
            )
        return self._keepers[server]

    def _on_call(self, call: Call) -> None:
        """It gets a session even without a route. Otherwise it would have to keep calling."""
        self._keeper(call.server).on_call(call.extra)

    async def keep_only(self, servers: Iterable[str]) -> None:
        self._routed = set(servers)
        surplus = [self._keepers.pop(name) for name in self._keepers.keys() - self._routed]
        await asyncio.gather(*(keeper.stop() for keeper in surplus))

    def on_roster(self) -> None:
        for keeper in self._keepers.values():
            keeper.on_roster()
        wanted = self._routed | self.link.in_force.roster.servers.keys()
        for former_caller in self._keepers.keys() - wanted:
            self._background.spawn(self._keepers.pop(former_caller).stop())

    def keys_in_use(self) -> Iterable[bytes]:
        return (key for keeper in self._keepers.values() for key in keeper.keys_in_use())

    def status(self) -> dict[str, Any]:
        keepers = [keeper for _, keeper in sorted(self._keepers.items())]
        peers = [k.status() for k in keepers if k.server in self._routed or k.dispatcher.connection]
        return {
            "role": "client",
            "name": self.name,
            "keyserver": self.link.status(),
            "peers": peers,
            "warnings": self.link.warnings() + [text for k in keepers for text in k.warnings()],
            "problems": [f"server {p['name']}: {p['error']}" for p in peers if not p["up"]],
        }
