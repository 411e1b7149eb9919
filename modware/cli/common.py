"""What `modware` and `keyserver` share: option types, logging options and one-line errors."""

import functools
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import click

from modware.errors import ModwareError, printable
from modware.runtime import logs
from modware.transport.address import Address

CONTEXT = {
    "help_option_names": ["-h", "--help"],
    "max_content_width": 100,
    # Any letter case for commands, flags and every click.Choice. Names and paths keep theirs.
    "token_normalize_func": str.lower,
}

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


class Parsed(click.ParamType):  # type: ignore[type-arg,unused-ignore]  # generic only in new versions
    """An option whose parser raises ValueError with the fix."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def parse_seconds(text: str) -> float:
    if match := re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?)\s*([smhd]?)", text.strip().lower()):
        return float(match[1]) * _UNITS[match[2]]
    raise ValueError(f"{text!r} is not a time; write seconds, or a number with m, h or d, as 15m")


def parse_metrics(text: str) -> Address:
    """A port alone is on loopback."""
    return Address.parse(
        f"127.0.0.1:{text.lstrip(':')}" if text.lstrip(":").isdigit() else text, 9520
    )


PATH = click.Path(path_type=Path, readable=False)
ADDRESS = Parsed("HOST:PORT", Address.parse)
DIALABLE = Parsed("HOST:PORT", Address.parse_dialable)

config_file = click.option("--config", "file", type=PATH, metavar="FILE", help="A TOML file.")
keys = click.option("--keys", type=PATH, metavar="KEYS", help="The keys directory.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
metrics = click.option(
    "--metrics", type=Parsed("[HOST:]PORT", parse_metrics),
    help="Serve /metrics and /health there; a port alone means 127.0.0.1.",
)  # fmt: skip
keyserver = click.option(
    "--keyserver", type=DIALABLE, multiple=True,
    help="A further address of the KeyServer, whose key stays pinned. Repeatable.",
)  # fmt: skip
accept = click.option("--accept", type=ADDRESS, help="Where servers that dial out connect.")
pkcs11 = click.option(
    "--pkcs11", metavar="URI",
    help="Make the key in an HSM or TPM: pkcs11:token=LABEL?module-path=FILE&pin-source=FILE",
)  # fmt: skip


def logging_options(command: Callable[..., None]) -> Callable[..., None]:
    @click.option(
        "--log-level", type=click.Choice(logs.LEVELS), default="info", envvar="MODWARE_LOG_LEVEL"
    )
    @click.option(
        "--log-format",
        type=click.Choice(logs.FORMATS),
        default="console",
        envvar="MODWARE_LOG_FORMAT",
    )
    @functools.wraps(command)
    def configured(log_level: str, log_format: str, **arguments: Any) -> None:
        logs.configure(log_level, log_format)
        command(**arguments)

    return configured


def _fail(message: str, status: int) -> NoReturn:
    logs.writer.finish()  # so that the error comes last
    click.echo(f"{'<3>' * logs.writer.to_journal}error: {printable(message)}", err=True)
    sys.exit(status)


def run(group: click.Group, name: str) -> NoReturn:
    """A mistake gets one line on stderr: status 2 for the command line, 1 for anything else."""
    logs.configure("error")
    try:
        status = group.main(prog_name=name, standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = 2
    except click.UsageError as error:
        message = " ".join(error.format_message().split()).rstrip(".")
        command = error.ctx.command_path if error.ctx else name
        _fail(message if "; " in message else f"{message}; see `{command} --help`", 2)
    except click.Abort:
        status = 130
    except ModwareError as error:
        _fail(str(error), 1)
    sys.exit(status)
