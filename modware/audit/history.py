"""Audit entries as people ask about them: who did what, where, and with what result."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

import msgspec

from modware.audit.verify import Checked
from modware.modbus import pdu as modbus
from modware.modbus import values
from modware.modbus.dialects import DIALECTS, STANDARD

_MISSING = ("gap", "omitted")
"""They stand for entries that could have been anybody's doing."""
_EVENTS = ("write", "refusal", "stream", *_MISSING)
_TABLES = {1: "coil", 2: "discrete input", 4: "input register", 5: "coil", 15: "coil"}
_UNKNOWN_TIME = datetime(1970, 1, 2, tzinfo=UTC)


class Row(msgspec.Struct):
    """Its fields are those of `--json` and `--csv`."""

    time: datetime
    event: str
    seq: int
    server: str = ""
    client: str | None = None
    master: str | None = None
    device: str | None = None
    unit: int | None = None
    function: int | None = None
    addresses: str | None = None
    values: dict[int, int | str] = {}
    what: str = ""
    outcome: str | None = None
    reason: str | None = None
    intact: bool = True


class _Details(msgspec.Struct):
    """The other fields of an entry."""

    pdu: str = ""
    dialect: str = ""
    exception: str = ""
    stream: str | None = None
    bytes_to_device: int | None = None
    bytes_from_device: int = 0
    lost: int = 0
    count: int = 0


class Action(NamedTuple):
    row: Row
    spans: modbus.Spans = ()
    """What it writes, or for a refused read what it asked for."""


def action_of(checked: Checked) -> Action | None:
    """None for an entry that only keeps the log in order."""
    entry = checked.entry
    if entry["event"] not in _EVENTS:
        return None
    try:
        action = _decode(entry)
    except (msgspec.ValidationError, ValueError, OverflowError):
        what = "an entry that cannot be read"
        return Action(
            Row(_UNKNOWN_TIME, "gap", entry["seq"], checked.server, what=what, intact=False)
        )
    action.row.server, action.row.intact = checked.server, checked.intact
    return action


def _decode(entry: dict[str, Any]) -> Action:
    row, details = msgspec.convert(entry | {"values": {}}, Row), msgspec.convert(entry, _Details)
    row.time = max(row.time.astimezone(UTC), _UNKNOWN_TIME)
    row.time.astimezone()  # it raises for a year that cannot be shown
    if row.event == "gap":
        row.what = f"{details.lost} entries were lost"
    elif row.event == "omitted":
        row.what = f"{details.count} more requests that no device saw"
    elif row.event == "stream":
        row.device, row.what = details.stream, "stream"
        if details.bytes_to_device is not None:
            row.what += f", {details.bytes_to_device:,} bytes to the device"
            row.what += f" and {details.bytes_from_device:,} back"
    else:
        if details.exception:
            row.outcome = f"exception {details.exception}"
        return _request(row, details)
    return Action(row)


def _request(row: Row, details: _Details) -> Action:
    pdu, dialect = bytes.fromhex(details.pdu), DIALECTS.get(details.dialect, STANDARD)
    row.what = f"function {row.function}"
    if not (pdu and dialect.well_sized(pdu) and (spans := dialect.spans(pdu)[-1:])):
        return Action(row)
    row.values = values.written(pdu, dialect)
    [(first, last)], table = spans, _TABLES.get(pdu[0], "register")
    place = f"{table} {first}" if first == last else f"{table}s {first}-{last}"
    stored = " ".join(map(str, row.values.values()))
    row.what = f"read {place}" if modbus.is_read(pdu) else f"{place} = {stored}"
    return Action(row, spans)


@dataclass
class Question:
    since: datetime | None = None
    until: datetime | None = None
    client: str | None = None
    device: str | None = None
    unit: int | None = None
    address: int | None = None
    unreadable: int = field(default=0, init=False)
    """Streams and vendor functions that may have touched `address`, though the log cannot say."""

    def select(self, actions: Iterable[Action]) -> Iterator[Row]:
        for row, spans in actions:
            if not self._concerns(row):
                continue
            if self.address is None or row.event in _MISSING:
                yield row
            elif any(first <= self.address <= last for first, last in spans):
                if len(row.values) > 1 and self.address in row.values:
                    block = row.what.partition(" = ")[0]
                    table = block.partition("s ")[0]
                    row.what = f"{table} {self.address} = {row.values[self.address]}, in {block}"
                yield row
            elif not spans and row.outcome in ("ok", "broadcast", "outcome unknown", "opened"):
                self.unreadable += 1

    def _concerns(self, row: Row) -> bool:
        if row.time != _UNKNOWN_TIME and (
            (self.since and row.time < self.since) or (self.until and row.time > self.until)
        ):
            return False
        if row.event in _MISSING:
            return row.client is None or self.client in (None, row.client)
        any_unit = self.unit is None or row.outcome == "broadcast"
        return (
            self.client in (None, row.client)
            and self.device in (None, row.device)
            and (any_unit or self.unit == row.unit)
        )
