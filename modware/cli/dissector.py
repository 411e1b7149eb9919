"""`modware dissector`."""

import click

from modware.errors import printable
from modware.runtime import files
from modware.wireshark import plugin_folder, source


@click.command()
@click.option("--install", is_flag=True, help="Put it in your Wireshark plugin folder instead.")
def dissector(install: bool) -> None:
    """Print the Wireshark plugin."""
    if not install:
        click.echo(source(), nl=False)
        return
    path = plugin_folder() / "modware.lua"
    with files.explained("create", path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
    files.replace(path, source().encode())
    click.echo(f"Installed {printable(str(path))}. Restart Wireshark to load it.")
