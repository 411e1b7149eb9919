"""`modware import`: a table of devices becomes a server.toml and a client.toml."""

import os
from pathlib import Path

import click

from modware.cli import common, output
from modware.cli.importing import plan, rows, table, texts
from modware.client.masters.settings import RouteSettings
from modware.endpoints.url import ListenUrl
from modware.errors import SetupError, printable
from modware.protocol.codec import check_name
from modware.runtime import files
from modware.transport.address import Network


def _write_all_or_none(directory: Path, contents: dict[str, str]) -> None:
    for name in contents:
        if os.path.lexists(directory / name):
            raise SetupError("file_exists", f"{directory / name} exists; give another --out")
    files.make_directory(directory)
    written = []
    try:
        for name, text in contents.items():
            files.create(directory / name, text.encode())
            written.append(directory / name)
    except BaseException:
        for path in written:
            path.unlink()
        raise


def _tell(text: str) -> None:
    click.echo(printable(text), err=True)


@click.command("import")
@click.argument("file", type=common.PATH)
@click.option("--server", required=True, metavar="NAME", help="The server's enrolled name.")
@click.option("--out", required=True, type=common.PATH, metavar="DIR", help="Where the files go.")
@click.option("--sheet", metavar="NAME", help="Which sheet, if several list devices.")
@click.option(
    "--listen", type=common.Parsed("HOST:PORT|URL", ListenUrl), default="127.0.0.1:5020",
    show_default=True, help="Where masters connect to the client.",
)  # fmt: skip
@click.option(
    "--allow-from", type=common.Parsed("NETWORK", Network), multiple=True,
    help="The masters that may connect. Required off loopback.",
)  # fmt: skip
def import_(
    file: Path,
    server: str,
    out: Path,
    sheet: str | None,
    listen: ListenUrl,
    allow_from: tuple[Network, ...],
) -> None:
    """Write server.toml and client.toml from a CSV or xlsx table of devices.

    The table needs the columns name, url (or host and port) and unit.
    """
    try:
        shared = RouteSettings(check_name(server), listen=listen, allow_from=allow_from)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    found = table.read(file, sheet, _tell)
    good, problems = rows.parse(found)
    names, clashes = plan.name_devices(good)
    if problems := problems | clashes:
        for line, problem in sorted(problems.items()):
            _tell(f"line {line}: {problem}")
        count = "1 bad row" if len(problems) == 1 else f"{len(problems)} bad rows"
        raise SetupError(
            "bad_rows", f"{file} has {count}, so nothing was written; correct the lines above"
        )
    routes = plan.assign_units(good, names, listen.is_bus)
    _write_all_or_none(out, texts.render(routes, shared))
    output.table(
        ("NAME", "MASTER'S UNIT", "DEVICE'S UNIT", "DEVICE", "URL"),
        [(r.row.name, r.unit, r.row.unit, r.device, r.row.url) for r in routes],
    )
    click.echo()
    if moved := sum(route.unit != route.row.unit for route in routes):
        click.echo(f"New unit ids: {moved} of {len(routes)}. Set the master to MASTER'S UNIT.")
    click.echo(printable(f"Wrote {out / 'server.toml'} and {out / 'client.toml'}."))
    click.echo("Check `keys` in each, and `listen` in server.toml.")
