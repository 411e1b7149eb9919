"""`modware check`: walks the path, and names the first broken hop."""

import sys
from pathlib import Path
from typing import Any

import click

from modware.cli import common, config, installed, mqtt, proxies
from modware.cli.check.client import check_client
from modware.cli.check.report import CheckReport, HopFailed
from modware.cli.check.server import check_server
from modware.client.settings import ClientSettings
from modware.daemon import process
from modware.errors import SetupError
from modware.identity.directory import read_enrollment
from modware.server.settings import ServerSettings
from modware.transport.address import Address

_SERVER_KEYS = set(ServerSettings.__struct_fields__) - set(ClientSettings.__struct_fields__)


def _from_file(file: Path, flags: dict[str, Any]) -> ClientSettings | ServerSettings:
    fields = config.read(file)
    streams = fields["stream"] if isinstance(fields.get("stream"), list) else []
    dials = any(isinstance(stream, dict) and "url" in stream for stream in streams)
    if (dials or _SERVER_KEYS & fields.keys()) and not fields.get("route"):
        return proxies.load(ServerSettings, file, flags)
    settings = proxies.load(ClientSettings, file, flags)
    if not (settings.targets() or settings.stream):
        raise SetupError("bad_config", f"{file} leads nowhere; add a [[route]] or a [[device]]")
    return settings


def _from_gateway_file(
    report: CheckReport, file: Path, keys: Path | None, config_only: bool
) -> ClientSettings | None:
    """None if there is nothing more to check, since such a file names no keys."""
    bridge, warnings = mqtt.check_gateway_file(file)
    report.passed("configuration", f"{file} is a valid file of Open Modbus Gateway")
    for warning in warnings:
        report.warned("configuration", warning)
    if config_only:
        return None
    if keys is None:
        report.not_in_force("keys", "that file names none; give --keys KEYS to check the path too")
        return None
    return ClientSettings(keys, mqtt=bridge)


def _from_flags(
    keys: Path, server: str | None, device: str | None
) -> ClientSettings | ServerSettings | None:
    """None for a server whose devices we have not been told."""
    if read_enrollment(keys).role == "server":
        fields = {"keys": keys, "device": [{"url": device}]}
        return config.build(ServerSettings, fields, None) if device else None
    routes = [proxies.given(server=server, device=device)] if server else []
    return config.build(ClientSettings, {"keys": keys, "route": routes}, None)


@click.command()
@common.config_file
@common.keys
@click.option("--server", metavar="NAME", help="For a client: this server, not all on its roster.")
@click.option("--device", metavar="NAME|URL", help="For a client a name, for a server a URL.")
@click.option("--unit", type=click.IntRange(0, 255), help="The unit id to read from.  [default: 1]")
@click.option("--config-only", is_flag=True, help="Validate the file, and stop there.")
@click.option("--strict", is_flag=True, help="Also fail unless the proxy is running and healthy.")
@common.keyserver
@common.as_json
def check(
    file: Path | None,
    keys: Path | None,
    server: str | None,
    device: str | None,
    unit: int | None,
    config_only: bool,
    strict: bool,
    keyserver: tuple[Address, ...],
    as_json: bool,
) -> None:
    """Find what is wrong: configuration, keys, KeyServer, roster, VerifyHost, session or device.

    It is safe beside a running service. It reads one value from each device, and never writes.
    It connects to a stream's device only while nobody uses the stream, and sends it nothing.
    Without --keys or --config, it checks every proxy that is installed on this host.
    """
    if file and (server or device):
        raise click.UsageError("with --config, the file names the servers and devices")
    found = [] if file or keys or server or device else installed.files()
    if not (file or found) and (config_only or not keys):
        raise click.UsageError("give --config FILE" + ("" if config_only else ", or --keys KEYS"))
    report = CheckReport(quiet=as_json, strict=strict)
    for each in found or (file,):
        _walk(report, each, keys, server, device, unit, config_only, keyserver)
    sys.exit(report.conclude())


def _walk(
    report: CheckReport,
    file: Path | None,
    keys: Path | None,
    server: str | None,
    device: str | None,
    unit: int | None,
    config_only: bool,
    keyserver: tuple[Address, ...],
) -> None:
    try:
        with report.hop("configuration" if file else "keys"):
            if file and file.is_file() and mqtt.is_gateway_file(file):
                settings: Any = _from_gateway_file(report, file, keys, config_only)
                config_only = settings is None
            elif file:
                settings = _from_file(file, proxies.given(keys=keys))
                report.passed("configuration", f"{file} is valid")
                bridge = getattr(settings, "mqtt", None)
                for warning in bridge.warnings() if bridge else ():
                    report.warned("configuration", warning)
                keys = settings.keys
            else:
                assert keys
                settings = _from_flags(keys, server, device)
        if not config_only:
            report.certificates((each.tls for each in getattr(settings, "route", ())), True)
            report.certificates((each.tls for each in getattr(settings, "device", ())), False)
        further = keyserver or (settings.keyserver if settings else ())
        if isinstance(settings, ClientSettings) and not config_only:
            process.run(check_client(report, settings, unit, further))
        elif not config_only:
            assert keys
            process.run(check_server(report, keys, settings, unit, further))
    except HopFailed:
        pass
