"""server.toml. docs/configuration.md explains each key."""

from itertools import combinations
from pathlib import Path

from modware.audit.settings import AuditSettings
from modware.daemon.settings import ProxySettings, repeated
from modware.server.devices.settings import DeviceSettings
from modware.server.streams.settings import StreamSettings
from modware.transport.address import DEFAULT_PORT, Address


class ServerSettings(ProxySettings, frozen=True):
    device: tuple[DeviceSettings, ...] = ()
    stream: tuple[StreamSettings, ...] = ()
    listen: Address = Address("0.0.0.0", DEFAULT_PORT)
    dry_run: bool = False
    learn: bool = False
    audit: AuditSettings = AuditSettings()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.device or self.stream):
            raise ValueError('there is no device; add a [[device]] with url = "tcp://HOST:502"')
        if name := repeated(device.name for device in self.device):
            raise ValueError(f"two devices are named {name}; give each its own name")
        if name := repeated(stream.name for stream in self.stream):
            raise ValueError(f"two streams are named {name}; give each its own name")
        if path := repeated(device.url.path for device in self.device if device.url.path):
            raise ValueError(f"two devices use {path}; one [[device]] serves all units of a bus")
        for one, other in combinations((device for device in self.device if device.accept), 2):
            if one.could_pass_for(other):
                raise ValueError(
                    f"one caller could be {one.name} or {other.name}; give each its own port, "
                    "greeting or accept_from"
                )

    @property
    def audit_dir(self) -> Path:
        return self.audit.dir or self.keys / "audit"
