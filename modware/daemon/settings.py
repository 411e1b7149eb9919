"""The settings that a ModwareClient and a ModwareServer have in common."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from modware.errors import SetupError
from modware.protocol.limits import MAX_TIMEOUT
from modware.transport.address import Address

Seconds = Annotated[float, Meta(ge=0, le=MAX_TIMEOUT)]
Timeout = Annotated[float, Meta(ge=0.01, le=MAX_TIMEOUT)]


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class ProxySettings(Table, frozen=True):
    keys: Path
    max_offline: Annotated[float, Meta(gt=0)] | None = None
    metrics: Address | None = None
    key_log: Path | None = None
    keyserver: tuple[Address, ...] = ()

    def __post_init__(self) -> None:
        for address in self.keyserver:
            Address.parse_dialable(str(address))


def repeated(values: Iterable[object]) -> object:
    """The first value that occurs twice, or None."""
    return next((value for value, count in Counter(values).items() if count > 1), None)


def require_same(old: Table, new: Table, *names: str) -> None:
    for name in names:
        if getattr(old, name) != getattr(new, name):
            raise SetupError("needs_restart", f"`{name}` has changed; that needs a restart")
