"""`keyserver console`."""

from pathlib import Path

import click

from keyserver.cli import options
from keyserver.fleet.directory import DataDirectory
from modware.cli import common
from modware.errors import SetupError
from modware.transport.address import Address

_PORT = 5080


@click.command()
@click.option(
    "--listen", type=common.Parsed("HOST:PORT", lambda text: Address.parse(text, _PORT)),
    default=f"127.0.0.1:{_PORT}", show_default=True,
    help="Anywhere but on loopback it needs TLS and a password.",
)  # fmt: skip
@click.option("--tls-cert", type=common.PATH, metavar="FILE", help="Its certificate, in PEM.")
@click.option("--tls-key", type=common.PATH, metavar="FILE", help="That certificate's key.")
@click.option("--password-file", type=common.PATH, metavar="FILE", help="Browsers must give this.")
@click.option(
    "--host", "hosts", type=common.ADDRESS, multiple=True, metavar="NAME",
    help="A name by which browsers reach it. Its own IP address and localhost need none.",
)  # fmt: skip
@common.logging_options
@options.directory
def console(
    listen: Address,
    tls_cert: Path | None,
    tls_key: Path | None,
    password_file: Path | None,
    hosts: tuple[Address, ...],
    directory: Path,
) -> None:
    """Show the fleet's health, rules, keys and history in a browser. It can change nothing."""
    try:
        from keyserver.console.access import tls_context
        from keyserver.console.service import Console
    except ImportError:
        raise SetupError(
            "missing_extra",
            "the console is not installed; install Modware with the extra [console]",
        ) from None
    from modware.daemon import process

    if bool(tls_cert) != bool(tls_key):
        raise click.UsageError("give --tls-cert and --tls-key together")
    tls = tls_context(tls_cert, tls_key) if tls_cert and tls_key else None
    password = options.read_passphrase(password_file) if password_file else None
    store = DataDirectory(directory, read_only=True).store
    click.get_current_context().call_on_close(store.close)
    process.run(process.serve(Console(store, listen, [h.host for h in hosts], password, tls)))


COMMANDS = (console,)
