"""The `keyserver` command."""

import click

from keyserver.cli import access, apply, console, lifecycle, members, reports, rotate
from modware import __version__
from modware.cli import common


@click.group(context_settings=common.CONTEXT)
@click.version_option(__version__)
def keyserver() -> None:
    """Decide who may talk to whom. Every command works whether or not `serve` is running."""


for _module in (lifecycle, members, rotate, access, apply, reports, console):
    for _command in _module.COMMANDS:
        keyserver.add_command(_command)


def main() -> None:
    common.run(keyserver, "keyserver")
