"""What every front end of a client shares: its identity, its roster and its sessions."""

import asyncio
import itertools
from collections.abc import Iterable
from typing import Any

from modware.client.sessions.dispatcher import Dispatcher
from modware.client.sessions.keeper import Upstream
from modware.client.sessions.settings import SessionSettings
from modware.daemon.settings import require_same
from modware.identity.directory import Identity
from modware.identity.lane import lane_of
from modware.identity.link import KeyServerLink
from modware.runtime.events import Events
from modware.transport.keylog import KeyLog


class Core:
    def __init__(self, settings: SessionSettings) -> None:
        self.settings = settings
        self.events = Events()
        self.identity = Identity(settings.keys, "client")
        self.name = self.identity.name
        self.link = KeyServerLink(self.identity, self, self.events, settings.max_offline)
        self.key_log = KeyLog(settings.key_log, self.events)
        self._upstreams: dict[str, Upstream] = {}
        self._master_ids = itertools.count(1)

    def start(self, listening: Iterable[object]) -> None:
        """`listening` is what only this process can be holding, such as its addresses."""
        self.link.start(lane_of(self.settings.keys, listening))

    async def stop(self) -> None:
        await self.keep_only(())
        await self.link.stop()

    def prepare(self, settings: SessionSettings) -> KeyLog:
        """The part of a reload that can fail."""
        require_same(self.settings, settings, "keys", "metrics")
        return KeyLog(settings.key_log, self.events)

    def configure(self, settings: SessionSettings, key_log: KeyLog) -> None:
        self.settings, self.key_log, self.link.in_force.max_offline = (
            settings,
            key_log,
            settings.max_offline,
        )
        for upstream in self._upstreams.values():
            upstream.configure(settings, key_log)

    def master_id(self) -> int:
        return next(self._master_ids) & 0xFFFFFFFF

    def dispatcher(self, server: str) -> Dispatcher:
        """Where to submit requests for a server. From now on a session with it is kept."""
        if server not in self._upstreams:
            self._upstreams[server] = Upstream(
                server, self.link, self.events, self.settings, self.key_log
            )
        return self._upstreams[server].dispatcher

    async def keep_only(self, servers: Iterable[str]) -> None:
        surplus = [self._upstreams.pop(name) for name in self._upstreams.keys() - set(servers)]
        await asyncio.gather(*(upstream.stop() for upstream in surplus))

    def on_roster(self) -> None:
        for upstream in self._upstreams.values():
            upstream.on_roster()

    def keys_in_use(self) -> Iterable[bytes]:
        return (key for upstream in self._upstreams.values() for key in upstream.keys_in_use())

    def status(self) -> dict[str, Any]:
        peers = [upstream.status() for _, upstream in sorted(self._upstreams.items())]
        return {
            "role": "client",
            "name": self.name,
            "keyserver": self.link.status(),
            "peers": peers,
            "warnings": self.link.warnings(),
            "problems": [f"server {p['name']}: {p['error']}" for p in peers if not p["up"]],
        }
