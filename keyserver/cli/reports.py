"""Commands that only read."""

import time
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click
import msgspec

from keyserver.cli import options
from keyserver.fleet import problems, wording
from keyserver.fleet.presence import Presence
from keyserver.fleet.snapshot import SELF, Fleet
from keyserver.storage import schema
from modware.cli import common, output
from modware.errors import printable


def _when(seconds: float | None) -> str | None:
    return (
        None
        if seconds is None
        else datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
    )


def _survey(directory: Path) -> tuple[Fleet, Presence, dict[str, list[str]]]:
    with options.open_data_dir(directory).store.read() as db:
        fleet, presence = Fleet(db), Presence(db)
        return fleet, presence, problems.of_fleet(db, fleet, presence)


def _print_problems(texts: Iterable[str]) -> None:
    for text in texts:
        click.echo(f"PROBLEM: {printable(text)}")


def _summary(fleet: Fleet, presence: Presence, name: str, wrong: list[str]) -> dict[str, Any]:
    proxy, keys, now = fleet.proxy(name), fleet.live_keys(name), time.time()
    state = "revoked" if proxy.revoked else "not joined"
    if keys:
        state = "rotating" if proxy.rotate or len(keys) > 1 else "active"
    last, link = presence.last_contact(name), fleet.link(name)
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
        "key_age": round(now - keys[0].created) if keys else None,
        "escrow": bool(keys and keys[0].escrow),
        "online": presence.online(name),
        "last_contact": _when(last),
        "last_contact_age": None if last is None else max(0, round(now - last)),
        "confirmed": presence.confirmed(fleet, name),
        "problems": wrong,
    }


@click.command("list")
@common.as_json
@options.directory
def list_command(as_json: bool, directory: Path) -> None:
    """List the proxies."""
    fleet, presence, wrong = _survey(directory)
    proxies = [_summary(fleet, presence, name, wrong[name]) for name in sorted(fleet.proxies)]
    if as_json:
        return output.json(proxies)
    if not proxies:
        return click.echo("Nothing is enrolled yet; see: keyserver enroll --help")
    output.table(
        ("NAME", "ROLE", "ADDRESS", "STATE", "KEY AGE", "ONLINE", "LAST CONTACT", "CONFIRMED"),
        [
            (
                *(proxy[key] for key in ("name", "role", "address", "state")),
                output.duration(proxy["key_age"]),
                proxy["online"],
                output.ago(proxy["last_contact_age"]),
                proxy["confirmed"],
            )
            for proxy in proxies
        ],
    )
    _print_problems(text for proxy in proxies for text in proxy["problems"])


@click.command()
@click.argument("name")
@common.as_json
@options.directory
def show(name: str, as_json: bool, directory: Path) -> None:
    """Show one proxy and its rules, or with the name "keyserver" the KeyServer."""
    fleet, presence, wrong = _survey(directory)
    rules = []
    if name == SELF:
        age = round(time.time() - fleet.authority[-1].created)
        shown = {
            "name": SELF,
            "addresses": fleet.addresses,
            "key": fleet.fingerprint.hex(),
            "key_age": age,
        }
    else:
        shown = _summary(fleet, presence, name, wrong[name])
        if len(fleet.live_keys(name)) > 1:
            shown["rotation_waits_for"] = problems.holding_up(fleet, presence, name)
        for other, pair in fleet.rules(name).items():
            client, server = (name, other) if shown["role"] == "client" else (other, name)
            for rule_id, rule in pair.items():
                text = wording.describe(rule)
                fields = msgspec.structs.asdict(rule.while_in_force())
                fields["expiry"] = rule.expiry and _when(rule.expiry.at)
                rules.append(
                    {"id": rule_id, "client": client, "server": server, "text": text, **fields}
                )
    if as_json:
        return output.json(shown if name == SELF else {**shown, "rules": rules})
    for key in ("last_contact_age", "problems"):
        shown.pop(key, None)
    for key in shown.keys() & {"key_age", "heartbeat", "patience"}:
        shown[key] = output.duration(shown[key])
    output.table((), [(f"{key.replace('_', ' ')}:", value) for key, value in shown.items()])
    _print_problems(wrong[name])
    if name != SELF:
        click.echo("\nRules (addresses count from 0):" if rules else "\nNo rules: all is refused.")
    for each in rules:
        click.echo(f"  {each['id']}  at {each['server']}, {each['client']} {each['text']}")


@click.command()
@common.as_json
@options.directory
def history(as_json: bool, directory: Path) -> None:
    """List every administrative change, oldest first."""
    with options.open_data_dir(directory).store.read() as db:
        rows = db.execute(schema.history.select().order_by("id")).mappings()
        changes = [{**row, "time": _when(row["time"])} for row in rows]
    if as_json:
        return output.json(changes)
    columns = ("time", "actor", "action", "subject", "detail")
    output.table([c.upper() for c in columns], [[change[c] for c in columns] for change in changes])


@click.command("export-keys")
@options.directory
def export_keys(directory: Path) -> None:
    """Print the fingerprint of every key ever enrolled, for `modware audit verify --trust`."""
    fleet = options.open_data_dir(directory).fleet()
    keys = [
        {"name": key.name, "fingerprint": key.fingerprint.hex(), "state": key.state}
        for key in fleet.keys.values()
    ]
    output.json({"format": 1, "keys": keys})


COMMANDS = (list_command, show, history, export_keys)
