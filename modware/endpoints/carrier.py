"""What a carrier is: a module that moves bytes for either proxy, and knows nothing of Modbus.

Each presents its connections as asyncio's Protocol and Transport. If the URL `is_datagram`, each
write and each `data_received` is exactly one datagram. A carrier that can explain the end of a
connection passes a ModwareError to `connection_lost`.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from modware.endpoints.certificates import Credentials
from modware.endpoints.url import EndpointUrl
from modware.transport.address import Address

Factory = Callable[[], asyncio.Protocol]


@dataclass
class Endpoint:
    url: EndpointUrl
    credentials: Credentials | None = None
    """A listener uses whatever is here when a peer connects."""
    has_ids: bool = True
    """Whether a reply says which request it answers."""
    with_ipv4: bool = True
    """For a listener on [::]."""


@dataclass
class Listening:
    close: Callable[[], object]
    address: Address | None = None
    error: str = ""
    """Why it is not listening at present."""


class Carrier(Protocol):
    def require_support(self) -> None:
        """Raises SetupError if an extra is missing."""

    async def connect(self, protocol: asyncio.Protocol, to: Endpoint, timeout: float) -> None:
        """Raises LinkError. Bytes that are still unsent after `timeout` must never arrive."""

    async def listen(self, factory: Factory, at: Endpoint) -> Listening:
        """Raises SetupError."""
