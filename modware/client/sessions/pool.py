"""A client's sessions, with the identity and roster behind them. Every front end uses one."""

import asyncio
import itertools
from collections.abc import Iterable
from typing import Any

from modware.client.sessions.dispatcher import Dispatcher
from modware.client.sessions.keeper import SessionKeeper
from modware.client.sessions.settings import SessionSettings
from modware.daemon.settings import require_same
from modware.identity.directory import Identity
from modware.identity.lane import lane_of
from modware.identity.link import KeyServerLink
from modware.runtime.events import Events
from modware.transport.keylog import KeyLog


class SessionPool:
    def __init__(self, settings: SessionSettings) -> None:
        self.settings = settings
        self.events = Events()
        self.identity = Identity(settings.keys, "client")
        self.name = self.identity.name
        self.link = KeyServerLink(self.identity, self, self.events, settings.max_offline)
        self.key_log = KeyLog(settings.key_log, self.events)
        self._keepers: dict[str, SessionKeeper] = {}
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
        for keeper in self._keepers.values():
            keeper.configure(settings, key_log)

    def master_id(self) -> int:
        return next(self._master_ids) & 0xFFFFFFFF

    def dispatcher(self, server: str) -> Dispatcher:
        """Where to submit requests for a server. From now on a session with it is kept."""
        if server not in self._keepers:
            self._keepers[server] = SessionKeeper(
                server, self.link, self.events, self.settings, self.key_log
            )
        return self._keepers[server].dispatcher

    async def keep_only(self, servers: Iterable[str]) -> None:
        surplus = [self._keepers.pop(name) for name in self._keepers.keys() - set(servers)]
        await asyncio.gather(*(keeper.stop() for keeper in surplus))

    def on_roster(self) -> None:
        for keeper in self._keepers.values():
            keeper.on_roster()

    def keys_in_use(self) -> Iterable[bytes]:
        return (key for keeper in self._keepers.values() for key in keeper.keys_in_use())

    def status(self) -> dict[str, Any]:
        peers = [keeper.status() for _, keeper in sorted(self._keepers.items())]
        return {
            "role": "client",
            "name": self.name,
            "keyserver": self.link.status(),
            "peers": peers,
            "warnings": self.link.warnings(),
            "problems": [f"server {p['name']}: {p['error']}" for p in peers if not p["up"]],
        }
