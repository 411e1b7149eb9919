"""A server's streams, by name."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

from modware.endpoints.url import EndpointUrl
from modware.server.streams.settings import StreamSettings
from modware.transport.address import Address
from modware.transport.streams import StreamStats


class StreamTarget:
    def __init__(self, settings: StreamSettings) -> None:
        self.settings = settings
        self.stats = StreamStats()
        self.clients: Counter[str] = Counter()
        """How many connections each has, over all its sessions."""

    def status(self) -> dict[str, Any]:
        return {
            "name": self.settings.name,
            "target": str(self.settings.url),
            "clients": sorted(+self.clients),
            **self.stats.status(at_device=True),
        }


class StreamTable(dict[str, StreamTarget]):
    _modbus: Collection[Address | None] = ()

    def is_in_use(self, address: Address) -> bool:
        """By Modbus or by any stream. Many devices drop one connection to take another."""
        busy = (each.settings.url.address for each in self.values() if each.stats.sockets)
        return address in self._modbus or address in busy

    def configure(self, wanted: Iterable[StreamSettings], devices: Iterable[EndpointUrl]) -> None:
        """One whose url has changed is another stream, and the old one's connections end."""
        self._modbus = {url.address for each in devices for url in (each, *each.alternatives)}
        old = {target.settings: target for target in self.values()}
        self.clear()
        self.update((each.name, old.get(each) or StreamTarget(each)) for each in wanted)
