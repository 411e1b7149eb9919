"""How long the console takes over a page, with every proxy online and reporting."""

import time

from tests.console.rig import get, invent_fleet, start_console
from tests.support.local import LocalPlant

_PAGES = ("/", "/proxies", "/proxies/plc1", "/keys", "/history", "/?q=meter2")
_STALE = 1.1  # by then the console reads the database again


def _milliseconds(port, path):
    began = time.monotonic()
    assert get(port, path).status == 200
    return 1000 * (time.monotonic() - began)


def measure(rig, quick):
    (path := rig.path / "console").mkdir()
    plant, pairs = rig.cleanup.enter_context(LocalPlant(path)), 3 if quick else 1000
    invent_fleet(plant, pairs, broken={1})
    port = start_console(plant).address.port
    found = {"proxies": 2 * pairs, "first_page_ms": _milliseconds(port, "/")}
    for page in _PAGES[: 1 if quick else None]:
        time.sleep(_STALE)
        found[f"{page} ms"] = _milliseconds(port, page)
    return found
