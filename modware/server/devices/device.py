"""A configured device: one line for everybody, or with `shared = false` one for each master."""

import asyncio
from collections.abc import Callable, Iterator
from functools import partial
from time import monotonic
from typing import Any

from modware.protocol import limits
from modware.protocol.requests import BUSY, NOT_SENT, PRIVATE
from modware.runtime.events import Events, ReplyStats
from modware.server.devices.access import DeviceAccess
from modware.server.devices.addresses import AddressChoice
from modware.server.devices.connector import State
from modware.server.devices.line import Line
from modware.server.devices.port import DevicePort
from modware.server.devices.queue import Job, Owner
from modware.server.devices.settings import DeviceSettings

_LONGEST_LISTEN = 1.0  # at start-up, for the reply to a process that was killed a moment ago
_RETIRE_POLL = 0.01


class Device:
    def __init__(
        self,
        settings: DeviceSettings,
        events: Events,
        hang_up: Callable[[Any, int], None],
        access: DeviceAccess | None = None,
    ) -> None:
        """`hang_up` tells an owner that one of its masters has lost its own connection."""
        self.settings, self._events, self._hang_up = settings, events, hang_up
        self.name, self.dialect, self._access = settings.name, settings.options.dialect, access
        self.flags = 0 if settings.shared else PRIVATE
        self.stats = ReplyStats()
        self._ports: dict[tuple[Owner, int] | None, DevicePort] = {}
        self._used_at: dict[tuple[Owner, int], float] = {}  # of each master's own line
        self._taking = True
        self._addresses = AddressChoice(1 + len(settings.url.alternatives))
        self.submit: Callable[[Job], None] = self._submit_private
        if settings.shared:
            port = self._ports[None] = DevicePort(settings, events, self.stats, access=access)
            self.submit = port.line.submit
            listen = min(settings.timeout, settings.drain_time, _LONGEST_LISTEN)
            port.line.hold(monotonic() + max(listen, settings.settle_time))
            port.line.wake()

    def lines(self) -> Iterator[Line]:
        return (port.line for port in list(self._ports.values()))

    def adopt(self, settings: DeviceSettings) -> None:
        """Take on new settings, with the same `connection`, and keep the lines."""
        self.settings, self.name, self.dialect = settings, settings.name, settings.options.dialect
        for line in self.lines():
            line.configure(settings)

    def unit_for_rules(self, unit: int) -> int | None:
        """None for a broadcast."""
        return None if unit == 0 and self.settings.broadcast else unit

    def _submit_private(self, job: Job) -> None:
        # An ended line stays until its master leaves, so that no request can slip onto a new
        # connection that lacks the master's login.
        master = (job.owner, job.master)
        if master not in self._ports:
            if not self._taking:
                self.stats.failures += 1
                return job.owner.finish(job, NOT_SENT, b"device_down")
            if len(self._ports) >= limits.MAX_PRIVATE_CONNECTIONS and not self._close_idlest():
                message = f"already {limits.MAX_PRIVATE_CONNECTIONS} masters with shared = false"
                self._events.note("too_many_connections", self.name, message, device=self.name)
                self.stats.failures += 1
                return job.owner.finish(job, BUSY, b"too_many_connections")
            ended = partial(self._hang_up, *master)
            self._ports[master] = DevicePort(
                self.settings, self._events, self.stats, ended, self._addresses, self._access
            )
        self._used_at[master] = monotonic()
        self._ports[master].line.submit(job)

    def _close_idlest(self) -> bool:
        """Masters that never close their connections must not keep all others out for ever."""
        master = min(self._used_at, key=self._used_at.__getitem__)
        line = self._ports[master].line
        if monotonic() - self._used_at[master] < limits.PRIVATE_IDLE or line.in_flight:
            return False
        message = "closed the connection of the longest-idle master, to make room"
        self._events.note("idle_master_closed", self.name, message, device=self.name)
        self._remove(master)
        self._hang_up(*master)
        return True

    def _remove(self, master: tuple[Owner, int]) -> None:
        del self._used_at[master]
        self._ports.pop(master).close()

    def release(self, owner: Owner, master: int | None = None) -> None:
        """A master has left, or with None a whole session: drop what it has not yet sent."""
        if self.settings.shared and not any(p.line.queue.clients for p in self._ports.values()):
            return  # the usual case, and every device is asked

        def left(its_owner: Owner, its_master: int) -> bool:
            return its_owner is owner and master in (None, its_master)

        for key, port in list(self._ports.items()):
            port.line.withdraw(
                lambda job: left(job.owner, job.master), "master_gone", "its master has left"
            )
            if key and left(*key):
                port.on_ended = lambda: None  # there is nobody left to tell
                self._retire(key)

    def _retire(self, master: tuple[Owner, int]) -> None:
        """A master that closed only its own half still waits for what is in flight."""
        port = self._ports.get(master)
        if port and port.line.in_flight:
            asyncio.get_running_loop().call_later(_RETIRE_POLL, self._retire, master)
        elif port:
            self._remove(master)

    def stop_taking(self) -> None:
        self._taking = False
        for line in self.lines():
            line.stop_taking()

    def close(self) -> None:
        ports, self._ports, self._used_at = self._ports, {}, {}
        for key, port in ports.items():
            port.close()
            if key:
                self._hang_up(*key)

    @property
    def error(self) -> str | None:
        """Why it cannot be connected."""
        return next((line.connector.error for line in self.lines() if line.connector.error), None)

    def status(self) -> dict[str, Any]:
        lines, error, now = list(self.lines()), self.error, monotonic()
        on_demand = not self.settings.shared or self.settings.idle_close is not None
        down = sorted({unit for line in lines for unit in line.health.outages.causes(now)})
        return {
            "name": self.name,
            "target": str(self.settings.url),
            "up": any(line.connector.state is State.UP for line in lines)
            or (on_demand and not error),
            "error": error,
            "queued": sum(len(line.queue) for line in lines),
            "units_down": down,
            "ready": not (error or down),
            **self.stats.status(),
        }
