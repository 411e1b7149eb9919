"""A [[stream]] table of client.toml."""

from modware.client.admission import as_in_packets, require_allow_from
from modware.daemon.settings import Table, Timeout
from modware.endpoints.url import ListenUrl
from modware.protocol.codec import Name
from modware.transport.address import Address, Network


class StreamSettings(Table, frozen=True):
    listen: ListenUrl
    server: Name
    name: Name
    max_delay: Timeout | None = None
    allow_from: tuple[Network, ...] = ()
    destination: Address | None = None

    def __post_init__(self) -> None:
        if self.listen.scheme != "tcp" or not self.listen.address:
            raise ValueError("a stream carries only TCP; write listen as HOST:PORT")
        require_allow_from(self.listen.address, self.allow_from)
        as_in_packets(self.destination)

    @property
    def original_destination(self) -> Address | None:
        return as_in_packets(self.destination)

    @property
    def target(self) -> str:
        return f"{self.server}/{self.name}"
