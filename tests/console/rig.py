"""A console beside a plant, and a headless Chromium to look at it with."""

import contextlib
import http.client
import os
import time

from selenium import webdriver

from keyserver.console.service import Console
from keyserver.fleet import enrollment, health, policy, presence
from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.presence import PresenceRecord
from keyserver.storage import schema
from modware.protocol.control import Part, Report
from modware.protocol.crypto import sha256
from modware.protocol.rules import Rule
from modware.transport.address import Address
from tests.support.tools import HOST, need

_QUIET = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--hide-scrollbars"),
    f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}",
)


@contextlib.contextmanager
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = need("chromium")
    for argument in (*_QUIET, *["--no-sandbox"] * (os.geteuid() == 0), "--window-size=1180,900"):
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(need("chromedriver"))) as driver:
        yield driver


def text_of(driver, selector):
    """In one step, since the page replaces its own content."""
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
    return [" ".join(text.split()) for text in driver.execute_script(script, selector)]


def start_console(local, **options):
    """Returns it, with its `url`."""
    store = DataDirectory(local.directory, read_only=True).store
    local.cleanup.callback(store.close)
    console = local.start(lambda: Console(store, Address(HOST, 0), **options))
    console.url = f"http://{console.address}"
    return console


def get(port, path="/", method="GET", context=None, **headers):
    """The response, with its body as `text`."""
    if context:
        connection = http.client.HTTPSConnection(HOST, port, timeout=60, context=context)
    else:
        connection = http.client.HTTPConnection(HOST, port, timeout=60)
    with contextlib.closing(connection):
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        response.text = response.read().decode()
        return response


def invent_fleet(site, pairs, broken=()):
    """Rows as a KeyServer with this many clients and servers online would have left them."""
    site.init()
    store, reports = site.data_dir.store, {}
    with site.change() as change:
        for n in range(pairs):
            client, server = f"hmi{n}", f"plc{n}"
            error = "cannot connect" if n in broken else ""
            reports[client] = Report("0.2.0", sessions=(Part(server),))
            reports[server] = Report(
                "0.2.0",
                problems=(f"device meter{n}: {error}",) * bool(error),
                sessions=(Part(client),),
                devices=(Part(f"meter{n}", "tcp://192.0.2.50:502", error),),
            )
            for name, role in ((client, "client"), (server, "server")):
                enrollment.register(change, name, role, enrollment.Description(), False)
            policy.allow(change, client, server, Rule("read"))
        keys = [
            {"fingerprint": sha256(name.encode()).hex(), "serial": serial, "name": name}
            | {"public_key": name.encode(), "state": "live", "created": change.now}
            for serial, name in enumerate(reports)
        ]
        change.db.execute(schema.keys.insert(), keys)
    presence.report(store, "replica", [PresenceRecord(n, "", True, time.time()) for n in reports])
    health.record(store, {(n, ""): health.Received(time.time(), r) for n, r in reports.items()})
    with store.write() as db:  # or it would count as stopped in a few seconds
        db.execute(schema.replicas.update().values(heartbeat=time.time() + 3600))
