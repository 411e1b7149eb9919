"""Tells the KeyServer how this proxy is doing: in one message, and only when that changes."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from msgspec.structs import replace

from modware import __version__
from modware.errors import printable
from modware.protocol import codec, limits
from modware.protocol.control import Part, RecentRefusal, Report
from modware.protocol.rate import RateLimit
from modware.runtime.events import Events
from modware.runtime.outages import all_problems, describe_units
from modware.transport.connection import Connection

M = TypeVar("M", Part, RecentRefusal, str)

_LOOK_EVERY = 2.0  # also lets a proxy that has just started open its sessions first
_MOST_LISTED = 10  # problems, warnings and refusals
_LONGEST_TEXT = 300
_ENVELOPE = 256  # bytes for the keys and the version


def _text(value: object) -> str:
    return printable(str(value or ""))[:_LONGEST_TEXT]


def _texts(texts: list[str]) -> list[str]:
    if len(texts) > _MOST_LISTED:
        shown = _MOST_LISTED - 1
        texts = [*texts[:shown], f"and {len(texts) - shown} more; see `modware status`"]
    return [_text(text) for text in texts]


def _parts(entries: Iterable[dict[str, Any]]) -> list[Part]:
    parts = set()
    for entry in entries:
        error = entry["error"] or (entry.get("units_down") and describe_units(entry["units_down"]))
        error = error or ("" if entry["up"] or "clients" in entry else "not connected")
        parts.add(Part(_text(entry["name"]), _text(entry.get("target")), _text(error)))
    return sorted(parts, key=lambda part: (not part.error, part.name, part.error))


def build(status: dict[str, Any], events: Events) -> Report:
    """It fits one control message. What is wrong goes in before what works.

    A refusal's `age` is still its time, so that two reports of the same state are equal.
    """
    room = limits.MAX_CONTROL - _ENVELOPE

    def fitting(items: Iterable[M]) -> tuple[M, ...]:
        nonlocal room
        taken = []
        for item in items:
            size = len(item.encode()) + 3 if isinstance(item, str) else len(codec.encode(item))
            if size <= room:
                room -= size
                taken.append(item)
        return tuple(taken)

    problems, warnings = fitting(_texts(all_problems(status))), fitting(_texts(status["warnings"]))
    latest = itertools.islice(reversed(events.refusals.items()), _MOST_LISTED)
    refusals = fitting(RecentRefusal(code, _text(what), at) for (code, what), at in latest)
    groups = [_parts(status.get(key, ())) for key in ("peers", "devices", "streams")]
    failing = [fitting(part for part in group if part.error) for group in groups]
    working = [fitting(part for part in group if not part.error) for group in groups]
    sessions, devices, streams = (bad + good for bad, good in zip(failing, working, strict=True))
    omitted = sum(map(len, groups)) - len(sessions + devices + streams)
    return Report(__version__, problems, warnings, refusals, sessions, devices, streams, omitted)


class HealthReporter:
    """For one session with the KeyServer."""

    def __init__(
        self, connection: Connection, status: Callable[[], dict[str, Any]], events: Events
    ) -> None:
        self._connection, self._status, self._events = connection, status, events
        self._look_at = connection.session.started + _LOOK_EVERY
        self._sent: Report | None = None
        self._rate = RateLimit(limits.REPORTS)
        self._heartbeat = 0.0

    def tick(self, now: float) -> None:
        connection = self._connection
        if now < self._look_at or connection.congested:
            return
        self._look_at = now + _LOOK_EVERY
        if connection.times.heartbeat != self._heartbeat:
            self._heartbeat, (burst, per_second) = connection.times.heartbeat, limits.REPORTS
            self._rate = RateLimit((burst, 1 / max(1 / per_second, self._heartbeat)))
        report = build(self._status(), self._events)
        if report != self._sent and self._rate.allow(None, now):
            self._sent = report
            aged = tuple(replace(each, age=max(0.0, now - each.age)) for each in report.refusals)
            connection.send_control(replace(report, refusals=aged))
