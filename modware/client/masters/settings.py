"""A [[route]] table of client.toml."""

from collections.abc import Sequence
from itertools import combinations
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import force_setattr

from modware.client.admission import as_in_packets, require_allow_from
from modware.client.masters.units import Units
from modware.daemon.settings import Seconds, Table, Timeout
from modware.endpoints.certificates import TlsSettings, require_tls_to_fit
from modware.endpoints.url import ListenUrl
from modware.protocol.codec import Name
from modware.transport.address import DEFAULT_PORT, Address, Network

DEFAULT_TIMEOUT = 1.5  # under Ignition's 2 s
BUS_TIMEOUT = 0.9  # under the 1 s of most serial masters, which cannot tell a late reply
Unit = Annotated[int, Meta(ge=0, le=255)]


class RouteSettings(Table, frozen=True):
    server: Name
    device: Name | None = None
    listen: ListenUrl = ListenUrl(f"127.0.0.1:{DEFAULT_PORT}")
    destination: Address | None = None
    timeout: Timeout = 0.0  # which stands for the default of the framing
    allow_from: tuple[Network, ...] = ()
    unit_map: dict[str, Unit] = {}  # noqa: RUF012 (msgspec copies it)
    on_failure: Literal["exception", "silence", "close"] = "exception"
    units: Units | None = None
    tls: TlsSettings | None = None
    roles: dict[str, Literal["read", "write", "all"]] | None = None
    echo: bool | None = None
    repeat_window: Seconds | None = None

    def __post_init__(self) -> None:
        listen = self.listen
        if not self.timeout:
            force_setattr(self, "timeout", BUS_TIMEOUT if listen.is_bus else DEFAULT_TIMEOUT)
        require_tls_to_fit(listen, self.tls)
        if listen.address and not self.tls:
            require_allow_from(listen.address, self.allow_from, "--allow-from")
        as_in_packets(self.destination)
        for unit in self.unit_map:
            if unit not in map(str, range(256)):
                raise ValueError(f"unit_map has the key {unit!r}; write it as {{ 1 = 255 }}")
        over_tcp = listen.address and not listen.is_datagram
        for key, given, fits in (
            ("allow_from", self.allow_from, listen.address),
            ("destination", self.destination, over_tcp),
            ('on_failure = "close"', self.on_failure == "close", over_tcp),
            ("roles", self.roles is not None, self.tls),
            ("name in tls", self.tls and self.tls.name, False),
            ("echo", self.echo is not None, listen.is_bus and not listen.is_datagram),
            ("repeat_window", self.repeat_window is not None, listen.is_datagram),
        ):
            if given and not fits:
                raise ValueError(f"{key} has no meaning for {listen.scheme}://; remove it")

    @property
    def first_unit(self) -> int | None:
        """As the device knows it. None if the route takes any."""
        unit = min(self.units.ids - {0}, default=None) if self.units else None
        return unit and self.unit_map.get(str(unit), unit)

    @property
    def original_destination(self) -> Address | None:
        return as_in_packets(self.destination)


def require_distinct(routes: Sequence[RouteSettings]) -> None:
    """Raises ValueError unless each request has at most one route."""
    for one, other in combinations(routes, 2):
        if one.listen.place != other.listen.place:
            continue
        for key in ("listen", "tls", "echo", "repeat_window"):
            if getattr(one, key) != getattr(other, key):
                raise ValueError(
                    f"two routes share {one.listen} but differ in {key}; make it the same"
                )
        if one.original_destination != other.original_destination:
            continue
        if one.units is other.units is None:
            raise ValueError(
                f"two routes listen on {one.listen}; give each its own port, units or destination"
            )
        if one.units and other.units:
            broadcast = {0} if one.listen.is_bus else set()
            if both := (one.units.ids & other.units.ids) - broadcast:
                raise ValueError(f"two routes on {one.listen} take unit {min(both)}; correct units")
