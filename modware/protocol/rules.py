"""What a client may ask of a server. Whatever no rule allows is refused."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from modware.modbus import pdu as modbus
from modware.modbus.dialects import STANDARD, Dialect
from modware.protocol.codec import Message
from modware.protocol.times import Seconds

Ranges = tuple[tuple[int, int], ...]
"""Inclusive, sorted and merged. Empty means no restriction."""

ACCESS = ("read", "write", "all")
STREAM, TIMED = "stream", "timed"
"""Further values of `access`. A version that does not know them lets such a rule allow nothing."""
BROADCAST_UNITS = ((1, 247),)


class Expiry(Message, frozen=True):
    access: str
    """The rule's access until then."""
    at: Annotated[float, Meta(ge=0, le=1e11)]
    """Seconds since 1970, by the KeyServer's clock."""
    seconds: Seconds
    """How long the rule was given for."""


class Rule(Message, frozen=True):
    access: str
    devices: tuple[str, ...] = ()
    units: Ranges = ()
    functions: Ranges = ()
    addresses: Ranges = ()
    signed: bool = False
    """Whatever is not a read must carry the client's signature."""
    streams: tuple[str, ...] = ()
    expiry: Expiry | None = None

    def ending(self, at: float, seconds: float) -> "Rule":
        return replace(self, access=TIMED, expiry=Expiry(self.access, at, seconds))

    def while_in_force(self) -> "Rule":
        """What a timed rule is until it ends. It keeps `expiry`, which then has no effect."""
        if self.access != TIMED or self.expiry is None:
            return self
        return replace(self, access=self.expiry.access)

    def grants_stream(self, name: str) -> bool:
        return self.access == STREAM and name in self.streams

    def matches(
        self, device: str, unit: int | None, request: bytes, dialect: Dialect = STANDARD
    ) -> bool:
        """`unit` is None for a broadcast, which is a write to every unit."""
        if self.devices and device not in self.devices:
            return False
        if self.units and not _cover(
            self.units, BROADCAST_UNITS if unit is None else ((unit, unit),)
        ):
            return False
        function = request[0]
        if self.functions and not _cover(self.functions, ((function, function),)):
            return False
        access = self.access
        if access != "all":
            # An access level from a later version allows nothing.
            if modbus.is_read(request):
                if access != "read" and access != "write":
                    return False
            elif access != "write" or function not in modbus.WRITES:
                return False
        if not self.addresses:
            return True
        spans = dialect.spans(request)
        return bool(spans) and _cover(self.addresses, spans)


def _cover(ranges: Ranges, spans: Ranges) -> bool:
    for first, last in spans:
        for low, high in ranges:
            if low <= first and last <= high:
                break
        else:
            return False
    return True


def merged(ranges: Iterable[tuple[int, int]]) -> Ranges:
    result: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if result and low <= result[-1][1] + 1:
            result[-1] = (result[-1][0], max(high, result[-1][1]))
        else:
            result.append((low, high))
    return tuple(result)


def allowed_read(rules: Iterable[Rule], device: str, unit: int | None) -> tuple[int, bytes] | None:
    """A unit, and a read of one value from it that the rules allow."""
    for rule in rules:
        low, high = rule.units[0] if rule.units else (1, 1)
        chosen = min(max(low, 1), high) if unit is None else unit
        address = rule.addresses[0][0] & 0xFFFF if rule.addresses else 0
        for function in (3, 4, 1, 2):
            request = bytes((function,)) + address.to_bytes(2) + b"\0\1"
            if rule.matches(device, chosen, request):
                return chosen & 0xFF, request
    return None


def refusal(
    rules: Iterable[Rule],
    device: str,
    unit: int | None,
    request: bytes,
    signed: bool,
    dialect: Dialect = STANDARD,
) -> str | None:
    """None if one rule allows the whole of a well-sized request, else the reason code."""
    reason = "no_rule"
    for rule in rules:
        if rule.matches(device, unit, request, dialect):
            if signed or not rule.signed or modbus.is_read(request):
                return None
            reason = "unsigned_write"
    return reason
