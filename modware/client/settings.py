"""client.toml. docs/configuration.md explains each key."""

from typing import NamedTuple

from modware.client.masters.settings import DEFAULT_TIMEOUT, RouteSettings, require_distinct
from modware.client.mqtt.settings import BridgeSettings


class Target(NamedTuple):
    server: str
    device: str | None = None
    timeout: float = DEFAULT_TIMEOUT
    unit: int | None = None
    """One that its route takes, as the device knows it."""


class ClientSettings(BridgeSettings, frozen=True):
    route: tuple[RouteSettings, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        require_distinct(self.route)

    def targets(self) -> list[Target]:
        """Every device that this configuration leads to."""
        routed = [Target(r.server, r.device, r.timeout, r.first_unit) for r in self.route]
        bridged = self.mqtt.target if self.mqtt else ()
        return routed + [Target(target.server, target.device) for target in bridged]
