"""client.toml. docs/configuration.md explains each key."""

from typing import NamedTuple

from modware.client.masters.settings import DEFAULT_TIMEOUT, RouteSettings
from modware.client.mqtt.settings import BridgeSettings
from modware.daemon.settings import repeated


class Target(NamedTuple):
    server: str
    device: str | None = None
    timeout: float = DEFAULT_TIMEOUT


class ClientSettings(BridgeSettings, frozen=True):
    route: tuple[RouteSettings, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        places = [(r.listen, r.original_destination) for r in self.route]
        if isinstance(place := repeated(places), tuple):
            raise ValueError(
                f"two routes listen on {place[0]}; give each its own port or destination"
            )

    def targets(self) -> list[Target]:
        """Every device that this configuration leads to."""
        routed = [Target(route.server, route.device, route.timeout) for route in self.route]
        bridged = self.mqtt.target if self.mqtt else ()
        return routed + [Target(target.server, target.device) for target in bridged]
