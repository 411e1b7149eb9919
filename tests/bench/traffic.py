"""IP bytes for a poll and for an idle month, of all contenders at once on one emulated link."""

import contextlib
import io
import os
import subprocess
import time
from typing import NamedTuple

from modware.protocol import limits
from tests.bench import tunnels
from tests.remote_sites import idle_cost
from tests.remote_sites.plant import RemotePlant
from tests.support.device import ScriptedDevice
from tests.support.emulator import CELLULAR
from tests.support.master import Master, read, registers
from tests.support.tools import HOST, need, reserve_port, until
from tests.support.wan import CENTRE, SITE, Wan

REGISTERS = 10
_KEEPALIVE = 25
_IDLE = 250  # two whole cycles of WireGuard, whose fifth keepalive brings a new handshake
_TUNNEL_CENTRE, _TUNNEL_SITE = "198.51.100.129", "198.51.100.130"
_DEFAULT, _METERED = "Modware", "Modware, `--heartbeat 10m`"


class Path(NamedTuple):
    master: Master
    ports: list
    """By which its packets are known on the link. The first carries the polls."""


def _device(rig, wan, host=HOST):
    with wan.site.inside():
        return rig.cleanup.enter_context(ScriptedDevice(host=host))


def _plain(rig, wan):
    port = _device(rig, wan, SITE).port
    return Path(rig.cleanup.enter_context(Master(port, SITE)), [port])


def _stunnel(rig, wan):
    command, near, far = tunnels.stunnel_command(rig), reserve_port(), reserve_port()
    with wan.site.inside():
        rig.start(command(False, f"0.0.0.0:{far}", f"{HOST}:{_device(rig, wan).port}"), far)
    rig.start(command(True, f"{HOST}:{near}", f"{SITE}:{far}"), near)
    return Path(rig.cleanup.enter_context(Master(near)), [far])


def _wireguard_device(rig, namespace, name):
    """The kernel's, or else the one in user space, which sends the same packets."""
    with namespace.inside():
        words = (need("ip"), "link", "add", name, "type", "wireguard")
        if subprocess.run(words, capture_output=True).returncode:
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = subprocess.Popen((need("wireguard-go"), "--foreground", name), **quiet)
            rig.cleanup.callback(process.wait)
            rig.cleanup.callback(process.terminate)  # so that it removes its control socket
            show = (need("wg"), "show", name)
            until(lambda: not subprocess.run(show, **quiet).returncode, what="wireguard-go")


def _wireguard(rig, wan):
    wg, port = need("wg"), reserve_port()
    secrets = [wan.centre.run(wg, "genkey") for _ in range(2)]
    public = [wan.centre.run(wg, "pubkey", input=secret).strip() for secret in secrets]
    dials = ("endpoint", f"{CENTRE}:{port}", "persistent-keepalive", str(_KEEPALIVE))
    ends = (
        (wan.centre, _TUNNEL_CENTRE, _TUNNEL_SITE, ()),
        (wan.site, _TUNNEL_SITE, _TUNNEL_CENTRE, dials),
    )
    for index, (namespace, own, other, options) in enumerate(ends):
        name = f"wg{index}-{os.getpid()}"  # wireguard-go's control sockets share one directory
        _wireguard_device(rig, namespace, name)
        peer = ("peer", public[1 - index], "allowed-ips", other, *options)
        settings = ("listen-port", str(port), "private-key", "/dev/stdin", *peer)
        namespace.run(wg, "set", name, *settings, input=secrets[index])
        namespace.ip(f"address add {own} peer {other} dev {name}", f"link set {name} up")
    device = _device(rig, wan, _TUNNEL_SITE)
    return Path(rig.cleanup.enter_context(Master(device.port, _TUNNEL_SITE, 60)), [port])


def _modware(rig, wan, name, *flags):
    (path := rig.path / name).mkdir()
    plant = rig.cleanup.enter_context(RemotePlant(path, wan))
    plant.key_age = idle_cost.KEY_AGE
    plant.enroll_site(*plant.address(), *flags)
    plant.start()
    return plant, Path(plant.served(), [plant.ports["plc1"], plant.ports["keyserver"]])


def _poll(paths, count):
    """Once a second: the pace decides whether TCP's acknowledgements travel alone."""
    for _ in range(count):
        due = time.monotonic() + 1
        for path in paths.values():
            assert path.master.ask(read(0, REGISTERS)) == registers(*[0] * REGISTERS)
        time.sleep(max(0.2, due - time.monotonic()))


def measure(rig, quick):
    polls, idle, exchanges = (3, _KEEPALIVE + 1, 1) if quick else (60, _IDLE, 5)
    rig.cleanup.enter_context(contextlib.redirect_stdout(io.StringIO()))  # `keyserver` prints
    wan = rig.cleanup.enter_context(Wan(CELLULAR))
    rig.cleanup.enter_context(wan.centre.inside())
    packets = wan.link.packets
    paths = {
        "plain Modbus": _plain(rig, wan),
        "stunnel": _stunnel(rig, wan),
        "WireGuard": _wireguard(rig, wan),
    }
    _, paths[_DEFAULT] = _modware(rig, wan, "default")
    metered, paths[_METERED] = _modware(rig, wan, "metered", "--heartbeat", "10m")

    _poll(paths, 2 if quick else 20)  # TCP acknowledges more eagerly on a new connection
    since = time.monotonic()
    _poll(paths, polls)
    per_poll = {n: packets.ip_bytes(p.ports[0], since=since) / polls for n, p in paths.items()}

    time.sleep(min(idle, 15))  # WireGuard answers the last poll with a keepalive, after 10 s
    since = time.monotonic()
    time.sleep(idle)
    idling = {
        name: sum(packets.ip_bytes(port, since=since, before=since + idle) for port in path.ports)
        for name, path in paths.items()
    }
    month = {name: used * idle_cost.MONTH / idle for name, used in idling.items()}

    # Rekeys, and heartbeats ten minutes apart, are too rare for that stretch to hold any.
    costs = idle_cost.measure(metered, exchanges)
    rekeys = idle_cost.MONTH / limits.SESSION_AGE
    month[_DEFAULT] += rekeys * sum(cost.rekey for cost in costs.values())
    month[_METERED] += sum(cost.month(heartbeat=600) for cost in costs.values())
    return {
        "paths": {
            name: {"poll": per_poll[name], "idle": idling[name], "month": month[name]}
            for name in paths
        },
        "idle_seconds": idle,
        "links": {name: cost._asdict() for name, cost in costs.items()},
    }
