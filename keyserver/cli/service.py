"""`keyserver service`."""

import contextlib
from pathlib import Path
from typing import Any

import click

from keyserver.cli import lifecycle, options
from keyserver.fleet.directory import DataDirectory
from modware.cli import common
from modware.cli import service as windows
from modware.daemon.windows.plan import ServicePlan

# A service does not see the installer's environment, so its passphrase must be in a file.
_OF_SERVE = [each for each in lifecycle.serve.params if each.name != "passphrase"]


@click.group()
def service() -> None:
    """Run the KeyServer as a Windows service. Use an administrator's terminal."""


@service.command(params=list(_OF_SERVE))
@click.option("--name", type=windows.NAME, default="modware-keyserver", show_default=True)
@click.option(
    "--passphrase-file", type=common.PATH, envvar="KEYSERVER_PASSPHRASE_FILE", metavar="FILE",
    help="Passphrase of the KeyServer's key and escrowed keys.",
)  # fmt: skip
def install(name: str, passphrase_file: Path | None, **flags: Any) -> None:
    """Start `keyserver serve` with these options, now and at every boot, and after any failure.

    Its directory is closed to all but the service and administrators.
    """
    windows.require_windows()
    directory = flags["directory"] = flags["directory"].resolve()
    secrets = [passphrase_file.resolve()] if passphrase_file else []
    data_dir = DataDirectory(directory, options.read_passphrase(secrets[0]) if secrets else None)
    with contextlib.closing(data_dir.store):
        data_dir.load_keys()
    command = ["keyserver", "serve", *(f"--passphrase-file={path}" for path in secrets)]
    for each in _OF_SERVE:
        if (value := flags[each.name or ""]) is not None:
            command.append(f"{each.opts[0]}={value}")
    windows.install_service(ServicePlan(name, command, directory, directory, secrets))


@service.command()
@click.option("--name", type=windows.NAME, help="The service's name, in place of --dir.")
@options.directory
def uninstall(name: str | None, directory: Path) -> None:
    """Stop the service and remove it. Its directory stays."""
    windows.require_windows()
    windows.uninstall_service("keyserver", name, directory)


COMMANDS = (service,)
