"""A server's devices, by the names that requests give."""

from collections.abc import Callable, Iterable, Iterator
from itertools import product

from modware.server.devices.device import Device
from modware.server.devices.settings import DeviceSettings


class DeviceTable:
    def __init__(self, create: Callable[[DeviceSettings], Device]) -> None:
        self._create = create
        self._devices: list[Device] = []
        self._by_name: dict[bytes, Device] = {}

    def __iter__(self) -> Iterator[Device]:
        return iter(self._devices)

    def get(self, name: bytes) -> Device | None:
        """The empty name stands for the only device."""
        return self._by_name.get(name)

    def explain_missing(self, asked: str) -> str:
        if not self._devices:
            return "this server has only streams; add a [[device]] to its server.toml"
        names = ", ".join(device.name for device in self._devices)[:300]
        wrong = f"no device is named {asked[:64]!r}" if asked else "the route names no device"
        return f"{wrong}; set the route's device to one of: {names}"[:500]

    def configure(self, wanted: Iterable[DeviceSettings]) -> None:
        self._devices = _reuse_or_create(self._devices, wanted, self._create)
        self._by_name = {device.name.encode(): device for device in self._devices}
        if len(self._devices) == 1:
            self._by_name[b""] = self._devices[0]


def _reuse_or_create(
    old: Iterable[Device],
    wanted: Iterable[DeviceSettings],
    create: Callable[[DeviceSettings], Device],
) -> list[Device]:
    """The devices of a new configuration. Each keeps the lines that already lead to its `url`."""
    spare, missing, kept = list(old), list(wanted), []
    order = [settings.name for settings in missing]
    for same_name in (True, False):  # two devices may have one url
        for settings, device in list(product(missing, spare)):
            fits = device.settings.connection == settings.connection
            free = settings in missing and device in spare
            if fits and free and (device.name == settings.name) == same_name:
                missing.remove(settings)
                spare.remove(device)
                device.adopt(settings)
                kept.append(device)
    closed = [line for device in spare for line in device.lines()]
    for device in spare:
        device.close()
    # Another url may well be the same bus: a new baud rate, or another name for the port.
    settled = max((line.settled_at() for line in closed), default=0.0)
    created = [create(settings) for settings in missing]
    for device in created:
        if device.settings.drain_time or device.settings.settle_time:
            for line in device.lines():
                line.hold(settled)
    return sorted(kept + created, key=lambda device: order.index(device.name))
