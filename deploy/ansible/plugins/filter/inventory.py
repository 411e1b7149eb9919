"""Turns the inventory into Modware's files. It runs on the control node, which has no Modware."""

import difflib
import ipaddress
import json
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, urlsplit

Table = Mapping[str, Any]

VARIABLES = frozenset(
    f"modware_{name}"
    for name in (
        *("rules", "wheelhouse", "python", "extras", "pip_environment", "replace"),
        *("state", "remove_keys", "upgrade_batch", "upgrade_timeout"),
        *("keyserver_address", "keyserver_listen", "keyserver_options", "keyserver_backups"),
        *("keyserver_database", "keyserver_passphrase", "keyserver_console"),
        *(f"keyserver_console_{key}" for key in ("listen", "hosts", "cert", "key", "password")),
        *("server_name", "server_devices", "server_settings", "server_address", "server_mac"),
        *("server_firewall", "server_heartbeat", "server_patience", "server_dial_out"),
        *("client_name", "client_routes", "client_settings", "client_check", "client_mqtt"),
        *("client_address", "client_heartbeat", "client_patience"),
        *("server_certificates", "client_certificates", "server_streams", "client_streams"),
    )
)
_GROUPS = {"server": "modware_servers", "client": "modware_clients"}
_PORT = 5020
_SERIAL = ("rtu", "ascii")
_OVER_TCP = ("tcp", "rtu+tcp", "ascii+tcp", "tls")
_TIMES = ("heartbeat", "patience")
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
_YES = ("true", "yes", "on", "1")
_NO = ("false", "no", "off", "0")


def _key(key: object) -> str:
    return str(key) if re.fullmatch(r"[A-Za-z0-9_-]+", str(key)) else _value(str(key), key)


def _value(value: object, key: object) -> str:
    if value is None:
        raise ValueError(f"{key} has no value in the inventory; give it one, or remove it")
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v, k)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(_value(item, key) for item in value) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml(fields: Table) -> str:
    """A list of mappings becomes [[tables]], which have to come last."""
    lines, tables = ["# Written by Ansible from the inventory. The next run undoes any edit."], []
    for key, value in fields.items():
        if value and isinstance(value, list) and all(isinstance(v, Mapping) for v in value):
            for table in value:
                tables += ["", f"[[{_key(key)}]]"]
                tables += [f"{_key(k)} = {_value(v, k)}" for k, v in table.items()]
        else:
            lines.append(f"{_key(key)} = {_value(value, key)}")
    return "\n".join(lines + tables) + "\n"


def _split(address: object, default_port: int = _PORT) -> tuple[str, int]:
    parts = urlsplit(f"//{address}")
    return parts.hostname or "", parts.port or default_port


def _listed(value: object) -> list[Any]:
    """For a setting that takes one value or several."""
    return list(value) if isinstance(value, list | tuple) else [value]


def _addresses(value: object, what: str) -> list[str]:
    """Without repeats. The empty text stands for none."""
    found: dict[tuple[str, int], str] = {}
    for address in _listed(value) if value != "" else ():
        try:
            valid = isinstance(address, str) and re.fullmatch(r"[^\s,/]+", address.strip())
            place = _split(address.strip()) if valid else ("", 0)
        except ValueError:
            place = ("", 0)
        if place[0] in ("", "0.0.0.0", "::"):
            raise ValueError(
                f"{what} has {address!r}, which cannot be dialled; write HOST:PORT, "
                f'as 192.0.2.7:{_PORT} or "[2001:db8::7]:{_PORT}"'
            )
        found.setdefault(place, address.strip())
    return list(found.values())


def _seconds(value: object, what: str) -> float:
    if match := re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?)\s*([smhd]?)", str(value).strip().lower()):
        return float(match[1]) * _SECONDS[match[2]]
    raise ValueError(f"{what} is {value!r}; write seconds, or a number with m, h or d, as 10m")


def _switch(value: object, what: str) -> bool:
    """Text counts too, since `-e NAME=false` and INI inventories give text."""
    if str(value).lower() not in _YES + _NO:
        raise ValueError(f"{what} is {value!r}; write true or false")
    return str(value).lower() in _YES


