"""The `modware` command."""

import importlib

import click

from modware import __version__
from modware.cli import common

# Each is imported only when it is used, so that a proxy holds none of the others in memory.
_MODULES = {
    "audit": "audit",
    "check": "check",
    "client": "proxies",
    "demo": "demo",
    "dissector": "dissector",
    "join": "join",
    "learn": "learn",
    "mqtt": "mqtt",
    "reload": "reload",
    "server": "proxies",
    "status": "status",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"modware.cli.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command


@click.group(cls=_Commands, context_settings=common.CONTEXT)
@click.version_option(__version__)
def modware() -> None:
    """Secure Modbus without touching the equipment. Try `modware demo`."""


def main() -> None:
    common.run(modware, "modware")
