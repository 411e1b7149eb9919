"""`modware demo`: the whole system on this machine, in one screen."""

import asyncio
import sys
import tempfile
from pathlib import Path

import click

from modware.cli import common
from modware.daemon import process
from modware.demo.capture import Capture
from modware.demo.tour import Tour
from modware.endpoints.url import EndpointUrl


def _tcp_url(text: str) -> EndpointUrl:
    url = EndpointUrl(text)
    if url.scheme != "tcp":
        raise ValueError("the demo reads from Modbus TCP only; write it as tcp://HOST:502")
    url.require_dialable()
    return url


async def _run(tour: Tour, keep: bool) -> int:
    main = asyncio.create_task(tour.run(keep))
    process.on_signal(("SIGINT", "SIGTERM", "SIGHUP"), lambda: tour.interrupt(main))
    try:
        await main
    except asyncio.CancelledError:
        return 0 if tour.finished else 130
    finally:
        await tour.close()
    return 0


@click.command()
@click.option("--keep", is_flag=True, help="Leave it running, with the console, until Ctrl-C.")
@click.option(
    "--device", type=common.Parsed("tcp://HOST:502", _tcp_url),
    help="Read from your own PLC instead of the built-in one. Nothing is written to it.",
)  # fmt: skip
@click.option(
    "--capture", type=common.PATH, metavar="DIR",
    help="Leave a capture of the link there, and a key log to read it with in Wireshark.",
)  # fmt: skip
def demo(keep: bool, device: EndpointUrl | None, capture: Path | None) -> None:
    """Start a KeyServer, a server, a client and a small PLC, and show them at work."""
    saved = Capture(capture) if capture else None
    with tempfile.TemporaryDirectory(prefix="modware-demo-") as directory:
        status = process.run(_run(Tour(Path(directory), device, saved), keep))
    click.echo(f"Stopped the {'' if keep else 'three '}processes and removed their keys.")
    sys.exit(status)
