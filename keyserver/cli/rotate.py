"""`keyserver rotate`."""

import time
from pathlib import Path

import click

from keyserver.cli import options
from keyserver.fleet import authority, enrollment, problems
from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.presence import Presence
from keyserver.fleet.rows import SELF, moment
from keyserver.fleet.snapshot import Fleet, with_peers
from modware.errors import SetupError
from modware.runtime import notices


@click.command()
@click.argument("name")
@click.option(
    "--wait", type=options.DURATION, default="15", show_default=True,
    help="How long to wait for the rotation to finish, while all concerned are online.",
)  # fmt: skip
@click.option(
    "--force", is_flag=True,
    help="Then retire the old key even if somebody needs it. That stops their traffic until they "
    "reach the KeyServer.",
)  # fmt: skip
@options.passphrase
@options.directory
def rotate(name: str, wait: float, force: bool, passphrase: bytes | None, directory: Path) -> None:
    """Replace a proxy's key without a break. The name "keyserver" rotates the KeyServer's own."""
    data_dir = options.open_data_dir(directory, passphrase)
    if name == SELF:
        with notices.making_key():
            authority.rotate(data_dir, data_dir.fleet(only=()), options.actor())
        key = authority.present(data_dir, only=())[1].public.fingerprint.hex()[:16]
        return click.echo(
            f"The KeyServer's key is now {key}. Proxies follow when they connect. Make a backup."
        )
    if not (force and data_dir.fleet([name]).has_two_keys(name)):
        with data_dir.store.change(options.actor()) as change:
            enrollment.ask_to_rotate(change, name)
    waiting = _await_rotation(data_dir, name, wait, force)
    keys = data_dir.fleet([name]).live_keys(name)
    if waiting is not None and not force:
        whom = ", ".join(waiting) or "`keyserver serve`"
        return click.echo(
            f"Rotation of {name} has begun. Not yet confirmed by {whom}; it finishes by itself."
        )
    if waiting is not None:
        if len(keys) < 2:
            raise SetupError(
                "no_new_key",
                f"{name} has not offered a new key, so the old one stays; repeat this when it is "
                f"online, or cut it off with: keyserver revoke {name}",
            )
        with data_dir.store.change(options.actor()) as change:
            enrollment.retire(change, name, keys[-1].fingerprint, "forced")
    click.echo(f"The key of {name} is now {keys[0].fingerprint.hex()[:16]}.")
    if waiting:
        click.echo(f"Forced: {', '.join(waiting)} may be cut off until they reach the KeyServer.")


def _await_rotation(
    data_dir: DataDirectory, name: str, seconds: float, force: bool
) -> list[str] | None:
    """None once it has finished. Otherwise whom it waits for."""
    give_up, fleet = time.monotonic() + seconds, None
    while True:
        with data_dir.store.read() as db:
            if fleet is None or fleet.moment != moment(db):
                fleet = with_peers(db, Fleet(db, [name]))
            presence = Presence(db, fleet.only)
        keys = fleet.live_keys(name)
        if not keys:
            raise SetupError("no_key", f"{name} was revoked meanwhile; enroll it again")
        if len(keys) == 1 and not fleet.proxy(name).rotate:
            return None
        waiting = problems.holding_up(fleet, presence, name)
        # Before it forces, those that are online get their time to move to the new key.
        hopeful = any if force else all
        if time.monotonic() >= give_up or not hopeful(map(presence.online, waiting)):
            return waiting
        time.sleep(0.1)


COMMANDS = (rotate,)
