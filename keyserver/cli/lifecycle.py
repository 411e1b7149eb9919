"""Commands about the KeyServer itself."""

from pathlib import Path

import click

from keyserver.cli import options
from keyserver.fleet import authority, backup, upkeep
from keyserver.fleet.directory import DataDirectory, initialise
from modware.cli import common
from modware.runtime import notices
from modware.transport.address import Address


@click.command()
@click.option(
    "--address", "addresses", type=common.DIALABLE, multiple=True, required=True,
    help="Where proxies will dial the KeyServer. Repeat it for each replica.",
)  # fmt: skip
@options.database
@common.pkcs11
@options.passphrase
@options.directory
def init(
    addresses: tuple[Address, ...],
    database: str,
    pkcs11: str | None,
    passphrase: bytes | None,
    directory: Path,
) -> None:
    """Make the KeyServer's key and database."""
    listed = [str(address) for address in addresses]
    with notices.making_key():
        data_dir = initialise(
            directory, listed, options.actor(),
            database=database, passphrase=passphrase, pkcs11=pkcs11,
        )  # fmt: skip
    key = data_dir.fleet(only=()).fingerprint.hex()[:16]
    click.echo(f"KeyServer ready in {directory}, with key {key}.")
    data_dir.store.close()


@click.command()
@click.option("--listen", type=common.ADDRESS, default="0.0.0.0:5020", show_default=True)
@click.option(
    "--max-key-age", type=options.DURATION, default="365d", show_default=True,
    help="Rotate every key, the KeyServer's too, at this age. 0 turns that off.",
)  # fmt: skip
@click.option(
    "--rotation-grace", type=options.DURATION, default="7d", show_default=True,
    help="Report a rotation as stuck when it has waited for this long. The old key stays valid.",
)  # fmt: skip
@common.metrics
@common.logging_options
@options.passphrase
@options.directory
def serve(
    listen: Address,
    max_key_age: float,
    rotation_grace: float,
    metrics: Address | None,
    passphrase: bytes | None,
    directory: Path,
) -> None:
    """Run the KeyServer."""
    from keyserver.replica.service import KeyServer
    from modware.daemon import process

    service = KeyServer(
        DataDirectory(directory, passphrase),
        listen,
        upkeep.RotationPolicy(max_key_age, rotation_grace),
    )
    process.run(process.serve(service, keys=directory, metrics=metrics))


@click.command("backup")
@click.argument("file", type=common.PATH)
@options.directory
def backup_command(file: Path, directory: Path) -> None:
    """Save the database and the KeyServer's key in a new FILE. Keep it secret."""
    backup.backup(options.open_data_dir(directory), file)
    click.echo(f"Saved {file}. It holds the KeyServer's key file: keep it as safe as the original.")


@click.command()
@click.argument("file", type=common.PATH)
@options.database
@options.directory
def restore(file: Path, database: str, directory: Path) -> None:
    """Go back to a backup. That undoes every later change, revocations included."""
    revived, unknown, set_aside = backup.restore(directory, file, options.actor(), database)
    click.echo(f"Restored {file}. Every change made after it is undone, revocations included.")
    if revived:
        click.echo(f"Revoked keys are valid again for {', '.join(revived)}; revoke them again.")
    if unknown:
        click.echo(f"The backup lacks the present keys of {', '.join(unknown)}; enroll them again.")
    for path in set_aside:
        click.echo(f"A key file that the backup lacks is now {path}; see docs/backup.md.")


@click.command("passphrase")
@click.argument("new_file", type=common.PATH)
@options.passphrase
@options.directory
def passphrase_command(new_file: Path, passphrase: bytes | None, directory: Path) -> None:
    """Encrypt the KeyServer's key and the escrowed keys with the passphrase in NEW_FILE."""
    new = options.read_passphrase(new_file)
    authority.change_passphrase(options.open_data_dir(directory, passphrase), new, options.actor())
    click.echo("The keys are under the new passphrase. Restart `keyserver serve` with it.")


COMMANDS = (init, serve, backup_command, restore, passphrase_command)
