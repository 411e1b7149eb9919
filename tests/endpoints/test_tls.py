"""Modbus/TCP Security, towards masters and towards devices."""

import contextlib
import signal
import socket
import ssl
import subprocess

import pytest
from cryptography.hazmat.primitives import serialization

from modware.endpoints.certificates import Credentials, TlsSettings
from modware.errors import SetupError
from tests.support.certificates import Authority, context
from tests.support.master import Master, adu, failure, read, registers, write
from tests.support.plant import run
from tests.support.relays import TlsRelay
from tests.support.tools import HOST, need, until

ROLES = {"Operator": "write", "Viewer": "read"}
VERSIONS = [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3]


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


def listen(site, table, **route):
    return {"listen": f"tls://{HOST}:{site.ports['tls']}", "tls": table, **route}


def connect(site, table, version=None):
    master = site.master("tls")
    master.socket = context(table, version=version).wrap_socket(master.socket)
    return master


def check(site, name):
    return run("modware", "check", "--config", site.path / f"{name}.toml", check=False).stdout


def test_a_role_narrows_what_a_master_may_do(local, device, authority):
    local.start_all(device.url, [{}, listen(local, authority.issue("client"), roles=ROLES)])
    printable = b"\x13\x08Operator"  # a PrintableString, where the standard has a UTF8String
    for value, (role, may_read, may_write) in enumerate(
        [("Operator", 1, 1), ("Viewer", 1, 0), ("operator", 0, 0), (None, 0, 0), (printable, 0, 0)]
    ):
        master = connect(local, authority.issue("scada", role))
        assert master.ask(read(9)) == (registers(0) if may_read else failure(read(), 1))
        assert master.ask(write(0, value)) == (
            write(0, 0) if may_write else failure(write(0, 0), 1)
        )
    assert device.writes == [write(0, 0)]
    said = str(local.status(local.client)["warnings"])
    for words in ("the certificate of CN=scada has no role", "has the role 'operator'"):
        assert local.lines(words) and words in said


def test_check_names_the_masters_that_the_running_client_has_refused(plant, device, authority):
    plant.start_all(device.url, [{}, listen(plant, authority.issue("client"), roles=ROLES)])
    stranger = Authority(plant.path, "other").issue("stranger", trusting=authority)
    for table in (authority.issue("old", days=-1), stranger, authority.issue("scada")):
        with contextlib.suppress(OSError):
            connect(plant, table).ask(read())
    said = check(plant, "hmi")
    assert all(words in said for words in ("has expired", "add its CA to", "CN=scada has no role"))


def test_a_role_never_widens_the_rules(local, device, authority):
    route = listen(local, authority.issue("client"), roles={"Engineer": "all"})
    local.start_all(device.url, [{}, route], access="read")
    master = connect(local, authority.issue("scada", "Engineer"))
    assert master.ask(write(0, 1)) == failure(write(0, 1), 1) and not device.heard


@pytest.mark.parametrize("version", VERSIONS)
def test_a_bad_certificate_gets_a_fatal_alert_and_is_named(local, device, authority, version):
    local.start_all(device.url, [{}, listen(local, authority.issue("client"))])
    stranger = Authority(local.path, "other").issue("stranger", trusting=authority)
    for table, alert, code in (
        ({"ca": authority.path}, "HANDSHAKE_FAILURE|CERTIFICATE_REQUIRED", "certificate_missing"),
        (authority.issue("old", days=-1), "CERTIFICATE_EXPIRED", "certificate_expired"),
        (stranger, "UNKNOWN_CA", "certificate_untrusted"),
    ):
        with pytest.raises(ssl.SSLError, match=f"ALERT_({alert})"):
            connect(local, table, version).receive()
        local.logged(code)
    assert connect(local, authority.issue("scada"), version).ask(read()) == registers(0)
    said = str(local.status(local.client)["warnings"])
    assert all(words in said for words in ("has expired", "add its CA to", "no certificate"))


def test_tls_1_1_is_refused(local, authority):
    local.enroll_pair()
    local.start_client(listen(local, authority.issue("client")))
    table = authority.issue("scada")
    words = f"s_client -connect {HOST}:{local.ports['tls']} -tls1_1 -cipher ALL@SECLEVEL=0"
    command = [need("openssl"), *words.split(), "-cert", table["cert"], "-key", table["key"]]
    said = subprocess.run(command, input="", capture_output=True, text=True)
    assert "alert protocol version" in said.stderr
    assert "TLS 1.2 or later" in local.logged("tls_failed")["event"]


def test_an_address_that_is_not_allowed_gets_no_handshake(local, authority):
    local.enroll_pair()
    local.start_client(listen(local, authority.issue("client"), allow_from=["192.0.2.1"]))
    with pytest.raises((ConnectionError, ssl.SSLEOFError)):
        connect(local, authority.issue("scada"))