def _dialable(host: str, listen: str) -> str:
    """Where others reach a service: where it listens, or else where Ansible reaches its host."""
    bound, port = _split(listen)
    host = host if bound in ("0.0.0.0", "::") else bound
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def replicas(hostvars: Mapping[str, Table], groups: Mapping[str, list[str]]) -> list[str]:
    """The KeyServer's hosts, without those that are being uninstalled."""
    hosts = groups.get("modware_keyserver", ())
    if found := [host for host in hosts if hostvars[host].get("modware_state") != "absent"]:
        return found
    raise ValueError("the group modware_keyserver needs a host whose modware_state is present")


def keyserver_addresses(
    hostvars: Mapping[str, Table], groups: Mapping[str, list[str]]
) -> list[str]:
    """Where proxies dial the KeyServer. Their plays do not see the defaults of its role."""
    found = [_replica_address(host, hostvars[host]) for host in replicas(hostvars, groups)]
    return _addresses(found, "modware_keyserver_address")


def _replica_address(host: str, own: Table) -> str:
    derived = _dialable(own.get("ansible_host", host), own.get("modware_keyserver_listen", "[::]"))
    what = f"modware_keyserver_address of {host}"
    addresses = _addresses(own.get("modware_keyserver_address", derived), what)
    if len(addresses) != 1:
        raise ValueError(f"{what} must be one address; list others in a proxy's `keyserver`")
    return addresses[0]


def with_keyserver(settings: Table, addresses: Iterable[str]) -> dict[str, Any]:
    """A proxy's settings, with the KeyServer's addresses after any that they name themselves."""
    wanted = [*_listed(settings.get("keyserver", [])), *addresses]
    return {**settings, "keyserver": _addresses(wanted, "the setting `keyserver`")}


def _server(host: str, own: Table) -> dict[str, Any]:
    dial_out = _switch(
        own.get("modware_server_dial_out", False), f"modware_server_dial_out of {host}"
    )
    listen = own.get("modware_server_settings", {}).get("listen", "0.0.0.0")
    # Ansible reaches a site behind NAT by a way that its clients do not have.
    derived = "" if dial_out else _dialable(own.get("ansible_host", host), listen)
    address = own.get("modware_server_address", derived)
    mac = own.get("modware_server_mac", "")
    if not isinstance(mac, str):  # YAML reads 10:20:30:40:50:59 as a number
        raise ValueError(f"modware_server_mac of {host} is no text; put it in quotes")
    addresses = _addresses(address, f"modware_server_address of {host}")
    return {"addresses": addresses, "mac": mac, "dial_out": dial_out}


def _client(host: str, own: Table) -> dict[str, Any]:
    accept = own.get("modware_client_settings", {}).get("accept")
    if accept is not None and not isinstance(accept, str):
        raise ValueError(f'the setting `accept` of {host} is {accept!r}; write "0.0.0.0:5022"')
    derived = _dialable(own.get("ansible_host", host), accept) if accept else ""
    what = f"modware_client_address of {host}"
    addresses = _addresses(own.get("modware_client_address", derived), what)
    if len(addresses) > 1:
        raise ValueError(f"{what} has {len(addresses)} addresses; a client takes one")
    if addresses and not accept:
        raise ValueError(
            f"{what} is set, but nothing would listen there; "
            'add accept: "0.0.0.0:5022" to its modware_client_settings'
        )
    return {"addresses": addresses}


