"""Merges learnt requests into few rules. Reads are rounded off, and writes are not."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from modware.learning.stored import Learnt, Use, describe_full
from modware.protocol.rules import BROADCAST_UNITS, Ranges, merged

_BRIDGED = 125  # a master that gains a tag reads across gaps as wide as one request
_LAST_ADDRESS = 65535
_STREAM, _READ, _WRITE = "stream", "read", "write"


class Proposed(NamedTuple):
    client: str
    kind: str
    signed: bool
    targets: tuple[str, ...]
    units: Ranges
    functions: Ranges
    addresses: Ranges
    requests: int
    different: int
    remarks: frozenset[str]


def _remarks(use: Use) -> Iterator[str]:
    if use.function and use.unit is None:
        yield "A broadcast needs a rule for every unit, which also allows writing to each."
    if use.function == 23:
        yield "Function 23 needs one rule for what it reads and writes, so both can be written."
    if use.function and not (use.is_read or use.spans):
        yield "No rule can look inside this function: it may do all that the device offers by it."


def _single(use: Use, count: int) -> Proposed:
    kind = _STREAM if not use.function else _READ if use.is_read else _WRITE
    units = BROADCAST_UNITS if use.unit is None else ((use.unit, use.unit),)
    return Proposed(
        use.client, kind, use.signed and not use.is_read, (use.target,), units,
        ((use.function, use.function),), merged(use.spans), count, 1, frozenset(_remarks(use)),
    )  # fmt: skip


def _join(rules: Iterable[Proposed], *across: str) -> list[Proposed]:
    """Those that differ only in these fields become one. With one field, nothing is added."""
    groups = defaultdict(list)
    blank: dict[str, Any] = dict.fromkeys(across, ())
    for rule in rules:
        shape = rule._replace(requests=0, different=0, remarks=frozenset())
        groups[shape._replace(**blank), bool(rule.addresses)].append(rule)
    return [
        shape._replace(
            targets=tuple(sorted({target for rule in group for target in rule.targets})),
            units=merged(span for rule in group for span in rule.units),
            functions=merged(span for rule in group for span in rule.functions),
            addresses=merged(span for rule in group for span in rule.addresses),
            requests=sum(rule.requests for rule in group),
            different=sum(rule.different for rule in group),
            remarks=frozenset().union(*(rule.remarks for rule in group)),
        )
        for (shape, _), group in groups.items()
    ]


def _bridged(rule: Proposed) -> Proposed:
    stretched = merged((first, last + _BRIDGED) for first, last in rule.addresses)
    return rule._replace(addresses=tuple((first, last - _BRIDGED) for first, last in stretched))


def _is_possible(use: Use) -> bool:
    return use.function < 128 and all(0 <= a <= b <= _LAST_ADDRESS for a, b in use.spans)


def propose(counts: Iterable[tuple[Use, int]]) -> list[Proposed]:
    singles = [_single(use, count) for use, count in counts if _is_possible(use)]
    reads = _join((r for r in singles if r.kind == _READ), "units", "functions", "addresses")
    exact = [rule for rule in singles if rule.kind != _READ]
    for field in ("addresses", "functions", "units"):
        exact = _join(exact, field)
    return sorted(_join([*map(_bridged, reads), *exact], "targets"), key=lambda rule: rule[:7])


def _spelt(ranges: Ranges) -> list[str]:
    return [str(low) if low == high else f'"{low}-{high}"' for low, high in ranges]


def _key(name: str, items: list[str]) -> str:
    if len(items) == 1:
        return f"{name} = {items[0]}"
    if len(line := f"{name} = [{', '.join(items)}]") <= 100:
        return line
    rows = (", ".join(items[at : at + 8]) for at in range(0, len(items), 8))
    return f"{name} = [\n" + "".join(f"    {row},\n" for row in rows) + "]"


def _table(server: str, rule: Proposed) -> Iterator[str]:
    what = {_STREAM: "connection", _READ: "read", _WRITE: "write"}[rule.kind]
    kinds = "" if rule.kind == _STREAM else f", {rule.different:,} different"
    yield f"\n# {rule.requests:,} {what}{'s' * (rule.requests != 1)}{kinds}"
    yield from (f"# {remark}" for remark in sorted(rule.remarks))
    yield f'[[rule]]\nclient = "{rule.client}"\nserver = "{server}"'
    yield _key("stream" if rule.kind == _STREAM else "device", [f'"{t}"' for t in rule.targets])
    if rule.kind == _STREAM:
        return
    if rule.kind == _READ:
        yield 'access = "read"'
    yield _key("unit", _spelt(rule.units))
    yield _key("function", _spelt(rule.functions))
    if rule.addresses:
        yield _key("range", _spelt(rule.addresses))
    if rule.signed:
        yield "sign_writes = true"


def shortcomings(learnt: Learnt) -> list[str]:
    found = [describe_full(client, missed) for client, missed in sorted(learnt.missed.items())]
    if impossible := sum(count for use, count in learnt.counts if not _is_possible(use)):
        found.append(f"{impossible:,} requests ran past address 65535, and no rule can allow them")
    return found


def rules_file(server: str, learnt: Learnt) -> str:
    lines = [
        f"# Learnt by {server} from {learnt.since} to {learnt.until}. Addresses count from 0.",
        "# Read it before you apply it: whatever an intruder did in that time is here too.",
        *(f"# INCOMPLETE: {text}." for text in shortcomings(learnt)),
    ]
    return "\n".join(lines + [line for r in propose(learnt.counts) for line in _table(server, r)])
