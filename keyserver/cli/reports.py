"""Commands that only read."""

from pathlib import Path
from typing import Any

import click
import sqlalchemy as sa

from keyserver.cli import options
from keyserver.fleet.rows import SELF
from keyserver.fleet.snapshot import Fleet, not_enrolled, with_peers
from keyserver.fleet.survey import Survey, when
from keyserver.storage import schema
from modware.cli import common, output
from modware.errors import printable


def _print_problems(survey: Survey, proxy: dict[str, Any]) -> None:
    name, health = proxy["name"], proxy["health"]
    if absence := survey.absence(name):
        click.echo(f"PROBLEM: {absence}")
    for text in proxy["problems"]:
        if text not in survey.found[name]:
            text = f"{name} reported {output.ago(health['age'])}: {text}"
        click.echo(f"PROBLEM: {printable(text)}")
    for text in health["warnings"] if health else ():
        click.echo(f"WARNING: {name}: {printable(text)}")


def _print_health(role: str, health: dict[str, Any]) -> None:
    click.echo(f"\nReported {output.ago(health['age'])}, at its last change:")
    kinds = {"sessions": "session", "devices": "device" if role == "server" else "route"}
    rows = [
        (f"  {kind}", part["name"], part["target"], part["error"] or "ok")
        for key, kind in (kinds | {"streams": "stream"}).items()
        for part in health[key]
    ]
    output.table((), rows)
    if health["omitted"]:
        click.echo(f"  and {health['omitted']} more; see `modware status` there")
    if health["refusals"]:
        click.echo("\nLatest refusals:")
        output.table((), [(f"  {r['time']}", r["reason"], r["what"]) for r in health["refusals"]])


@click.command("list")
@common.as_json
@options.directory
def list_command(as_json: bool, directory: Path) -> None:
    """List the proxies, and what is wrong with any."""
    with options.open_data_dir(directory).store.read() as db:
        survey = Survey(db, Fleet(db))
    proxies = [survey.proxy(name) for name in sorted(survey.fleet.proxies)]
    if as_json:
        return output.json(proxies)
    if not proxies:
        return click.echo("Nothing is enrolled yet; see: keyserver enroll --help")
    headings = ("NAME", "ROLE", "ADDRESS", "STATE", "KEY AGE", "ONLINE", "LAST CONTACT")
    output.table(
        (*headings, "CONFIRMED", "VERSION", "PROBLEMS"),
        [
            (
                *(proxy[key] for key in ("name", "role", "address", "state")),
                output.duration(proxy["key_age"]),
                proxy["online"],
                output.ago(proxy["last_contact_age"]),
                proxy["confirmed"],
                proxy["version"],
                len(proxy["problems"]) + bool(survey.absence(proxy["name"])) or None,
            )
            for proxy in proxies
        ],
    )
    if absence := survey.absence(SELF):
        click.echo(f"PROBLEM: {absence}")
    for proxy in proxies:
        _print_problems(survey, proxy)


@click.command()
@click.argument("name")
@common.as_json
@options.directory
def show(name: str, as_json: bool, directory: Path) -> None:
    """Show one proxy, its health and its rules, or with the name "keyserver" the KeyServer."""
    with options.open_data_dir(directory).store.read() as db:
        fleet = Fleet(db, [name])
        if name != SELF and name not in fleet.proxies:
            raise not_enrolled(db, name)
        survey = Survey(db, with_peers(db, fleet) if fleet.has_two_keys(name) else fleet, [name])
    shown = survey.keyserver() if name == SELF else survey.proxy(name)
    if survey.fleet.has_two_keys(name):
        shown["rotation_waits_for"] = survey.rotation_waits_for(name)
    rules = [] if name == SELF else survey.rules(name)
    if as_json:
        return output.json(shown if name == SELF else {**shown, "rules": rules})
    listed = {k: v for k, v in shown.items() if k not in ("last_contact_age", "problems", "health")}
    for key in listed.keys() & {"key_age", "heartbeat", "patience"}:
        listed[key] = output.duration(listed[key])
    output.table((), [(f"{key.replace('_', ' ')}:", value) for key, value in listed.items()])
    if name == SELF:
        return
    _print_problems(survey, shown)
    if shown["health"]:
        _print_health(shown["role"], shown["health"])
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
        changes = [{**row, "time": when(row["time"])} for row in rows]
    if as_json:
        return output.json(changes)
    columns = ("time", "actor", "action", "subject", "detail")
    output.table([c.upper() for c in columns], [[change[c] for c in columns] for change in changes])


@click.command("export-keys")
@options.directory
def export_keys(directory: Path) -> None:
    """Print the fingerprint of every key ever enrolled, for `modware audit verify --trust`."""
    key = schema.keys.c
    listed = sa.select(key.name, key.fingerprint, key.state).order_by(key.serial.desc())
    with options.open_data_dir(directory).store.read() as db:
        keys = [dict(row) for row in db.execute(listed).mappings()]
    output.json({"format": 1, "keys": keys})


COMMANDS = (list_command, show, history, export_keys)
