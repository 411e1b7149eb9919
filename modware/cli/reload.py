"""`modware reload`."""

import sys
from pathlib import Path

import click

from modware.cli import common, config
from modware.daemon import monitor
from modware.errors import ModwareError, SetupError, printable


@click.command()
@common.config_file
@common.keys
@click.option("--pid", type=click.IntRange(1), metavar="PID", help="Only this process.")
def reload(file: Path | None, keys: Path | None, pid: int | None) -> None:
    """Make a running proxy read its configuration again, and say whether it was applied.

    Without --pid, every process that uses the keys directory does so. Exits 1 unless all of them
    applied it. One that refuses keeps its old configuration.
    """
    if keys is None:
        if file is None:
            raise click.UsageError("give --keys KEYS, or --config FILE")
        keys = _keys_of(file)
    if not keys.is_dir():
        raise SetupError("no_keys", f"keys directory {keys} does not exist; check the path")
    chosen = [each for each in monitor.announced(keys) if pid is None or each.pid == str(pid)]
    outcomes = [applied for each in chosen if (applied := _reload(each)) is not None]
    if not outcomes and pid:
        raise SetupError(
            "not_running", f"process {pid} is not running with {keys}; see `modware status`"
        )
    if not outcomes:
        changed = ", or restart it if you have changed `keys`" if file else ""
        raise SetupError("not_running", f"nothing is running with {keys}; start it{changed}")
    sys.exit(0 if all(outcomes) else 1)


def _keys_of(file: Path) -> Path:
    try:
        return config.keys_of(file)
    except SetupError as error:
        raise SetupError(
            error.code, f"nothing was reloaded, since the file must name the keys: {error}"
        ) from None


def _reload(process: monitor.Announced) -> bool | None:
    """Whether it was applied, or None if the process is gone."""
    title = ""
    try:
        if not (status := process.status()):
            return None
        title = "{role} {name}, pid {pid}: ".format_map(status)
        process.reload()
    except ModwareError as error:
        click.echo(printable(f"error: {title}{error}"), err=True)
        return False
    click.echo(printable(f"{title}applied"))
    return True
