"""The contenders: each is a pair of proxies in front of the rig's device."""

import datetime
import os

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from tests.bench.rig import Contender
from tests.support.plant import Plant
from tests.support.tools import HOST, key, need, reserve_port


def certificates(rig):
    """Self-signed RSA-3072, as Modware's keys are. Each end trusts only the other's."""
    now = datetime.datetime.now(datetime.UTC)
    for end in ("near", "far"):
        name, private = x509.Name.from_rfc4514_string(f"CN={end}"), key(end)._key
        builder = x509.CertificateBuilder(
            name,
            name,
            private.public_key(),
            1,
            now - datetime.timedelta(1),
            now + datetime.timedelta(1),
        )
        pem = builder.sign(private, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
        (rig.path / f"{end}.crt").write_bytes(pem)
        (rig.path / f"{end}.pem").write_bytes(pem + key(end).pem())
    return rig.path / "near", rig.path / "far"


def _pair(rig, command, target=None):
    """`command` takes whether it is the near end, and where to listen and to connect.
    The far end connects to the port `target`, or else to the device."""
    near, far = reserve_port(), reserve_port()
    pids = (
        rig.start(command(False, far, target or rig.device_port), far),
        rig.start(command(True, near, far), near),
    )
    return Contender([near], pids)


def spiped(rig):
    (secret := rig.path / "spiped.key").write_bytes(os.urandom(32))

    def command(near, listen, connect):
        places = ("-s", f"[{HOST}]:{listen}", "-t", f"[{HOST}]:{connect}")
        return [need("spiped"), "-F", "-e" if near else "-d", *places, "-k", secret]

    return _pair(rig, command)


def stunnel_command(rig):
    """It takes whether it is the near end, and the HOST:PORT to listen on and to connect to."""
    ends = certificates(rig)

    def command(near, listen, connect):
        own, other = ends if near else reversed(ends)
        (path := rig.path / f"stunnel-{own.name}.conf").write_text(
            "foreground = quiet\nsyslog = no\nsocket = l:TCP_NODELAY=1\nsocket = r:TCP_NODELAY=1\n"
            f"[modbus]\nclient = {'yes' if near else 'no'}\n"
            f"accept = {listen}\nconnect = {connect}\n"
            f"cert = {own}.pem\nCAfile = {other}.crt\nverifyPeer = yes\n"
        )
        return [need("stunnel"), path]

    return command


def stunnel(rig, target=None):
    command = stunnel_command(rig)
    return _pair(rig, lambda near, *ports: command(near, *(f"{HOST}:{p}" for p in ports)), target)


def haproxy(rig):
    ends = certificates(rig)

    def command(near, listen, connect):
        own, other = ends if near else reversed(ends)
        tls = f"ssl crt {own}.pem ca-file {other}.crt verify required"
        (path := rig.path / f"{listen}.conf").write_text(
            "global\n maxconn 2000\n"
            "listen modbus\n mode tcp\n"
            " timeout connect 5s\n timeout client 1m\n timeout server 1m\n"
            f" bind {HOST}:{listen} {'' if near else tls}\n"
            f" server next {HOST}:{connect} {tls if near else ''}\n"
        )
        return [need("haproxy"), "-db", "-f", path]

    return _pair(rig, command)


def modware_plant(rig, devices=1, max_in_flight=32, prefix=(), timeout=None, **client):
    """Three real processes, with a rule of every kind of limit, deadlines and the audit log."""
    (path := rig.path / f"plant-{reserve_port()}").mkdir()
    plant = rig.cleanup.enter_context(Plant(path))
    plant.proxy_options["prefix"] = prefix
    patience = {"timeout": timeout} if timeout else {}
    names = [f"d{number}" for number in range(devices)]
    plant.enroll_pair(access=None)
    plant.allow(access=None, devices=names, units=["1-5"], functions=["3,6"], addresses=["0-99"])
    device = {"url": f"tcp://{HOST}:{rig.device_port}", "max_in_flight": max_in_flight}
    ports = [plant.ports["hmi"], *(reserve_port() for _ in names[1:])]
    routes = [{"device": n, "listen": f"{HOST}:{p}"} for n, p in zip(names, ports, strict=True)]
    tables = [{"name": n, **device, **patience} for n in names]
    plant.start_all(tables, [r | patience for r in routes], client=client).wait_until_served()
    return plant, Contender(ports, (plant.server.pid, plant.client.pid))


def modware(rig, **options):
    return modware_plant(rig, **options)[1]
