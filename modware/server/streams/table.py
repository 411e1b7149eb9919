"""A server's streams, by name."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from modware.server.streams.settings import StreamSettings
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
    def configure(self, wanted: Iterable[StreamSettings]) -> None:
        """One whose url has changed is another stream, and the old one's connections end."""
        old = {target.settings: target for target in self.values()}
        self.clear()
        self.update((each.name, old.get(each) or StreamTarget(each)) for each in wanted)
