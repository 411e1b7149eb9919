"""`modware server` and `modware client`."""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeVar

import click

from modware.cli import common, config
from modware.client.service import Client
from modware.client.settings import ClientSettings
from modware.daemon import process
from modware.daemon.monitor import Service
from modware.daemon.settings import ProxySettings
from modware.endpoints.url import EndpointUrl, ListenUrl
from modware.server.service import Server
from modware.server.settings import ServerSettings
from modware.transport.address import Network

S = TypeVar("S", bound=ProxySettings)
S_contra = TypeVar("S_contra", bound=ProxySettings, contravariant=True)


class Reloadable(Service, Protocol[S_contra]):
    async def reload(self, settings: S_contra) -> None: ...


def proxy_options(command: Callable[..., None]) -> Callable[..., None]:
    """Beside --config, each of these overrides the file's key of the same name."""
    options = (
        common.config_file,
        common.keys,
        click.option(
            "--max-offline", type=float, metavar="SECONDS",
            help="Refuse everything after this long without the KeyServer.",
        ),
        click.option(
            "--key-log", type=common.PATH, metavar="FILE",
            help="Append cipher keys to this file, for Wireshark.",
        ),
        common.keyserver,
        common.metrics,
    )  # fmt: skip
    command = common.logging_options(command)
    for option in reversed(options):
        command = option(command)
    return command


def given(**flags: Any) -> dict[str, Any]:
    return {k: v for k, v in flags.items() if v is not None and v is not False and v != ()}


def load(shape: type[S], file: Path | None, flags: dict[str, Any]) -> S:
    if file is None and "keys" not in flags:
        raise click.UsageError("give --keys KEYS, or --config FILE")
    return config.build(shape, {**(config.read(file) if file else {}), **flags}, file)


def run_service(
    make: Callable[[S], Reloadable[S]], read: Callable[[], S], reloadable: bool
) -> None:
    settings = read()
    service = make(settings)

    async def reload() -> None:
        await service.reload(await asyncio.to_thread(read))

    process.run(
        process.serve(
            service,
            keys=settings.keys,
            metrics=settings.metrics,
            reload=reload if reloadable else None,
        )
    )


def _one_table(
    file: Path | None, table: str, fields: dict[str, Any], needed: str, flag: str
) -> dict[str, Any]:
    """Flags that stand for one [[device]] or [[route]]."""
    if file and fields:
        raise click.UsageError(f"with --config, that belongs in a [[{table}]] of the file")
    if not file and needed not in fields:
        raise click.UsageError(f"give --keys KEYS and {flag}, or --config FILE")
    return {} if file else {table: [fields]}


@click.command()
@proxy_options
@click.option(
    "--device", type=common.Parsed("URL", EndpointUrl),
    help="As tcp://HOST:502, rtu+tcp://HOST:PORT, udp://HOST:502 or rtu:///dev/ttyUSB0?baud=9600.",
)  # fmt: skip
@click.option(
    "--listen", type=common.ADDRESS, help="Where clients connect.  [default: 0.0.0.0:5020]"
)
@click.option(
    "--dry-run", is_flag=True, help="Log what the rules would refuse, and let it through."
)
@click.option("--learn", is_flag=True, help="Remember what is allowed, for `modware learn`.")
def server(file: Path | None, device: EndpointUrl | None, **flags: Any) -> None:
    """Run a ModwareServer, beside the devices. SIGHUP reads its --config again."""
    fields = given(**flags) | _one_table(file, "device", given(url=device), "url", "--device URL")
    run_service(Server, lambda: load(ServerSettings, file, fields), bool(file))


@click.command()
@proxy_options
@click.option("--server", metavar="NAME", help="The server's enrolled name.")
@click.option("--device", metavar="NAME", help="Which of its devices, if it has several.")
@click.option(
    "--listen", type=common.Parsed("HOST:PORT|URL", ListenUrl),
    help="Where masters connect. A URL is as a device's.  [default: 127.0.0.1:5020]",
)  # fmt: skip
@common.accept
@click.option(
    "--allow-from", type=common.Parsed("NETWORK", Network), multiple=True,
    help="The masters that may connect. Required off loopback.",
)  # fmt: skip
@click.option(
    "--timeout", type=float, metavar="SECONDS",
    help="Each request's deadline.  [default: 1.5, or 0.9 for RTU and ASCII]",
)  # fmt: skip
@click.option(
    "--rekey-after-requests", type=int, metavar="N", help="1 attests before every request."
)
@click.option("--sign-writes", is_flag=True, help="Sign each write, for the server's audit log.")
def client(file: Path | None, **flags: Any) -> None:
    """Run a ModwareClient, beside the master. SIGHUP reads its --config again."""
    route = given(
        **{key: flags.pop(key) for key in ("server", "device", "listen", "allow_from", "timeout")}
    )
    fields = given(**flags) | _one_table(file, "route", route, "server", "--server NAME")
    run_service(Client, lambda: load(ClientSettings, file, fields), bool(file))
