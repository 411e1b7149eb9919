"""A [[stream]] table of server.toml."""

from modware.daemon.settings import Table
from modware.protocol.codec import Name
from modware.transport.address import Address


class StreamUrl:
    def __init__(self, text: str) -> None:
        """Raises ValueError with the fix."""
        scheme, _, place = text.strip().partition("://")
        self.address = Address.parse(place.removesuffix("/"), 0) if place else Address("", 0)
        if scheme.lower() != "tcp" or not self.address.port:
            raise ValueError(
                f"{text!r} is not a stream's URL; write it as tcp://HOST:PORT, with the port"
            )
        Address.parse_dialable(str(self.address))

    def __str__(self) -> str:
        return f"tcp://{self.address}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StreamUrl) and self.address == other.address

    def __hash__(self) -> int:
        return hash(self.address)


class StreamSettings(Table, frozen=True):
    name: Name
    url: StreamUrl
