"""`modware service`, and what `keyserver service` shares with it."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import msgspec

from modware.cli import common, config
from modware.daemon.windows.plan import ServicePlan
from modware.errors import SetupError, printable
from modware.identity.directory import Identity
from modware.runtime import files, logs

if sys.platform == "win32":
    from modware.daemon.windows import manager


def _parse_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,79}", text):
        raise ValueError(f"{text!r} is wrong; use up to 80 letters, digits, dots and dashes")
    return text


NAME = common.Parsed("NAME", _parse_name)


def require_windows() -> None:
    if sys.platform != "win32":
        raise SetupError(
            "not_windows",
            "this command makes a Windows service; here, use the systemd units as docs/deploy.md "
            "describes",
        )


def install_service(plan: ServicePlan) -> None:
    if sys.platform == "win32":
        for warning in manager.install(plan):
            click.echo(printable(f"WARNING: {warning}"))
        click.echo(f"{plan.name} is running, and will start with Windows.")
        click.echo(printable(f"Its log is {plan.log}."))


def uninstall_service(program: str, name: str | None, source: Path | None) -> None:
    """The one of that name, or else the one that was installed from `source`."""
    if sys.platform == "win32":
        ours = {key: each for key, each in manager.installed().items() if each.program == program}
        chosen = [key for key in ours if name and key.lower() == name.lower()]
        if source and not name:
            chosen = [key for key in ours if Path(ours[key].source) == source.resolve()]
        if len(chosen) != 1:
            what = f"{name or source} is no service of `{program}`"
            if chosen or not (name or source):
                what = "which service is meant is not clear"
            fix = f"give --name {' or '.join(chosen or ours)}" if ours else "none is installed"
            raise SetupError("no_service", f"{what}; {fix}")
        manager.uninstall(chosen[0], ours[chosen[0]])
        click.echo(printable(f"{chosen[0]} is removed. Its keys stay in {ours[chosen[0]].keys}."))


def _paths(value: Any) -> Iterator[Path]:
    """Every one that these settings name."""
    if isinstance(value, Path):
        yield value.resolve()
    elif isinstance(value, msgspec.Struct):
        yield from _paths(msgspec.structs.astuple(value))
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _paths(each)


def _plan(file: Path, name: str | None, mqtt: bool, flags: list[str]) -> ServicePlan:
    # Not at the top, or every `keyserver` command would load both proxies.
    from modware.cli import proxies
    from modware.client.settings import ClientSettings
    from modware.server.settings import ServerSettings

    identity = Identity(keys := config.keys_of(file).resolve(), "client" if mqtt else None)
    role, written = identity.enrollment.role, []
    settings: ServerSettings | ClientSettings
    if role == "server":
        settings = proxies.load(ServerSettings, file, {})
        if settings.audit.dir:
            files.make_directory(settings.audit.dir)
            written.append(settings.audit.dir.resolve())
    else:
        settings = proxies.load(ClientSettings, file, {})
        mqtt = mqtt or bool(settings.mqtt and not settings.route and not settings.stream)
    if settings.key_log:
        with files.explained("write", settings.key_log):
            open(settings.key_log, "ab", opener=files.private).close()
        written.append(settings.key_log.resolve())
    return ServicePlan(
        name or f"modware-{identity.name}{'-mqtt' * mqtt}",
        ["modware", "mqtt" if mqtt else role, "--config", str(file), *flags],
        file,
        keys,
        reads=[file, *sorted({*_paths(settings)} - {keys, *written})],
        writes=written,
    )


@click.group()
def service() -> None:
    """Run a proxy as a Windows service. Use an administrator's terminal."""


@service.command()
@click.option(
    "--config", "file", type=common.PATH, metavar="FILE", required=True, help="A TOML file."
)
@click.option("--name", type=NAME, help="The service's name.  [default: modware-ENROLLED_NAME]")
@click.option("--mqtt", is_flag=True, help="Run the MQTT bridge of a file that also has routes.")
@click.option("--log-level", type=click.Choice(logs.LEVELS), default="info")
@click.option("--log-format", type=click.Choice(logs.FORMATS), default="console")
def install(file: Path, name: str | None, mqtt: bool, log_level: str, log_format: str) -> None:
    """Start the client or server of FILE, now and at every boot, and after any failure.

    Its keys directory is closed to all but the service and administrators.
    """
    require_windows()
    flags = ["--log-level", log_level, "--log-format", log_format]
    install_service(_plan(file.resolve(), name, mqtt, flags))


@service.command()
@common.config_file
@click.option("--name", type=NAME, help="The service's name.")
def uninstall(file: Path | None, name: str | None) -> None:
    """Stop a service and remove it. Its keys, logs and configuration stay."""
    require_windows()
    uninstall_service("modware", name, file)
