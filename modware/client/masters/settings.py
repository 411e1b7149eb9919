"""A [[route]] table of client.toml."""

from typing import Annotated, Literal

from msgspec import Meta

from modware.daemon.settings import Table, Timeout
from modware.protocol.codec import Name
from modware.transport.address import DEFAULT_PORT, Address, Network, ip_of

DEFAULT_TIMEOUT = 1.5  # under Ignition's 2 s
Unit = Annotated[int, Meta(ge=0, le=255)]


class RouteSettings(Table, frozen=True):
    server: Name
    device: Name | None = None
    listen: Address = Address("127.0.0.1", DEFAULT_PORT)
    destination: Address | None = None
    timeout: Timeout = DEFAULT_TIMEOUT
    allow_from: tuple[Network, ...] = ()
    unit_map: dict[str, Unit] = {}  # noqa: RUF012 (msgspec copies it)
    on_failure: Literal["exception", "silence", "close"] = "exception"

    def __post_init__(self) -> None:
        if not self.allow_from and not self.listen.is_loopback:
            raise ValueError(
                f"anybody who reaches {self.listen} could use this client's keys; say who may, "
                'with allow_from = ["192.0.2.0/24"] or --allow-from'
            )
        if self.destination and not (ip_of(self.destination.host) and self.destination.port):
            raise ValueError("destination is matched against packets; write it as IP:PORT")
        for unit in self.unit_map:
            if unit not in map(str, range(256)):
                raise ValueError(f"unit_map has the key {unit!r}; write it as {{ 1 = 255 }}")

    @property
    def original_destination(self) -> Address | None:
        """In the spelling that the kernel's answer will have."""
        wanted = self.destination
        return wanted and Address(str(ip_of(wanted.host)), wanted.port)