def _callers(client: Table, own: Table, dialling_out: Mapping[str, Table]) -> list[Table]:
    """The servers whose calls a client waits for.

    A route that could not work is refused before the run begins, since the KeyServer's play would
    cut it off before the client's check could say so.
    """
    host = client["host"]
    routes = [*(own.get("modware_client_routes") or ()), *(own.get("modware_client_streams") or ())]
    targets = (own.get("modware_client_mqtt") or {}).get("target", [])
    routed, bridged = (
        sorted(dialling_out.keys() & {str(table.get("server")) for table in tables})
        for tables in (routes, targets)
    )
    if not client["addresses"]:  # it dials even these, as it can on their own network
        for name in (name for name in routed + bridged if not dialling_out[name]["addresses"]):
            raise ValueError(
                f"{name} dials out, and {host} has no address for it to dial; add "
                f'accept: "0.0.0.0:5022" to the modware_client_settings of {host}, '
                f"or set modware_server_address if {host} can reach {name}"
            )
        return []
    if routes and bridged:
        raise ValueError(
            f"{bridged[0]} dials out, and on {host} the routes hold `accept`, so MQTT cannot "
            "reach it; move modware_client_mqtt to a client without routes"
        )
    return [dialling_out[name] for name in routed + bridged]


def _call_wait(client: Table, server: Table) -> float:
    """A server whose call has failed waits a tenth of the link's heartbeat before the next."""
    heartbeat, patience = (max(client[time], server[time]) for time in _TIMES)
    return float(heartbeat / 10 + patience)


def longest_redial(fleet: Iterable[Table]) -> float:
    """How much longer than usual any proxy may take to come back after its peer has restarted."""
    slowest = {time: max((proxy[time] for proxy in fleet), default=0) for time in _TIMES}
    return _call_wait(slowest, slowest)


def proxies(hostvars: Mapping[str, Table], groups: Mapping[str, list[str]]) -> list[dict[str, Any]]:
    """Every server and client in the inventory, whether or not this run reaches it."""
    found: dict[str, dict[str, Any]] = {}
    for role, group in _GROUPS.items():
        for host in groups.get(group, ()):
            own = hostvars[host]
            name = str(own.get(f"modware_{role}_name", host))
            if name in found:
                raise ValueError(f"two proxies are named {name}; set modware_{role}_name on {host}")
            found[name] = {"name": name, "role": role, "host": host}
            found[name] |= _server(host, own) if role == "server" else _client(host, own)
            for time in _TIMES:
                variable = f"modware_{role}_{time}"
                found[name][time] = _seconds(own.get(variable, 0), f"{variable} of {host}")
    dialling_out = {name: proxy for name, proxy in found.items() if proxy.get("dial_out")}
    for client in (proxy for proxy in found.values() if proxy["role"] == "client"):
        callers = _callers(client, hostvars[client["host"]], dialling_out) if dialling_out else []
        client["call_wait"] = max((_call_wait(client, server) for server in callers), default=0)
    return list(found.values())


def options(proxy: Table) -> list[str]:
    """For `keyserver enroll` and `set`. Defaults are spelt out, which undoes a removed variable."""
    words = [word for address in proxy["addresses"] or [""] for word in ("--address", address)]
    for time in _TIMES:
        words += [f"--{time}", f"{proxy[time]:.3f}".rstrip("0").rstrip(".")]
    if proxy["role"] == "server":
        words += ["--mac", proxy["mac"], "--dial-out" if proxy["dial_out"] else "--no-dial-out"]
    return words


def outdated(proxy: Table, listed: Iterable[Table]) -> bool:
    """Whether `keyserver list` describes a proxy otherwise than the inventory does."""

    def description(each: Table) -> tuple[object, ...]:
        return (
            [_split(address) for address in each["addresses"]],
            re.sub(r"[-:.]", "", each.get("mac") or "").lower(),
            bool(each.get("dial_out")),
            [each[time] or 0 for time in _TIMES],
        )

    known = [each for each in listed if each["name"] == proxy["name"]]
    if any("addresses" not in each for each in known):
        raise ValueError("the KeyServer is older than this playbook; run `make wheelhouse` again")
    return any(description(each) != description(proxy) for each in known)


