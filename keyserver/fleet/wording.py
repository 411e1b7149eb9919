"""Rules as people type them, and as people read them."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from modware.errors import SetupError
from modware.modbus import pdu as modbus
from modware.protocol.codec import check_name
from modware.protocol.rules import STREAM, TIMED, Ranges, Rule, merged

_NUMBER = "(0x[0-9a-f]{1,8}|[0-9]{1,9})"
_TABLES = {0: "coil", 1: "discrete input", 3: "input register", 4: "holding register"}
_COILS, _DISCRETE_INPUTS, _REGISTERS = {1, 5, 15}, {2}, {3, 4, 6, 16, 22, 23}  # their functions


def _items(texts: Iterable[str]) -> list[str]:
    return [item.strip() for text in texts for item in text.split(",")]


def _names(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted({check_name(name) for name in _items(texts)}))


def _number(text: str) -> int:
    return int(text, 16) if text.startswith("0x") else int(text)


def _ranges(option: str, texts: Iterable[str], lowest: int, highest: int) -> Ranges:
    found = []
    for item in _items(texts):
        match = re.fullmatch(rf"{_NUMBER}(?:\s*-\s*{_NUMBER})?", item.lower())
        if not match:
            raise SetupError("bad_rule", f"{option} {item!r} is not a number or range; write 1,5-9")
        low, high = _number(match[1]), _number(match[2] or match[1])
        if low > high:
            raise SetupError("bad_rule", f"{option} {item} runs backwards; write {high}-{low}")
        hint = _notation_hint(match[1], match[2] or match[1]) if option == "--range" else None
        if low < lowest or high > highest:
            fix = hint or f"stay within {lowest}-{highest}"
            raise SetupError("bad_rule", f"{option} {item} is out of range; {fix}")
        if hint and item.startswith("0"):  # nobody pads a wire address to 00001
            raise SetupError("bad_rule", f"{option} {item} is not a wire address; {hint}")
        found.append((low, high))
    return merged(found)


def _notation_hint(low: str, high: str) -> str | None:
    """Manuals write a digit for the table, then four or five for a number that counts from 1."""
    if not (low + high).isdigit() or len(low) != len(high) or len(low) not in (5, 6):
        return None
    table, first, last = _TABLES.get(int(low[0])), int(low[1:]) - 1, int(high[1:]) - 1
    if table is None or low[0] != high[0] or first < 0 or last > 65535:
        return None
    return (
        f"addresses count from 0 as on the wire, so if {low} means {table} "
        f"number {first + 1}, use --range {spell(((first, last),))}"
    )


def hints(rule: Rule) -> list[str]:
    """Not errors, because some devices (SunSpec inverters) really do live at 40000 and up."""
    found = [hint for low, high in rule.addresses if (hint := _notation_hint(str(low), str(high)))]
    if rule.addresses and (idle := _members(rule.functions) - modbus.ADDRESSED):
        listed = _counted("function", "functions", merged((n, n) for n in idle))
        found.append(f"no range can match {listed}, so add a second rule without --range")
    return found


def _members(ranges: Ranges) -> set[int]:
    return {number for low, high in ranges for number in range(low, high + 1)}


def parse(
    access: str | None = None,
    devices: Sequence[str] = (),
    units: Sequence[str] = (),
    functions: Sequence[str] = (),
    addresses: Sequence[str] = (),
    signed: bool = False,
    streams: Sequence[str] = (),
) -> Rule:
    """Listing functions allows exactly those. `--access read` beside them is held to its word."""
    if streams and (access or devices or units or functions or addresses or signed):
        raise SetupError(
            "bad_rule", "a stream is not inspected, so it takes no limits; make those a second rule"
        )
    if streams:
        return Rule(STREAM, streams=_names(streams))
    listed = _ranges("--function", functions, 1, 127)
    numbers = _members(listed)
    if access == "read" and (others := sorted(numbers - modbus.READS - {43})):
        raise SetupError(
            "bad_rule", f"function {others[0]} is not a read; drop --access, or drop the function"
        )
    if numbers and access != "read":
        access = "all"
    rule = Rule(
        access or "read",
        _names(devices),
        _ranges("--unit", units, 0, 255),
        listed,
        _ranges("--range", addresses, 0, 65535),
        signed,
    )
    if rule.addresses and numbers and not numbers & modbus.ADDRESSED:
        raise SetupError(
            "bad_rule", "those functions have no addresses that a rule can read; drop --range"
        )
    if signed and rule.access == "read":
        raise SetupError("bad_rule", "a read rule has no writes to sign; add --access write")
    return rule


def spell(ranges: Ranges) -> str:
    return ",".join(str(low) if low == high else f"{low}-{high}" for low, high in ranges)


def _counted(one: str, many: str, ranges: Ranges) -> str:
    return f"{one if len(ranges) == 1 and ranges[0][0] == ranges[0][1] else many} {spell(ranges)}"


def _overlap(rule: Rule) -> str:
    """Whoever writes a range usually has only registers in mind."""
    functions = _members(rule.functions) or modbus.ADDRESSED
    if not rule.addresses or not functions & _REGISTERS:
        return ""
    for bits, theirs in (("coils", _COILS), ("discrete inputs", _DISCRETE_INPUTS)):
        if functions & theirs:
            return f" (the range covers {bits} as well as registers)"
    return ""


def describe(rule: Rule) -> str:
    if rule.access == TIMED and rule.expiry:
        end = datetime.fromtimestamp(rule.expiry.at, UTC)
        return f"{describe(rule.while_in_force())}, until {end:%Y-%m-%d %H:%M:%S} UTC"
    if rule.access == STREAM:
        return f"may open stream {', '.join(rule.streams)}, and do anything through it"
    verbs = {"read": "read", "write": "read and write", "all": "use any function"}
    words = verbs.get(rule.access, f"do nothing (access {rule.access!r} is unknown)")
    if rule.functions:
        listed = _counted("function", "functions", rule.functions)
        words = f"use {listed}" if rule.access == "all" else f"{words} with {listed}"
    if rule.addresses:
        words += f" at {_counted('address', 'addresses', rule.addresses)}"
    if rule.units:
        words += f" of {_counted('unit', 'units', rule.units)}"
    words += f" on device {', '.join(rule.devices)}" if rule.devices else " on every device"
    return f"may {words}{', if it signs its writes' if rule.signed else ''}{_overlap(rule)}"
