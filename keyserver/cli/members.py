"""Commands about proxies and their keys."""

from pathlib import Path

import click

from keyserver.cli import options
from keyserver.cli.description import description_options
from keyserver.fleet import directory as data_dirs
from keyserver.fleet import enrollment, problems
from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.enrollment import Description
from keyserver.fleet.provision import EnrollmentRequest, enroll_to_directory, enroll_with_token
from keyserver.fleet.rows import SELF
from keyserver.fleet.snapshot import Fleet, with_peers
from modware.cli import common
from modware.errors import SetupError
from modware.identity.directory import Role
from modware.runtime import notices


@click.command()
@click.argument("name")
@click.option("--role", type=click.Choice(["client", "server"]), required=True)
@description_options
@click.option(
    "--out", type=common.PATH, metavar="KEYS", help="Write a keys directory to carry over."
)
@click.option("--escrow", is_flag=True, help="With --out: keep a copy of a server's private key.")
@click.option(
    "--replace", is_flag=True, help="Give an enrolled name, with its rules, to a new box."
)
@click.option(
    "--expires", type=options.DURATION, default="24h", show_default=True, help="Of the token."
)
@options.passphrase
@options.directory
def enroll(
    name: str,
    role: Role,
    description: Description,
    out: Path | None,
    escrow: bool,
    replace: bool,
    expires: float,
    passphrase: bytes | None,
    directory: Path,
) -> None:
    """Add a client or a server, and print a one-time token for `modware join`."""
    if escrow and not (out and role == "server"):
        raise SetupError(
            "bad_escrow",
            "--escrow needs a server's key to be made here; add --out KEYS and --role server",
        )
    data_dir = options.open_data_dir(directory, passphrase)
    details = EnrollmentRequest(name, role, description, replace)
    if out:
        with notices.making_key():
            enroll_to_directory(data_dir, details, out, options.actor(), escrow=escrow)
        click.echo(f"Enrolled {role} {name}. Move {out} to its box, and keep no copy.")
    else:
        click.echo(enroll_with_token(data_dir, details, expires, options.actor()))
        click.echo(f"On the box of {name}, run: modware join TOKEN --keys KEYS", err=True)
    with data_dir.store.read() as db:
        alike, proxy = enrollment.spellings(db, name), enrollment.require(db, name)
    for twin in {each for each in (SELF, *alike) if each.lower() == name.lower()} - {name}:
        click.echo(
            f"Warning: {twin} exists too, and differs only in letter case. "
            f"If you meant that one, run: keyserver remove {name}",
            err=True,
        )
    if description.mac is None and (old := proxy.mac):
        click.echo(
            f"The MAC is still {old}; change it with: keyserver set {name} --mac MAC", err=True
        )


@click.command("set")
@click.argument("name")
@description_options
@options.directory
def set_command(name: str, description: Description, directory: Path) -> None:
    """Change a proxy's addresses, MAC or link, or the addresses of the KeyServer."""
    only_addresses = description == Description(description.addresses)
    if name == SELF and not (description.addresses and only_addresses):
        raise click.UsageError("the KeyServer takes one --address or more, and nothing else")
    if description == Description():
        raise click.UsageError("give --address, --mac, --heartbeat, --patience or --dial-out")
    data_dir = options.open_data_dir(directory)
    with data_dir.store.change(options.actor()) as change:
        if name == SELF:
            changed = data_dirs.set_addresses(change, list(description.addresses or ()))
        else:
            changed = enrollment.describe(change, name, description)
    click.echo(f"Changed {name}." if changed else "Nothing changed.")
    if name != SELF:
        _warn_of_links(data_dir, name)


def _warn_of_links(data_dir: DataDirectory, name: str) -> None:
    with data_dir.store.read() as db:
        fleet = with_peers(db, Fleet(db, [name]))
        found = problems.of_links(db, fleet)
    for each in (name, *fleet.rules(name)):
        for text in found.get(each, ()):
            click.echo(f"Warning: {text}.", err=True)


@click.command()
@click.argument("name")
@options.wait
@options.directory
def revoke(name: str, wait: float, directory: Path) -> None:
    """Cut a proxy off, and bar its key for ever. Its rules wait for a new box of that name."""
    data_dir = options.open_data_dir(directory)
    with data_dir.store.change(options.actor()) as change:
        enrollment.revoke(change, name)
    click.echo(f"Revoked {name}.")
    options.report_confirmation(data_dir, [name, *data_dir.fleet([name]).rules(name)], wait)


@click.command()
@click.argument("name")
@options.wait
@options.directory
def remove(name: str, wait: float, directory: Path) -> None:
    """Revoke a proxy, and forget its name and its rules."""
    data_dir = options.open_data_dir(directory)
    peers = list(data_dir.fleet([name]).rules(name))
    with data_dir.store.change(options.actor()) as change:
        enrollment.remove(change, name)
    click.echo(f"Removed {name}.")
    options.report_confirmation(data_dir, peers, wait)


COMMANDS = (enroll, set_command, revoke, remove)
