"""client.toml. docs/configuration.md explains each key."""

from typing import NamedTuple

from modware.client.masters.settings import DEFAULT_TIMEOUT, RouteSettings, require_distinct
from modware.client.mqtt.settings import BridgeSettings
from modware.client.streams.settings import StreamSettings


class Target(NamedTuple):
    server: str
    device: str | None = None
    timeout: float = DEFAULT_TIMEOUT
    unit: int | None = None
    """One that its route takes, as the device knows it."""
    stream: str = ""
    """In place of a device."""


class ClientSettings(BridgeSettings, frozen=True):
    route: tuple[RouteSettings, ...] = ()
    stream: tuple[StreamSettings, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        require_distinct(self.route)
        taken = {route.listen.place for route in self.route}
        if shared := next((s.listen for s in self.stream if s.listen.place in taken), None):
            raise ValueError(f"a route and a stream listen on {shared}; give each its own port")
        places = [(stream.listen, stream.original_destination) for stream in self.stream]
        if shared := next((place[0] for place in places if places.count(place) > 1), None):
            raise ValueError(
                f"two streams listen on {shared}; give each its own port or destination"
            )

    def targets(self) -> list[Target]:
        """Every device that this configuration leads to."""
        routed = [Target(r.server, r.device, r.timeout, r.first_unit) for r in self.route]
        bridged = self.mqtt.target if self.mqtt else ()
        return routed + [Target(target.server, target.device) for target in bridged]
