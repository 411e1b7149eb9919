"""`python -m tests.console.screenshots DIR`: each page, of a small plant with two faults."""

import sys
import tempfile
import time
from pathlib import Path

from keyserver.fleet import enrollment
from tests.console.rig import browser, start_console, text_of
from tests.support.device import ScriptedDevice
from tests.support.local import LocalPlant
from tests.support.master import read, write
from tests.support.streams import RawDevice
from tests.support.tools import HOST, until

SERVERS = {"boiler": ["burner", "feedwater"], "pumps": ["pump1", "pump2"], "tankfarm": ["levels"]}
CLIENTS = {"hmi": ["boiler", "pumps"], "historian": list(SERVERS)}


def start_plant(plant):
    devices = {
        d: plant.cleanup.enter_context(ScriptedDevice()) for n in SERVERS.values() for d in n
    }
    for name in SERVERS:
        plant.enroll(name, "server")
    for name, servers in CLIENTS.items():
        plant.enroll(name, "client")
        for server in servers:
            plant.allow(name, server, "read")
    plant.allow(
        "hmi", "boiler", None, devices=["burner"], functions=["6,16"], addresses=["100-109"]
    )
    plant.enroll("vendor", "client")
    plant.allow("vendor", "boiler", None, streams=["programming"], seconds=7200)
    plant.start_keyserver()
    stream = {"name": "programming", "url": plant.cleanup.enter_context(RawDevice()).url}
    running = {
        name: plant.start_server(
            [{"name": each, "url": devices[each].url} for each in names],
            name,
            stream=[stream] * (name == "boiler"),
        )
        for name, names in SERVERS.items()
    }
    for name, servers in CLIENTS.items():
        routes = [
            {"server": s, "device": SERVERS[s][0], "units": n} for n, s in enumerate(servers, 1)
        ]
        plant.wait_for_session(plant.start_client(routes, name))
    at_vendor = {"listen": f"{HOST}:{plant.ports['vendor']}", "server": "boiler"}
    plant.start_client([], "vendor", stream=[at_vendor | {"name": "programming"}])
    for request in (read(), write(500, 1)):
        plant.master().ask(request)
    time.sleep(3)
    devices["pump2"].stop()
    plant.stop(running["tankfarm"])
    with plant.change() as change:
        enrollment.ask_to_rotate(change, "historian")


def main(directory):
    directory.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as path, LocalPlant(Path(path)) as plant, browser() as page:
        start_plant(plant)
        url = start_console(plant).url
        page.get(url)
        until(lambda: "3 problems" in text_of(page, "h1")[0], 60)
        for each in ("", "proxies", "proxies/boiler", "proxies/historian", "keys", "history"):
            page.get(f"{url}/{each}")
            height = page.execute_script("return document.body.offsetHeight")
            size = {"width": 1140, "height": height, "deviceScaleFactor": 1, "mobile": False}
            page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
            page.save_screenshot(str(directory / f"{each.replace('/', '-') or 'console'}.png"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
