"""What it takes to reach a server's devices: their carriers, certificates and converters' ports."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence

from modware.endpoints import schemes
from modware.endpoints.carrier import Endpoint
from modware.endpoints.certificates import Credentials
from modware.endpoints.url import EndpointUrl
from modware.runtime.events import Events
from modware.server.devices.converters import ConverterPort
from modware.server.devices.settings import DeviceSettings
from modware.transport.address import Address


class DeviceAccess:
    def __init__(self, events: Events, on_call: Callable[[str], None] = lambda _: None) -> None:
        """`on_call` takes the name of a device whose converter has made a new connection."""
        self._events, self._on_call = events, on_call
        self._distrusted: list[str] = []
        self.credentials: dict[str, Credentials] = {}
        """By the device's name."""
        self._ports: dict[Address | None, ConverterPort] = {}

    @contextlib.asynccontextmanager
    async def changing(self, devices: Sequence[DeviceSettings]) -> AsyncIterator[None]:
        """Takes on these devices, unless that or the block raises. Then nothing has changed."""
        for device in devices:
            schemes.carrier(device.url).require_support()
        credentials = {each.name: Credentials(each.tls, False) for each in devices if each.tls}
        accepted = {each.url.address: each.url for each in devices if each.accept}
        going = [port for address, port in self._ports.items() if address not in accepted]
        ports = {address: port for address, port in self._ports.items() if address in accepted}
        async with contextlib.AsyncExitStack() as on_error:
            for port in going:  # first, since a new address may overlap an old one
                port.stop_accepting()
                on_error.push_async_callback(port.open, port.endpoint)
            for address in accepted.keys() - ports.keys():
                port = ports[address] = ConverterPort(self._events, self._on_call)
                on_error.callback(port.close)
                await port.open(Endpoint(accepted[address]))
            yield
            on_error.pop_all()
        for port in going:
            port.close()
        for address, port in ports.items():
            port.configure([d for d in devices if d.accept and d.url.address == address])
        earlier, self.credentials, self._ports = self.credentials, credentials, ports
        self._distrusted = [
            n for n, c in credentials.items() if not c.trusts_all_of(earlier.get(n))
        ]

    def take_distrusted(self) -> list[str]:
        """The devices whose connections may rest on a certificate that we no longer trust."""
        names, self._distrusted = self._distrusted, []
        return names

    def close(self) -> None:
        for port in self._ports.values():
            port.close()

    async def connect(
        self, protocol: asyncio.Protocol, device: DeviceSettings, url: EndpointUrl
    ) -> None:
        if device.accept:
            return await self._ports[url.address].hand_over(device, protocol)
        has_ids = device.match_transaction and not url.is_bus
        endpoint = Endpoint(url, self.credentials.get(device.name), has_ids)
        await schemes.carrier(url).connect(protocol, endpoint, device.timeout)

    def problems(self) -> list[str]:
        return list(dict.fromkeys(filter(None, (c.problem() for c in self.credentials.values()))))

    def warnings(self) -> list[str]:
        found = (text for each in self.credentials.values() for text in each.warnings())
        return list(dict.fromkeys(found))
