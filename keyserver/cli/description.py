"""The options that `enroll` and `set` share."""

import functools
from collections.abc import Callable
from typing import Any

import click

from keyserver.fleet.enrollment import Description
from keyserver.fleet.rows import SELF
from modware.cli import common
from modware.protocol import limits
from modware.protocol.verifyhost import parse_mac
from modware.transport.address import Address


def _time(most: float) -> common.Parsed:
    def parse(text: str) -> float:
        if (seconds := common.parse_seconds(text)) > most:
            raise ValueError(f"{text} is too long; the most is {most / 60:g}m")
        return seconds

    return common.Parsed("TIME", parse)


_OPTIONS = (
    click.option(
        "--address", "addresses", multiple=True,
        type=common.Parsed("HOST:PORT", lambda text: text and str(Address.parse_dialable(text))),
        help="Where clients reach a server; repeat it for addresses to try in order. Without one, "
        "the address that the server connects from. For a client: where servers that dial out "
        'reach its `accept`. "" clears it.',
    ),
    click.option(
        "--mac", metavar="MAC",
        help='Refuse a first contact with a server if another MAC address answers. "" clears it.',
    ),
    click.option(
        "--heartbeat", type=_time(limits.MAX_HEARTBEAT),
        help="The longest silence of its idle links, as 10m on a metered one. 0 is the default.",
    ),
    click.option(
        "--patience", type=_time(limits.MAX_PATIENCE),
        help="How long an answer may take on its links, as 30 on a slow one. 0 is the default.",
    ),
    click.option(
        "--dial-out/--no-dial-out", default=None,
        help="The server opens the connection to each client that has an --address, as from "
        "behind NAT.",
    ),
)  # fmt: skip


def description_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them as one `description`."""

    @functools.wraps(command)
    def described(addresses: tuple[str, ...], mac: str | None, **others: Any) -> None:
        listed = list(dict.fromkeys(filter(None, addresses)))
        if len(listed) > limits.MAX_DIALLED and others["name"] != SELF:
            raise click.UsageError(f"give at most {limits.MAX_DIALLED} addresses")
        link = (others.pop(key) for key in ("heartbeat", "patience", "dial_out"))
        description = Description(listed if addresses else None, mac and parse_mac(mac), *link)
        command(description=description, **others)

    for option in reversed(_OPTIONS):
        described = option(described)
    return described