def passed(check: Table, client: Table, name: str, rules: Iterable[Table]) -> bool:
    """Whether a run of `modware check` found no fault, given the settings of the client `name`.

    It is no fault that a stream is refused if no rule allows it: such a stream waits for a timed
    rule. Nor is it one that the roster lacks a server to which only such streams lead.
    """
    rules = [rule for rule in rules if str(rule.get("client")) == name]
    allowed = {f"{r.get('server')}/{s}" for r in rules for s in _listed(r.get("stream", []))}
    streams = client.get("stream", ())
    waiting = {f"{stream['server']}/{stream['name']}" for stream in streams} - allowed
    needed = {str(table.get("server")) for table in (*rules, *client.get("route", ()))}
    unlisted = {str(stream["server"]) for stream in streams} - needed

    def is_expected(hop: str, detail: str) -> bool:
        if hop == "stream":
            return detail.partition(": ")[0].rpartition(" ")[2] in waiting
        missing = re.search(r"(\S+) is not on this client's roster", detail)
        return bool(missing and missing[1] in unlisted)

    failures = re.findall(r"(?m)^FAILED +(\S+) +(.*)", check.get("stdout", ""))
    return check.get("rc") == 0 or (bool(failures) and all(is_expected(*f) for f in failures))


def misspelt(names: Iterable[str]) -> list[str]:
    """Ansible ignores a variable that nothing reads, and a firewall would silently stay off."""
    unknown = [name for name in names if name.startswith("modware_") and name not in VARIABLES]
    closest = {name: difflib.get_close_matches(name, VARIABLES, 1, 0)[0] for name in unknown}
    return [f"unknown variable {name}; did you mean {meant}?" for name, meant in closest.items()]


def _seen_by_others(own: Table) -> dict[str, object]:
    """What the plays of other hosts read of a host. They see only the inventory."""
    keys = ("name", "address", "mac", "dial_out", *_TIMES)
    names = [f"modware_{role}_{key}" for role in (*_GROUPS, "keyserver") for key in keys]
    server, client = (own.get(f"modware_{role}_settings") or {} for role in _GROUPS)
    return {
        **{name: own.get(name) for name in names},
        "modware_keyserver_listen": own.get("modware_keyserver_listen", f"0.0.0.0:{_PORT}"),
        "modware_server_settings with `listen`": server.get("listen"),
        "modware_client_settings with `accept`": client.get("accept"),
    }


def mistakes(seen: Table, own: Table, role: str) -> list[str]:
    """`seen` has the variables as a task sees them, and `own` as the inventory has them."""
    found, listed = misspelt(seen), _seen_by_others(own)
    found += [
        f"other hosts cannot see {name} in a play; set it in the inventory"
        for name, value in _seen_by_others(seen).items()
        if value != listed[name]
    ]
    if seen["modware_state"] not in ("present", "absent"):
        found.append(f"modware_state is {seen['modware_state']!r}; write present or absent")
    group = _GROUPS.get(role, "modware_keyserver")
    if role and seen["modware_state"] == "present" and group not in own["group_names"]:
        found.append(f"this host has the role {role}; put it in the group {group}")
    return found


def units(directory: str) -> dict[str, str]:
    """The files that come and go with a release, by their paths on a host."""
    files, system = Path(directory), "/etc/systemd/system"
    found = {"/etc/sysusers.d/modware.conf": files / "sysusers.conf"}
    for unit in (*files.glob("modware-*.service"), *files.glob("modware-*.timer")):
        found[f"{system}/{unit.name}"] = unit
        if unit.suffix == ".service":
            found[f"{system}/{unit.name}.d/common.conf"] = files / "modware-common.conf"
    return {path: source.read_text(encoding="utf-8") for path, source in sorted(found.items())}


def tables(settings: Table, **lists: object) -> dict[str, Any]:
    """An empty list is left out, so that a release from before its key can read the file."""
    return {**settings, **{key: value for key, value in lists.items() if value}}


def _defines(elements: Mapping[str, Iterable[object]]) -> str:
    lists = {name: ", ".join(sorted(set(map(str, each)))) for name, each in elements.items()}
    return "".join(f"define {name} = {{ {listed} }}\n" for name, listed in lists.items())


def _listen_url(route: Table) -> SplitResult:
    text = str(route.get("listen", "127.0.0.1")).strip()
    if "://" not in text:
        host, port = _split(text)
        text = f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"
    return urlsplit(text)


