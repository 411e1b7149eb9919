"""`modware mqtt`."""

import importlib.util
from pathlib import Path
from typing import Any

import click

from modware.cli import common, config, proxies
from modware.client.mqtt import tls, uci
from modware.client.mqtt.settings import MqttSettings, parse_place
from modware.client.settings import ClientSettings
from modware.errors import SetupError
from modware.runtime import files
from modware.runtime.events import log


def _parse_target(text: str) -> dict[str, Any]:
    name, _, destination = text.rpartition("=")
    server, slash, device = destination.partition("/")
    if not name or not server or (slash and not device):
        raise ValueError(f"{text!r} is wrong; write it as 192.0.2.7:502=plc1/pump or ttyusb0=plc2")
    parse_place(name)
    return proxies.given(name=name, server=server, device=device or None)


def is_gateway_file(file: Path) -> bool:
    """Whether it is Open Modbus Gateway's, rather than TOML."""
    return uci.is_uci(files.read_text(file))


def _parse_gateway_file(file: Path, text: str) -> uci.Gateway:
    """`text` has lost the file's line ends and encoding, which decide what the gateway reads."""
    if not file.is_file():  # a pipe has nothing more to give
        return uci.read(text, str(file))
    with files.explained("read", file), file.open("rb") as source:
        data = source.read(8 * (len(text) + 1))  # CRLF in UTF-32 is the most that one became
    return uci.read(text, str(file), data)


def check_gateway_file(file: Path) -> tuple[MqttSettings, list[str]]:
    """The settings and the warnings of a gateway's file, which names no keys and no targets.

    Raises SetupError for whatever in it would stop `modware mqtt`.
    """
    found = _parse_gateway_file(file, files.read_text(file))
    settings = config.build(MqttSettings, found.fields, file)
    tls.context_for(settings)
    warnings = found.warnings + settings.warnings() + settings.blocked(found.units.items())
    if not settings.rule:
        warnings.append(f"{file} has no rule, so every request is blocked; add a rule")
    return settings, warnings


def load(
    file: Path, targets: tuple[dict[str, Any], ...], flags: dict[str, Any], own: dict[str, Any]
) -> ClientSettings:
    """From either kind of file. `own` has the flags that stand for keys of [mqtt]."""
    text = files.read_text(file)
    units: dict[str, int | None] = {}
    if uci.is_uci(text):
        if "keys" not in flags:
            raise click.UsageError("with Open Modbus Gateway's file, give --keys KEYS too")
        found, units, warnings = _parse_gateway_file(file, text)
        fields: dict[str, Any] = {"mqtt": found}
        for warning in warnings:
            log.warning(warning)
        mapped_names = {each["name"] for each in targets}
        for name in units if targets else ():  # with none at all, start-up fails and says so
            if name not in mapped_names:
                log.warning(
                    f"the serial_gateway {name!r} has no target, so every request for it is "
                    "blocked; add --target ID=SERVER"
                )
    else:
        fields = config.read(file)
    if (table := fields.get("mqtt")) is None:
        raise SetupError("bad_config", f"{file} names no broker; add [mqtt], or `config mqtt`")
    if isinstance(table, dict) and isinstance(mapped := table.setdefault("target", []), list):
        mapped += [each | proxies.given(slave_id=units.get(each["name"])) for each in targets]
        table |= own
    return config.build(ClientSettings, fields | flags, file)


@click.command()
@proxies.proxy_options
@click.option(
    "--target", "targets", type=common.Parsed("NAME=SERVER[/DEVICE]", _parse_target), multiple=True,
    help="Where the HOST:PORT or serial id that messages name leads. Repeatable.",
)  # fmt: skip
@click.option(
    "--rules-count-from", type=click.IntRange(0, 1), metavar="0|1",
    help="What the file's rules call the first register.  [default: 1 in the gateway's file, "
    "0 in TOML]",
)  # fmt: skip
@click.option(
    "--ping-interval", type=float, metavar="SECONDS",
    help="How often to ping the broker. A stall this short can go unnoticed.  [default: 1]",
)  # fmt: skip
@common.accept
@click.option("--sign-writes", is_flag=True, help="Sign each write, for the server's audit log.")
def mqtt(file: Path | None, targets: tuple[dict[str, Any], ...], **flags: Any) -> None:
    """Take requests from an MQTT broker, in place of Open Modbus Gateway.

    --config is the gateway's own file, or a client's TOML with an [mqtt] table. SIGHUP reads it
    again.
    """
    if file is None:
        raise click.UsageError("give --config FILE")
    if importlib.util.find_spec("paho") is None:
        raise SetupError(
            "missing_extra", "MQTT support is not installed; install Modware with the extra [mqtt]"
        )
    from modware.client.mqtt.bridge import Bridge

    own = proxies.given(**{key: flags.pop(key) for key in ("rules_count_from", "ping_interval")})
    proxies.run_service(Bridge, lambda: load(file, targets, proxies.given(**flags), own), True)