def test_plain_modbus_and_tls_each_get_the_right_url_named(local, device, authority):
    local.start_all(device.url, [{}, listen(local, authority.issue("client"))])
    with socket.create_connection((HOST, local.ports["tls"])) as plain:
        plain.sendall(adu(1, 1, write(0, 1)))
        local.logged(f"use tcp://{HOST}:{local.ports['tls']}")
    with Master(local.ports["hmi"], timeout=1) as master, pytest.raises(OSError):
        context(authority.issue("scada")).wrap_socket(master.socket)
    local.logged(f"listen = tls://{HOST}:{local.ports['hmi']}")
    assert not device.heard


def test_sighup_loads_new_certificates_and_drops_only_whom_it_distrusts(plant, device, authority):
    newer = Authority(plant.path, "newer")
    table = authority.issue("client", days=-1)
    trusted = table["ca"] = plant.path / "trusted.pem"
    trusted.write_bytes(authority.path.read_bytes())
    plant.start_all(device.url, [{}, listen(plant, table)])

    def reload(outcome="reloaded"):
        times = len(plant.client.lines(outcome))
        plant.client.signal(signal.SIGHUP)
        plant.client.logged(outcome, times + 1)

    assert "client.pem expired on" in plant.client.status()["problems"][0]
    assert "FAILED  certificate" in check(plant, "hmi")
    authority.issue("client")
    reload()
    old = connect(plant, authority.issue("scada"))
    trusted.write_bytes(authority.path.read_bytes() + newer.path.read_bytes())
    reload()
    assert old.ask(read()) == registers(0)
    trusted.write_bytes(b"damaged")
    reload("holds no certificate")
    assert old.ask(read()) == registers(0)
    trusted.write_bytes(newer.path.read_bytes())
    reload()
    assert old.is_closed()
    assert connect(plant, newer.issue("new", trusting=authority)).ask(read()) == registers(0)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_device_with_a_bad_certificate_gets_nothing_and_is_named(
    local, device, authority, version
):
    other, ours = Authority(local.path, "other"), authority.issue("server")
    cases = {
        "certificate has expired": (authority.issue("old", days=-1), ours),
        "add its CA to": (other.issue("stranger", trusting=authority), ours),
        "correct name in tls": (authority.issue("plc"), ours | {"name": "plc.example"}),
        "refuses our certificate": (authority.issue("choosy", trusting=other), ours),
        "": (
            own := other.issue("self", trusting=authority),
            ours | {"ca": own["cert"], "name": HOST},
        ),
    }
    devices = []
    for number, (theirs, table) in enumerate(cases.values()):
        relay = TlsRelay(device.port, context(theirs, accepting=True, version=version))
        local.cleanup.enter_context(relay)
        devices.append({"name": f"d{number}", "url": f"tls://{HOST}:{relay.port}", "tls": table})
    master = local.start_all(devices, [{"device": f"d{n}", "units": n + 1} for n in range(5)])
    assert master.wait_until_served(unit=5)
    for unit, words in enumerate(filter(None, cases), 1):
        assert master.ask(write(0, 1), unit)[0] == 0x86
        local.logged(words)
    assert not device.writes
    said = check(local, "hmi")
    assert all(words in said for words in list(cases)[:3])


def test_a_reload_that_distrusts_a_device_ends_its_connection(plant, device, authority):
    table = authority.issue("server")
    with TlsRelay(device.port, context(authority.issue("plc"), accepting=True)) as relay:
        master = plant.start_all({"url": f"tls://{HOST}:{relay.port}", "tls": table})
        master.wait_until_served()
        authority.path.write_bytes(Authority(plant.path, "other").path.read_bytes())
        plant.server.signal(signal.SIGHUP)
        until(lambda: master.ask(read()) == failure(read(), 0x0A))


def test_files_that_cannot_work_are_explained(tmp_path, authority):
    good, other = authority.issue("client", days=20), authority.issue("other")
    key = serialization.load_pem_private_key(good["key"].read_bytes(), None)
    formats = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8)
    locked = tmp_path / "locked.key"
    locked.write_bytes(key.private_bytes(*formats, serialization.BestAvailableEncryption(b"x")))
    for change, words in (
        ({"key": other["key"]}, "is not the key of"),
        ({"key": locked}, "has a passphrase"),
        ({"key": good["cert"]}, "cannot be used"),
        ({"key": tmp_path / "absent"}, "absent"),
        ({"ca": good["key"]}, "holds no certificate"),
    ):
        with pytest.raises(SetupError, match=words):
            Credentials(TlsSettings(**good | change), True)
    assert "client.pem expires on" in Credentials(TlsSettings(**good), True).warnings()[0]
