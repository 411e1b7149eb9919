"""What works in a running service, in words that can be compared across an upgrade.

It reads `modware status --json`, and only those fields that every release has or may lack.
"""

from __future__ import annotations

from typing import Any


def working(status: dict[str, Any], replica: bool = False) -> set[str]:
    found = {"reports its status"}
    if status.get("healthy", not status["problems"]):
        found.add("is healthy")
    for key, what in (("keyserver", "the KeyServer"), ("broker", "the broker")):
        if status.get(key, {}).get("up"):
            found.add(f"reaches {what}")
    peers = [peer["name"] for peer in status["peers"] if peer["up"]]
    if status["role"] == "client":
        found |= {f"reaches {name}" for name in peers}
    elif peers and not replica:
        # Any one caller may be switched off meanwhile, and a replica's callers move to the others.
        found.add("has a peer")
    if status["role"] == "server":
        found |= {f"reaches device {each['name']}" for each in status["devices"] if each["up"]}
    return found


def polled(earlier: dict[str, Any] | None, later: dict[str, Any]) -> set[str]:
    """The devices that have answered between two statuses, or with None since the start."""

    def replies(status: dict[str, Any] | None) -> dict[str, int]:
        counts: dict[str, int] = {}
        for each in status.get("devices", ()) if status else ():
            name = each["name" if later["role"] == "server" else "target"]
            counts[name] = counts.get(name, 0) + each["replies"]
        return counts

    before = replies(earlier)
    return {
        f"carries replies from {name}"
        for name, count in replies(later).items()
        if count > before.get(name, 0)
    }
