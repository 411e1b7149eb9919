"""`keyserver apply`: the rules, from a file."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import click

from keyserver.cli import options
from keyserver.fleet import policy, wording
from keyserver.fleet.snapshot import Fleet, not_enrolled
from keyserver.storage.store import Change
from modware.cli import common, config, output
from modware.daemon.settings import Table
from modware.errors import SetupError
from modware.protocol.codec import Name
from modware.protocol.rules import Rule

Pair = tuple[str, str]

MAX_RULES_FILE = 64 * 2**20
"""Bytes. A rule takes about 100."""


def _texts(key: str, items: Any) -> list[str]:
    """An empty list must not turn into "no limit", which is the opposite of what it says."""
    if items is None:
        return []
    if items in ("", []):
        raise SetupError("bad_rule", f"{key} is empty; fill it in, or remove it to set no limit")
    listed = items if isinstance(items, list) else [items]
    if any(type(item) not in (str, int) for item in listed):
        raise SetupError("bad_rule", f"{key} = {items!r} is wrong; use whole numbers or text")
    return [str(item) for item in listed]


class _Listed(Table, frozen=True):
    """The keys are the arguments and options of `keyserver allow`."""

    client: Name
    server: Name
    access: Literal["read", "write", "all"] | None = None
    device: Any = None
    unit: Any = None
    function: Any = None
    range: Any = None
    sign_writes: bool = False
    stream: Any = None

    def parse(self) -> Rule:
        limits = (_texts(k, getattr(self, k)) for k in ("device", "unit", "function", "range"))
        devices, units, functions, addresses = limits
        streams = _texts("stream", self.stream)
        return wording.parse(
            self.access, devices, units, functions, addresses, self.sign_writes, streams
        )


class _File(Table, frozen=True):
    rule: tuple[_Listed, ...]


@contextlib.contextmanager
def _blaming(file: Path, number: int) -> Iterator[None]:
    try:
        yield
    except SetupError as error:
        raise SetupError(error.code, f"{file}: rule #{number}: {error}") from None


def _read(file: Path) -> list[tuple[Pair, Rule]]:
    fields = config.read(file, MAX_RULES_FILE)
    if not fields:  # probably truncated, and it would remove every rule
        raise SetupError("bad_config", f"{file} is empty; to remove every rule, write: rule = []")
    wanted = []
    for number, listed in enumerate(config.build(_File, fields, file).rule, 1):
        with _blaming(file, number):
            wanted.append(((listed.client, listed.server), listed.parse()))
    return wanted


def _entry(pair: Pair, rule: Rule) -> dict[str, str]:
    client, server = pair
    text = wording.describe(rule)
    return {"id": policy.rule_id(rule), "client": client, "server": server, "text": text}


def _converge(
    change: Change, file: Path, wanted: list[tuple[Pair, Rule]], only: str | None
) -> dict[str, list[dict[str, str]]]:
    fleet, kept = Fleet(change.db, None if only is None else [only]), defaultdict(list)
    added, removed, timed = [], [], []
    if only is not None and only not in fleet.proxies:
        raise not_enrolled(change.db, only)
    if only is not None and fleet.proxies[only].role != "server":
        raise SetupError("wrong_role", f"{only} is a client; give --server the name of a server")
    for number, (pair, rule) in enumerate(wanted, 1):
        kept[pair].append(rule)
        with _blaming(file, number):
            if only not in (None, pair[1]):
                raise SetupError("bad_rule", f"it is for {pair[1]}; remove it, or drop --server")
            if policy.allow(change, *pair, rule):
                added.append(_entry(pair, rule))
    servers = (name for name in fleet.names if fleet.proxies[name].role == "server")
    before = {(client, s): rules for s in servers for client, rules in fleet.rules(s).items()}
    for pair in sorted(before):
        for rule_id, rule in before[pair].items():
            if rule.expiry:  # a deployment must not cut off a vendor in mid-download
                timed.append(_entry(pair, rule))
            elif rule not in kept[pair]:
                policy.deny(change, *pair, rule_id)
                removed.append(_entry(pair, rule))
    return {"added": added, "removed": removed, "timed": timed}


@click.command()
@click.argument("file", type=common.PATH)
@click.option("--server", metavar="NAME", help="Replace only this server's rules.")
@click.option("--dry-run", is_flag=True, help="Say what would change, and change nothing.")
@common.as_json
@options.wait
@options.directory
def apply(
    file: Path, server: str | None, dry_run: bool, as_json: bool, wait: float, directory: Path
) -> None:
    """Make the rules exactly those in FILE, all at once. Every other rule is removed, but for
    timed ones, which end by themselves.

    FILE is TOML, with a [[rule]] for each rule. Its keys are client, server and the options of
    `keyserver allow`: access, device, unit, function, range, sign_writes and stream.
    """
    wanted = _read(file)
    data_dir = options.open_data_dir(directory)
    with data_dir.store.change(options.actor()) as change:
        changes = _converge(change, file, wanted, server)
        if dry_run:
            change.db.rollback()
    for number, (_, rule) in enumerate(wanted, 1):
        for hint in wording.hints(rule):
            click.echo(f"Hint: rule #{number}: {hint}.", err=True)
    if as_json:
        return output.json(changes)
    for entry in changes.pop("timed"):
        click.echo("Keeping rule {id}: at {server}, {client} {text}.".format_map(entry))
    verbs = ("Would add", "Would remove") if dry_run else ("Added", "Removed")
    concerned = []
    for verb, entries in zip(verbs, changes.values(), strict=True):
        for entry in entries:
            click.echo(verb + " rule {id}: at {server}, {client} {text}.".format_map(entry))
            concerned += [entry["client"], entry["server"]]
    if not concerned:
        click.echo("Nothing to change.")
    elif not dry_run:
        options.report_confirmation(data_dir, concerned, wait)
        if any(rule.streams for _, rule in wanted):
            options.warn_of_older_servers(data_dir, concerned)


COMMANDS = (apply,)
