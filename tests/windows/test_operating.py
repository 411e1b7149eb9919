"""The commands of a running plant, on Windows."""

import csv
import tomllib
import urllib.request

import openpyxl

from tests.support.master import write
from tests.support.tools import HOST, until
from tests.windows.plant import run


def test_audit_show_and_learn_tell_what_a_running_server_has_seen(plant, device):
    plant.on_windows = {"plc1"}
    patient = {"timeout": 30}
    master = plant.start_all({"url": device.url, **patient}, patient, server={"learn": True})
    assert master.ask(write(102, 7)) == write(102, 7)
    until(lambda: plant.audit(event="write"))
    show = ("modware", "audit", "show", plant.server.keys, "--address", "102")
    assert "hmi" in run(*show, "--since", "2000-01-01").stdout
    (row,) = csv.DictReader(run(*show, "--csv").stdout.splitlines())
    assert (row["client"], row["values"]) == ("hmi", "102=7")
    assert plant.server.stop() == 0
    (rule,) = tomllib.loads(run("modware", "learn", "--keys", plant.server.keys).stdout)["rule"]
    assert (rule["client"], rule["function"], rule["range"]) == ("hmi", 6, 102)


def test_import_makes_files_that_load_from_what_excel_saves(plant):
    rows = [("Name", "URL", "Unit"), ("Zähler 泵", "rtu://COM3?baud=9600", 1)]
    text = "".join(";".join(map(str, row)) + "\r\n" for row in rows)
    (plant.path / "meters.csv").write_bytes(text.encode("utf-8-sig"))
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    workbook.save(plant.path / "meters.xlsx")
    for kind in ("csv", "xlsx"):
        out = plant.path / kind
        run("modware", "import", plant.path / f"meters.{kind}", "--server", "plc1", "--out", out)
        (device,) = tomllib.loads((out / "server.toml").read_text())["device"]
        assert device["url"] == "rtu://COM3?baud=9600"
    run("modware", "check", "--config-only", "--config", out / "client.toml")


def test_the_console_shows_the_fleet_and_stops_on_ctrl_c(plant):
    plant.on_windows = {"console"}
    plant.enroll_pair()
    plant.data_dir.store.close()
    address = f"{HOST}:{plant.ports['console']}"
    words = ("keyserver", "console", "--dir", plant.directory, "--listen", address)
    console = plant.spawn("console", words, plant.directory, wait=False)
    until(lambda: console.lines("console listening") or console.popen.poll() is not None, 120)
    browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with browser.open(f"http://{address}/", timeout=60) as page:
        assert "plc1" in page.read().decode()
    assert console.stop() == 0
