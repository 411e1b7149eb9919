"""Commands about rules."""

from pathlib import Path

import click

from keyserver.cli import options
from keyserver.fleet import policy, wording
from modware.cli import common
from modware.protocol.rules import ACCESS

_LONGEST = 366 * 86400


def _lifetime(text: str) -> float:
    if not 1 <= (seconds := common.parse_seconds(text)) <= _LONGEST:
        raise ValueError(f"{text} is out of range; give from 1s to 366d")
    return seconds


@click.command()
@click.argument("client")
@click.argument("server")
@click.option(
    "--access", type=click.Choice(ACCESS),
    help="read (the default): functions 1-4, 7, 11, 12, 17, 20, 24 and 43/14. "
    "write: also 5, 6, 15, 16 and 21-23. all: also diagnostics and vendor functions.",
)  # fmt: skip
@click.option(
    "--device", "devices", multiple=True, metavar="NAMES", help="Only these, as pump,fan."
)
@click.option(
    "--unit", "units", multiple=True, metavar="LIST", help="Only these unit ids, as 1-5,9."
)
@click.option(
    "--function", "functions", multiple=True, metavar="LIST",
    help="Exactly these functions, as 3,4 or 0x41. It needs no --access.",
)  # fmt: skip
@click.option(
    "--range", "addresses", multiple=True, metavar="LIST",
    help="Only these addresses, as 0-99,200. They count from 0, as on the wire: holding register "
    "40001 is address 0. They cover coils as well as registers, unless --function says which. "
    "A request must fit whole, and Ignition reads across gaps between tags.",
)  # fmt: skip
@click.option("--sign-writes", is_flag=True, help="Only if the client signs its writes.")
@click.option(
    "--stream", "streams", multiple=True, metavar="NAMES",
    help="These streams of the server, in place of Modbus. Their bytes are not inspected.",
)  # fmt: skip
@click.option(
    "--for", "seconds", type=common.Parsed("TIME", _lifetime),
    help="End the rule by itself after this long, as 2h.",
)  # fmt: skip
@options.wait
@options.directory
def allow(
    client: str,
    server: str,
    access: str | None,
    devices: tuple[str, ...],
    units: tuple[str, ...],
    functions: tuple[str, ...],
    addresses: tuple[str, ...],
    sign_writes: bool,
    streams: tuple[str, ...],
    seconds: float | None,
    wait: float,
    directory: Path,
) -> None:
    """Add a rule. A request is allowed if any one rule allows all of it."""
    rule = wording.parse(access, devices, units, functions, addresses, sign_writes, streams)
    data_dir = options.open_data_dir(directory)
    with data_dir.store.change(options.actor()) as change:
        if seconds:
            rule = rule.ending(round(change.now + seconds, 3), seconds)
        added = policy.allow(change, client, server, rule)
        others = len(policy.stored(change, client, server)) - 1
    words = f"rule {policy.rule_id(rule)}: at {server}, {client} {wording.describe(rule)}"
    click.echo(f"{'Added' if added else 'Already there:'} {words}.")
    if added and others:
        click.echo(f"The pair's other rules ({others}) still apply; see: keyserver show {client}")
    if hints := wording.hints(rule):
        for hint in hints:
            click.echo(f"Hint: {hint}.", err=True)
        undo = f"keyserver deny {client} {server} --rule {policy.rule_id(rule)}"
        click.echo(f"To remove this rule: {undo}", err=True)
    options.report_confirmation(data_dir, (client, server), wait)
    if streams or seconds:
        options.warn_of_older_servers(data_dir, [server])


@click.command()
@click.argument("client")
@click.argument("server")
@click.option("--rule", metavar="ID", help="Only this rule, as `keyserver show` lists it.")
@options.wait
@options.directory
def deny(client: str, server: str, rule: str | None, wait: float, directory: Path) -> None:
    """Remove the rules of a pair."""
    data_dir = options.open_data_dir(directory)
    with data_dir.store.change(options.actor()) as change:
        count = policy.deny(change, client, server, rule and rule.lower())
    click.echo(f"Removed {count} rule{'' if count == 1 else 's'} of {client} for {server}.")
    options.report_confirmation(data_dir, (client, server), wait)


COMMANDS = (allow, deny)
