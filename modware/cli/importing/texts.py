"""The text of server.toml and client.toml, with one line for each device or route."""

import json
import tomllib

from modware.cli import backslashes, config
from modware.cli.importing.plan import Route
from modware.client.masters.settings import RouteSettings
from modware.client.settings import ClientSettings
from modware.errors import printable
from modware.server.settings import ServerSettings

_SERVER = """\
keys = "/var/lib/modware-server"  # the directory that `modware join` made on this box
listen = "0.0.0.0:5020"           # the port must be the one that {server} was enrolled with

# Each line is one [[device]]. A gateway or a serial bus is one device, with all its units.
device = [
{lines}]
"""
_CLIENT = """\
keys = "/var/lib/modware-client"  # the directory that `modware join` made on this box

# Each line is one [[route]]. The master asks for the unit in `units`.
# With unit_map = {{ 2 = 1 }}, the master says 2 and the device gets 1.
route = [
{lines}]
"""


def _quoted(value: object) -> str:
    """For printable text, JSON's escapes are also TOML's."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(_quoted, value))}]"
    return json.dumps(str(value), ensure_ascii=False)


def _route(route: Route, shared: RouteSettings) -> str:
    row = route.row
    fields = [f"units = {route.unit}", f"device = {_quoted(route.device)}"]
    if route.unit != row.unit:
        fields.append(f"unit_map = {{ {route.unit} = {row.unit} }}")
    listen = shared.listen.address if shared.listen.scheme == "tcp" else shared.listen.text
    fields += [f"server = {_quoted(shared.server)}", f"listen = {_quoted(listen)}"]
    if shared.allow_from:
        fields.append(f"allow_from = {_quoted(shared.allow_from)}")
    comment = f"  # {printable(row.name)}" if row.name != route.device else ""
    return f"  {{ {', '.join(fields)} }},{comment}\n"


def render(routes: list[Route], shared: RouteSettings) -> dict[str, str]:
    """By file name. `shared` has what all routes have in common. Both texts are known to load."""
    devices: dict[str, str] = {}
    for route in routes:
        line = f"  {{ name = {_quoted(route.device)}, url = {_quoted(route.row.url)} }},\n"
        devices.setdefault(route.device, line)
    server = _SERVER.format(server=shared.server, lines="".join(devices.values()))
    client = _CLIENT.format(lines="".join(_route(route, shared) for route in routes))
    for shape, text in ((ServerSettings, server), (ClientSettings, client)):
        config.build(shape, backslashes.marked(tomllib.loads(text), text), None)
    return {"server.toml": server, "client.toml": client}
