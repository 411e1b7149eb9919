"""The fleet as `list`, `show` and the console describe it."""

import time
from datetime import UTC, datetime
from typing import Any

import msgspec
import sqlalchemy as sa

from keyserver.fleet import health, problems, wording
from keyserver.fleet.presence import Presence
from keyserver.fleet.rows import SELF
from keyserver.fleet.snapshot import Fleet
from keyserver.storage.selecting import Names

_NO_KEYSERVER = (
    "No KeyServer is running, so nothing here is current. The proxies go on with their last "
    "rules; start `keyserver serve`"
)


def when(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


class Survey:
    """One moment. Each method returns what `--json` prints."""

    def __init__(self, db: sa.Connection, fleet: Fleet, only: Names = None) -> None:
        """With `only` it describes just those, and needs the peers only of one with two keys."""
        self.fleet, self.presence, self._now = fleet, Presence(db, fleet.only), time.time()
        asked = problems.asked_at(db, fleet.rotating if only is None else only)
        grace = problems.grace_in_force(db)
        self.stuck = problems.stuck_rotations(fleet, self.presence, asked, grace)
        self.found = problems.of_fleet(db, fleet, self.presence, self.stuck)
        """The problems that the KeyServer sees by itself, by name."""
        self._reports = health.load(db, self.presence, only)

    def _age(self, moment: float | None) -> int | None:
        return None if moment is None else max(0, round(self._now - moment))

    def is_needed(self, name: str) -> bool:
        """A box with no rule, or only timed ones, may well be switched off."""
        pairs = self.fleet.rules(name).values()
        return any(not rule.expiry for pair in pairs for rule in pair.values())

    def absence(self, name: str) -> str | None:
        """Words for the KeyServer, or for a proxy, that should be in touch and is not."""
        presence = self.presence
        if name == SELF:
            has_served = any(map(presence.lanes, self.fleet.proxies))
            return _NO_KEYSERVER if has_served and not presence.replicas else None
        if presence.online(name) or not (presence.replicas and self.fleet.live_keys(name)):
            return None
        text = f"{name} is not in touch with the KeyServer; check its box and its network"
        return text if self.is_needed(name) else None

    def keyserver(self) -> dict[str, Any]:
        return {
            "name": SELF,
            "addresses": self.fleet.addresses,
            "key": self.fleet.fingerprint.hex(),
            "key_age": round(self._now - self.fleet.authority[-1].created),
        }

    def proxy(self, name: str) -> dict[str, Any]:
        fleet, presence = self.fleet, self.presence
        proxy, keys, link = fleet.proxy(name), fleet.live_keys(name), fleet.link(name)
        state = "revoked" if proxy.revoked else "not joined"
        if keys:
            state = "rotating" if proxy.rotate or len(keys) > 1 else "active"
        received = self._reports.get(name, []) if keys else []
        reported = [text for each in received for text in each.report.problems]
        return {
            "name": name,
            "role": proxy.role,
            "address": proxy.address or proxy.seen_address or None,
            "addresses": fleet.enrolled_addresses(name),
            "mac": proxy.mac or None,
            "dial_out": link.dial_out,
            "heartbeat": link.heartbeat or None,
            "patience": link.patience or None,
            "state": state,
            "key": keys[0].fingerprint.hex() if keys else None,
            "key_age": round(self._now - keys[0].created) if keys else None,
            "escrow": bool(keys and keys[0].escrow),
            "online": presence.online(name),
            "last_contact": when(presence.last_contact(name)),
            "last_contact_age": self._age(presence.last_contact(name)),
            "confirmed": presence.confirmed(fleet, name),
            "version": received[0].report.version if received else None,
            "problems": list(dict.fromkeys([*reported, *self.found[name]])),
            "health": self._health(name, received) if received else None,
        }

    def _health(self, name: str, received: list[health.Received]) -> dict[str, Any]:
        """Of all the processes that run under one name."""
        reports = [each.report for each in received]
        warnings = dict.fromkeys(text for report in reports for text in report.warnings)
        refusals = sorted(
            (max(0, each.at - refusal.age), refusal.code, refusal.what)
            for each in received
            for refusal in each.report.refusals
        )
        parts = {
            key: [
                {"name": part.name, "target": part.target or None, "error": part.error or None}
                for report in reports
                for part in getattr(report, key)
            ]
            for key in ("sessions", "devices", "streams")
        }
        return {
            "reported": when(received[0].at),
            "age": self._age(received[0].at),
            "warnings": [text for text in warnings if text not in self.found[name]],
            **parts,
            "omitted": sum(report.omitted for report in reports),
            "refusals": [
                {"time": when(at), "age": self._age(at), "reason": code, "what": what}
                for at, code, what in reversed(refusals)
            ],
        }

    def rotation_waits_for(self, name: str) -> list[str]:
        return problems.holding_up(self.fleet, self.presence, name)

    def rules(self, name: str) -> list[dict[str, Any]]:
        is_client, found = self.fleet.proxy(name).role == "client", []
        for other, pair in self.fleet.rules(name).items():
            client, server = (name, other) if is_client else (other, name)
            for rule_id, rule in pair.items():
                entry = {"id": rule_id, "client": client, "server": server}
                fields = msgspec.structs.asdict(rule.while_in_force())
                fields["expiry"] = rule.expiry and when(rule.expiry.at)
                found.append({**entry, "text": wording.describe(rule), **fields})
        return found
