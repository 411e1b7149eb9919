"""A console beside a plant, and a headless Chromium to look at it with."""

import contextlib
import http.client
import os
import time
from collections import defaultdict

import msgspec
from selenium import webdriver

from keyserver.console.service import Console
from keyserver.fleet.directory import DataDirectory
from keyserver.storage import schema
from modware.protocol.control import Part, Report
from modware.protocol.crypto import sha256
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
    store, now, reports = site.data_dir.store, time.time(), {}
    for n in range(pairs):
        error = "cannot connect" if n in broken else ""
        reports[f"hmi{n}"] = Report("0.2.0", sessions=(Part(f"plc{n}"),))
        reports[f"plc{n}"] = Report(
            "0.2.0",
            problems=(f"device meter{n}: {error}",) * bool(error),
            sessions=(Part(f"hmi{n}"),),
            devices=(Part(f"meter{n}", "tcp://192.0.2.50:502", error),),
        )
    rows = defaultdict(list)
    for n in range(pairs):
        rows[schema.rules].append((f"hmi{n}", f"plc{n}", "1", '{"access": "read"}'))
        rows[schema.history].append((100 + n, now, "test", "allow", f"hmi{n} -> plc{n}", ""))
    for serial, (name, report) in enumerate(reports.items()):
        role, key = "client" if "hmi" in name else "server", name.encode()
        rows[schema.proxies].append((name, role, "", "", "", False, False))
        rows[schema.keys].append((sha256(key).hex(), serial, name, key, "live", now, None))
        rows[schema.presence].append((name, "", "replica", True, now, "", ""))
        rows[schema.reports].append((name, "", now, msgspec.json.encode(report).decode()))
    rows[schema.replicas].append(("replica", now + 3600))  # or it would soon count as stopped
    with store.write() as db:
        for table, each in rows.items():
            db.execute(table.insert(), [dict(zip(table.c.keys(), r, strict=True)) for r in each])
