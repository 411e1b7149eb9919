"""The keys at the top of client.toml."""

from typing import Annotated

from msgspec import Meta

from modware.daemon.settings import ProxySettings
from modware.transport.address import Address


class SessionSettings(ProxySettings, frozen=True):
    rekey_after_requests: Annotated[int, Meta(ge=1)] = 10_000_000
    sign_writes: bool = False
    accept: Address | None = None
