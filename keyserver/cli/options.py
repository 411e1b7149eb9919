"""Options and helpers that the `keyserver` commands share."""

import getpass
import os
import socket
import time
from collections.abc import Collection, Iterable
from pathlib import Path

import click

from keyserver.fleet import problems
from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.presence import Presence
from keyserver.fleet.rows import moment
from keyserver.fleet.snapshot import Fleet
from modware.cli import installed
from modware.cli.common import PATH, Parsed, parse_seconds
from modware.errors import SetupError
from modware.runtime import files

DURATION = Parsed("TIME", parse_seconds)

directory = click.option(
    "--dir", "directory", type=PATH, envvar="KEYSERVER_DIR", metavar="DIR",
    default=lambda: installed.keyserver_directory(Path("keys/keyserver")),
    help="The KeyServer's directory (or KEYSERVER_DIR).  "
    "[default: keys/keyserver, or else the installed one]",
)  # fmt: skip
wait = click.option(
    "--wait", type=DURATION, default="2", show_default=True,
    help="How long to wait for the proxies that are online to confirm.",
)  # fmt: skip
database = click.option(
    "--database", metavar="URL", default="", envvar="KEYSERVER_DATABASE",
    help="postgresql://USER@HOST/DATABASE instead of SQLite (or KEYSERVER_DATABASE).",
)  # fmt: skip


def read_passphrase(path: Path) -> bytes:
    passphrase = files.decode_text(files.read_secret(path), str(path)).strip("\n").encode()
    if not passphrase:
        raise SetupError("passphrase_needed", f"{path} is empty; put the passphrase in it")
    return passphrase


def _passphrase(
    context: click.Context, _option: click.Parameter, path: Path | None
) -> bytes | None:
    if context.resilient_parsing:  # the shell is completing a word, and the file may be a pipe
        return None
    return (
        read_passphrase(path)
        if path
        else os.fsencode(os.environ.get("KEYSERVER_PASSPHRASE", "")) or None
    )


passphrase = click.option(
    "--passphrase-file", "passphrase", type=PATH, envvar="KEYSERVER_PASSPHRASE_FILE",
    metavar="FILE", callback=_passphrase,
    help="Passphrase of the KeyServer's key and escrowed keys (or KEYSERVER_PASSPHRASE).",
)  # fmt: skip


def open_data_dir(path: Path, secret: bytes | None = None) -> DataDirectory:
    data_dir = DataDirectory(path, secret)
    click.get_current_context().call_on_close(data_dir.store.close)
    return data_dir


def actor() -> str:
    """For the history. It is what the environment says, and proves nothing."""
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        user = "unknown"
    return f"{user}@{socket.gethostname()}".encode(errors="replace").decode()


def report_confirmation(data_dir: DataDirectory, names: Iterable[str], seconds: float) -> None:
    """Say which of these proxies have the change, waiting a little for those that are online."""
    concerned, give_up = sorted(set(names)), time.monotonic() + seconds
    fleet = data_dir.fleet(concerned)
    while True:
        with data_dir.store.read() as db:
            fleet = fleet if moment(db) == fleet.moment else Fleet(db, concerned)
            presence = Presence(db, concerned)
        running = [n for n in concerned if fleet.live_keys(n) or presence.lanes(n)]
        pending = [name for name in running if not presence.confirmed(fleet, name)]
        if time.monotonic() >= give_up or not any(map(presence.online, pending)):
            break
        time.sleep(0.05)
    if confirmed := [name for name in running if name not in pending]:
        click.echo(f"Confirmed by {', '.join(confirmed)}.")
    if pending:
        states = (f"{n} ({'online' if presence.online(n) else 'offline'})" for n in pending)
        click.echo(
            f"Not yet confirmed by {', '.join(states)}. Each gets the change when it connects."
        )


def warn_of_older_servers(data_dir: DataDirectory, names: Collection[str]) -> None:
    with data_dir.store.read() as db:
        fleet = Fleet(db, names)
        for name in sorted(fleet.names):
            for text in problems.of_rules(db, fleet, name):
                click.echo(f"Warning: {text}.", err=True)