def _place(url: SplitResult) -> tuple[str, int]:
    return _split(url.netloc, 802 if url.scheme == "tls" else 502)


def inline(routes: Iterable[Table]) -> str:
    """The definitions for nftables/inline.nft. Empty if no route or stream has a destination."""
    ports: dict[tuple[object, int], int] = {}
    found: dict[str, list[str]] = {"ROUTES_IPV4": [], "ROUTES_IPV6": []}
    places = ((route, _listen_url(route)) for route in routes)
    listening = [(route, *_place(url)) for route, url in places if url.scheme in _OVER_TCP]
    # [::] takes IPv4 too, except on a port where another route listens for IPv4.
    ipv4_ports = {listen_port for _, bound, listen_port in listening if ":" not in bound}
    for route, bound, listen_port in listening:
        if "destination" not in route:
            continue
        host, port = _split(route["destination"])
        ip = ipaddress.ip_address(host)
        takes_both = bound == "::" and listen_port not in ipv4_ports
        if (
            bound in ("localhost", "::1")
            or bound.startswith("127.")
            or ((":" in bound) != (":" in host) and not takes_both)
        ):
            wildcard = "0.0.0.0" if ip.version == 4 else "[::]"
            raise ValueError(
                f"connections to {route['destination']} would not reach its listen; "
                f'give it listen: "{wildcard}:{listen_port}"'
            )
        if ports.setdefault((ip, port), listen_port) != listen_port:
            raise ValueError(
                f"{route['destination']} is the destination of two listen ports; keep one of them"
            )
        found[f"ROUTES_IPV{ip.version}"].append(f"{ip} . {port} : {listen_port}")
    return _defines(found) if any(found.values()) else ""


def _urls(devices: Iterable[Table]) -> list[SplitResult]:
    return [urlsplit(url.strip()) for device in devices for url in _listed(device.get("url", []))]


def firewall(devices: Iterable[Table], own_addresses: Iterable[str], ssh_port: int = 22) -> str:
    """The definitions for nftables/firewall.nft, from a server's devices and streams."""
    own = {ipaddress.ip_address(address) for address in own_addresses}
    found: dict[str, list[object]] = {"DEVICES_IPV4": [], "DEVICES_IPV6": [], "LOCAL_PORTS": []}
    # The url of a converter that dials in is the server's own port, which must stay open.
    for url in _urls(device for device in devices if not device.get("accept")):
        if url.scheme in _SERIAL:
            continue
        host, port = _place(url)
        try:
            ip = ipaddress.ip_address("127.0.0.1" if host == "localhost" else host)
        except ValueError:
            raise ValueError(f"the firewall cannot follow the name {host}; use its IP") from None
        if ip.is_loopback or ip in own:
            if port == ssh_port:
                raise ValueError(
                    f"guarding {url.geturl()} would shut Ansible out of this host; "
                    "remove it, or let SSH listen on a second port for it"
                )
            found["LOCAL_PORTS"].append(port)
        else:
            found[f"DEVICES_IPV{ip.version}"].append(ip)
    return 'define SERVER_USER = "modware-server"\n' + _defines(found)


def serial(tables: list[Table]) -> bool:
    """Whether any of these devices or routes is on a serial port."""
    return any(url.scheme in _SERIAL for url in (*_urls(tables), *map(_listen_url, tables)))


def low_port(devices: Iterable[Table]) -> bool:
    """Whether a converter dials in at a port that needs a privilege."""
    return any(_place(url)[1] < 1024 for url in _urls(d for d in devices if d.get("accept")))


class FilterModule:
    def filters(self) -> dict[str, Callable[..., object]]:
        offered = (
            *(toml, tables, units, mistakes, replicas, keyserver_addresses, with_keyserver),
            *(
                proxies,
                options,
                outdated,
                longest_redial,
                passed,
                inline,
                firewall,
                serial,
                low_port,
            ),
        )
        return {each.__name__: each for each in offered}
