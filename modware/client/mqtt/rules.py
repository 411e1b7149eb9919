"""The gateway's own rules, which apply before the server's. Whatever none allows is blocked."""

import ipaddress
import re
from collections.abc import Iterable
from typing import NamedTuple

from modware.client.mqtt.text import FUNCTIONS, Place
from modware.modbus import pdu as modbus
from modware.protocol.rules import Ranges, merged
from modware.transport.address import ip_of


def parse_ranges(name: str, value: int | str, highest: int) -> Ranges:
    """As "502" or "0-9, 20". Raises ValueError with the fix."""
    found = []
    for item in str(value).strip().removesuffix(",").split(","):
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", item)
        if not match or not int(match[1]) <= int(match[2] or match[1]) <= highest:
            raise ValueError(
                f"{name} {value!r} is wrong; write numbers up to {highest}, as 3 or '1-5,9'"
            )
        found.append((int(match[1]), int(match[2] or match[1])))
    return merged(found)


def _as_ipv6(host: str) -> ipaddress.IPv6Address | None:
    ip = ip_of(host)
    return ipaddress.IPv6Address(f"::ffff:{ip}") if isinstance(ip, ipaddress.IPv4Address) else ip


def parse_network(text: str) -> ipaddress.IPv6Network:
    """IPv4 in either spelling becomes part of ::ffff:0:0/96. Raises ValueError with the fix."""
    try:
        network = ipaddress.ip_network(text.strip(), strict=False)
    except ValueError:
        raise ValueError(f"ip {text!r} is wrong; write it as '::ffff:192.0.2.7/128'") from None
    if isinstance(network, ipaddress.IPv6Network):
        return network
    return ipaddress.IPv6Network(f"::ffff:{network.network_address}/{96 + network.prefixlen}")


def _within(ranges: Ranges, first: int, last: int) -> bool:
    return any(low <= first and last <= high for low, high in ranges)


class Rule(NamedTuple):
    network: ipaddress.IPv6Network | None
    ports: Ranges
    units: Ranges
    functions: Ranges
    addresses: Ranges

    def covers(self, place: Place) -> bool:
        """A serial id has no IP or port to compare, and a host name has no IP."""
        if isinstance(place, str):
            return True
        if not _within(self.ports, place.port, place.port):
            return False
        ip = _as_ipv6(place.host)
        return ip is None or (self.network is not None and ip in self.network)


def allows(rules: Iterable[Rule], unit: int, request: bytes, count_from: int) -> bool:
    """Whether the rules that cover a place allow, between them, every address of a request."""
    function, ((first, last),) = request[0], modbus.spans(request)
    allowed = merged(
        span
        for rule in rules
        if _within(rule.units, unit, unit) and _within(rule.functions, function, function)
        for span in rule.addresses
    )
    return _within(allowed, first + count_from, last + count_from)


def why_all_is_blocked(
    rules: Iterable[Rule], place: Place, unit: int | None, count_from: int
) -> str | None:
    """A warning, if no request for a place can pass. `unit` is its fixed unit."""
    blocked = "so every request for it is blocked"
    covering = [rule for rule in rules if rule.covers(place)]
    if not covering:
        return f"no rule covers {place}, {blocked}; add a rule"
    if unit:
        covering = [rule for rule in covering if _within(rule.units, unit, unit)]
        if not covering:
            return (
                f"{place} has the fixed slave_id {unit} and no rule for that unit, {blocked}; "
                f"add a rule with slave_id {unit}"
            )
    for rule in covering:
        if (
            rule.units[-1][1] >= 1
            and any(_within(rule.functions, function, function) for function in FUNCTIONS)
            and any(
                low - count_from <= 65535 and high >= count_from for low, high in rule.addresses
            )
        ):
            return None
    return (
        f"the rules for {place} fit no request, {blocked}; give one a slave_id above 0, "
        f"a function of 1 to 6, 15 or 16, and a register_address that counts from {count_from}"
    )
