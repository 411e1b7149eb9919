"""Who can see the console, and what its process can reach."""

import base64
import socket
import ssl

import pytest
import sqlalchemy as sa

from keyserver.console.pages import Pages
from keyserver.console.service import Console
from keyserver.fleet.directory import DataDirectory
from keyserver.storage import schema
from modware.protocol import limits
from modware.transport.address import Address
from tests.console.rig import get, invent_fleet, start_console
from tests.support.certificates import Authority
from tests.support.errors import fails_with
from tests.support.master import Master
from tests.support.postgres import Postgres
from tests.support.tools import HOST, until

PASSWORD = "correct horse battery"
PATHS = (
    "/",
    "/problems",
    "/proxies",
    "/proxies/plc0",
    "/keys",
    "/history",
    "/health",
    "/console.js",
)


def basic(password):
    return {"Authorization": "Basic " + base64.b64encode(f"me:{password}".encode()).decode()}


def test_only_its_own_names_get_a_page_and_nothing_can_be_posted(local):
    invent_fleet(local, 1)
    port = start_console(local, hosts=["Keys.Example"]).address.port
    for host in (f"{HOST}:{port}", "localhost:8080", "keys.example."):
        response = get(port, Host=host)
        assert response.status == 200
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]
    for host in ("evil.example", f"{HOST}.evil.example", "192.0.2.1", "", "localhost@evil"):
        assert {get(port, path, Host=host).status for path in PATHS} == {403}
    assert {get(port, "/", method).status for method in ("POST", "PUT", "DELETE")} == {405}


@pytest.mark.parametrize("given", [{}, {"password": PASSWORD.encode()}, {"tls": object()}])
def test_off_loopback_it_needs_both_tls_and_a_password(given):
    with fails_with("console_exposed"):
        Console(None, Address("0.0.0.0", 5080), **given)


def test_a_short_password_is_refused():
    with fails_with("weak_password"):
        Console(None, Address(HOST, 5080), password=b"admin")


def test_the_command_serves_tls_behind_a_password_without_any_private_key(plant):
    invent_fleet(plant, 1)
    for key in plant.directory.glob("private-*.pem"):
        key.unlink()
    tls, port = Authority(plant.path).issue("console"), plant.ports["console"]
    (plant.path / "password").write_text(PASSWORD + "\r\n")
    words = ("keyserver", "console", "--dir", plant.directory, "--listen", f"{HOST}:{port}")
    words += ("--tls-cert", tls["cert"], "--tls-key", tls["key"])
    console = plant.spawn(
        "console", (*words, "--password-file", plant.path / "password"), None, wait=False
    )
    until(lambda: console.lines("listening"), 60)
    context = ssl.create_default_context(cafile=tls["ca"])
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    for path in PATHS * 2:
        assert get(port, path, context=context).status == 401
        assert get(port, path, context=context, **basic(PASSWORD)).status == 200
    with pytest.raises(ConnectionError):
        get(port)
    with context.wrap_socket(socket.create_connection((HOST, port)), server_hostname=HOST) as raw:
        raw.sendall(f"GET / HTTP/1.1\r\nAuthorization : {PASSWORD}\r\n\r\n".encode())
        assert b" 400 " in raw.recv(100)
    wrong = [basic(PASSWORD[:-1]), basic(""), {"Authorization": "Basic é"}] * 10
    answers = [get(port, context=context, **headers).status for headers in wrong]
    assert set(answers[: limits.CONSOLE_GUESSES[0]]) == {401} and answers[-1] == 429
    assert console.stop() == 0 and PASSWORD[:-1] not in console.log()


def test_idle_connections_are_dropped_and_keep_nobody_out(local, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CONSOLE_CONNECTIONS", 4)
    invent_fleet(local, 1)
    port = start_console(local).address.port
    idle = [local.cleanup.enter_context(Master(port)) for _ in range(4)]
    until(lambda: get(port).status == 200 and idle[0].is_closed())
    monkeypatch.setattr(limits, "CONSOLE_TIMEOUT", 0.1)
    assert local.cleanup.enter_context(Master(port)).is_closed()


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_it_can_write_nothing_and_reads_no_secret(local, kind):
    postgres = kind == "postgres" and local.cleanup.enter_context(Postgres())
    local.init(database=postgres.new_database() if postgres else "")
    local.enroll("plc1", "server", escrow=True)
    store = DataDirectory(local.directory, read_only=True).store
    local.cleanup.callback(store.close)
    pages = Pages(store)
    assert "(escrowed)" in pages.keys({}) and "plc1" in pages.history({"q": "JOIN"})
    [loaded], [stored] = (
        f.live_keys("plc1") for f in (pages.overview().fleet, local.data_dir.fleet())
    )
    assert len(loaded.escrow) == 1 and len(stored.escrow) > 1000
    with fails_with("database_error"), store.write() as db:
        db.execute(schema.proxies.delete())
    with local.data_dir.store.write() as db:
        db.execute(sa.text("UPDATE applied_migration SET version_num = '0002'"))
    with fails_with("older_format"):
        DataDirectory(local.directory, read_only=True)


def test_a_lost_database_is_shown_and_not_hidden_behind_the_last_page(local):
    invent_fleet(local, 1)
    port = start_console(local).address.port
    assert get(port).status == 200
    (local.directory / "keyserver.db").unlink()
    until(lambda: get(port).status == get(port, "/health").status == 503)
    assert "was deleted or replaced" in get(port).text
