"""`modware import`, judged by what the product's loader makes of the written files."""

import errno
import io
import os
import re
import struct
import sys
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import openpyxl
import pytest
from click.testing import CliRunner

from modware.cli import config, importing
from modware.cli.importing import table, texts, workbook
from modware.cli.main import modware
from modware.client.settings import ClientSettings
from modware.errors import SetupError
from modware.server.settings import ServerSettings

HEADINGS = ["name", "host", "port", "unit"]
ROWS = [
    ["Zähler Halle 1", "192.0.2.11", 502, 1],
    ["Pump", "192.0.2.12", 502, 1],
    ["Oven", "192.0.2.60", 503, 2],
    ["Mixer", "192.0.2.60", 503, 1],
]
REACHED = {  # by the master's unit: the device, its url and its unit
    1: ("Zaehler-Halle-1", "tcp://192.0.2.11:502", 1),
    3: ("Pump", "tcp://192.0.2.12:502", 1),
    2: ("192.0.2.60-503", "tcp://192.0.2.60:503", 2),
    4: ("192.0.2.60-503", "tcp://192.0.2.60:503", 1),
}
SHEET = "xl/worksheets/sheet1.xml"


def csv(rows=(HEADINGS, *ROWS), separator=",", end="\r\n", cell="{}"):
    return "".join(separator.join(map(cell.format, row)) + end for row in rows)


def urls(*rows):
    return csv([("name", "url", "unit"), *rows])


def xlsx(hidden=(), **sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in (sheets or {"Meters": [HEADINGS, *ROWS]}).items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def edited(data, pattern, replacement, part=SHEET, method=zipfile.ZIP_DEFLATED):
    saved = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(saved, "w", method) as new:
        for name in old.namelist():
            text = old.read(name).decode()
            if name == part:
                text, count = re.subn(pattern, replacement, text, count=1)
                assert count
            new.writestr(name, text)
    return saved.getvalue()


class Import:
    def __init__(self, path):
        self.file, self.out = path / "devices", path / "out"

    def run(self, data, *options):
        self.file.write_bytes(data.encode() if isinstance(data, str) else data)
        words = ["import", str(self.file), "--server", "plc1", "--out", str(self.out), *options]
        self.result = CliRunner().invoke(modware, words)
        return self.result

    def load(self, shape, name):
        return config.build(shape, config.read(self.out / name), self.out / name)

    def reached(self, data, *options):
        assert self.run(data, *options).exit_code == 0, (self.result.output, self.result.exception)
        self.devices = self.load(ServerSettings, "server.toml").device
        self.routes = self.load(ClientSettings, "client.toml").route
        url = {device.name: str(device.url) for device in self.devices}
        return {
            unit: (route.device, url[route.device], route.unit_map.get(str(unit), unit))
            for route in self.routes
            for unit in route.units.ids
        }

    def refusal(self, data, *options):
        error = self.run(data, *options).exception
        assert isinstance(error, SetupError), (self.result.output, error)
        assert not self.out.exists()
        return self.result.stderr + str(error)


@pytest.fixture
def imported(tmp_path):
    return Import(tmp_path)


def test_colliding_units_get_free_ids_and_the_map_is_printed(imported):
    assert imported.reached(csv()) == REACHED
    assert len(imported.devices) == 3
    assert {(str(r.listen), r.server) for r in imported.routes} == {("127.0.0.1:5020", "plc1")}
    printed = [re.split(r"  +", line)[:3] for line in imported.result.stdout.splitlines()[1:5]]
    assert printed == [
        ["Zähler Halle 1", "1", "1"], ["Pump", "3", "1"], ["Oven", "2", "2"], ["Mixer", "4", "1"]
    ]  # fmt: skip


def test_the_example_in_the_manual_prints_what_the_manual_shows(imported):
    page = (Path(__file__).parents[2] / "docs" / "import.md").read_text(encoding="utf-8")
    given, shown = re.findall(r"(?s)```(?:csv|text)\n(.*?)```", page)
    assert imported.run(given).stdout.startswith(shown)


def with_ports(form):
    return [HEADINGS, *([n, h, form.format(p), form.format(u)] for n, h, p, u in ROWS)]


WITH_FORMULA = xlsx(Meters=[HEADINGS, *ROWS[:3], ["Mixer", "192.0.2.60", "=C4", 1]])
SAVED = {
    "semicolons": csv(separator=";"),
    "a sep line": "sep=;\r\n" + csv(separator=";"),
    "a sep line with a rare separator": "sep=~\r\n" + csv(separator="~"),
    "Windows-1252": csv(separator=";").encode("cp1252"),
    "a BOM": csv().encode("utf-8-sig"),
    "UTF-16 with tabs": csv(separator="\t").encode("utf-16"),
    "old Mac line ends": csv(end="\r"),
    "decomposed letters": csv().replace("ä", "a\u0308"),
    "a title": "Meters, hall 1, 2, 3;;;\r\n;;;\r\n" + csv(separator=";"),
    "empty rows": csv(end="\r\n\r\n,,,\r\n , \r\n"),
    "trailing separators": csv(end=",,\r\n"),
    "repeated headings": csv([HEADINGS, *ROWS[:2], HEADINGS, *ROWS[2:]]),
    "502.0": csv(with_ports("{}.0")),
    "502,0": csv(with_ports("{},0"), ";"),
    "quotes": csv(with_ports("{},00"), cell='"{}"'),
    "spaces around quotes": csv(separator=";", cell=' "{}" '),
    "stray spaces": csv(cell="\xa0 {}\u200b\xa0 ").replace("Halle 1", "Halle\xa01"),
    "other columns, order and case": csv(
        [["", "UNIT", "Note", "Port", "Host", "Name"]]
        + [["", u, '"a;b,\n""c"""', p, h, n] for n, h, p, u in ROWS]
    ),
    "urls": urls(*((n, f"tcp://{h}:{p}", u) for n, h, p, u in ROWS)),
    "the port in the host": csv(
        [HEADINGS, *([n, h if p == 502 else f"{h}:{p}", "", u] for n, h, p, u in ROWS)]
    ),
    "xlsx": xlsx(),
    "xlsx with a title and gaps": xlsx(Meters=[["Meters"], [], HEADINGS, [], *ROWS]),
    "xlsx with 502.0": edited(xlsx(), "<v>502</v>", "<v>502.0</v>"),
    "xlsx with a formula's result": edited(WITH_FORMULA, "<v ?/>|<v></v>", "<v>503</v>"),
    "xlsx with a formula that gives nothing": edited(
        xlsx(), "</sheetData>", '<row><c t="str"><f>""</f><v></v></c></row></sheetData>'
    ),
    "xlsx with other sheets": xlsx(
        hidden=["Old"], Cover=[["name"]], Old=[HEADINGS, ROWS[1]], New=[HEADINGS, *ROWS], Empty=[]
    ),
    "xlsx that claims a million rows": edited(xlsx(), 'ref="A1:D5"', 'ref="A1:XFD1048576"'),
    "xlsx that claims too few": edited(xlsx(), 'ref="A1:D5"', 'ref="A1:D2"'),
}  # fmt: skip


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_a_spreadsheet_saves_it_gives_the_same_files_as_a_clean_one(imported, form):
    clean = Import(imported.file.parent)
    clean.out = clean.out.with_name("clean")
    assert imported.reached(SAVED[form]) == clean.reached(csv()) == REACHED
    for name in ("server.toml", "client.toml"):
        assert (imported.out / name).read_bytes() == (clean.out / name).read_bytes()
    assert ("Windows-1252" in imported.result.stderr) == (form == "Windows-1252")


def test_forty_meters_take_a_hundred_lines_or_fewer(imported):
    reached = imported.reached(urls(*((f"m{n}", f"tcp://192.0.2.{n}", 1) for n in range(1, 41))))
    assert reached == {n: (f"m{n}", f"tcp://192.0.2.{n}", 1) for n in range(1, 41)}
    assert sum(len(path.read_bytes().splitlines()) for path in imported.out.iterdir()) <= 100


@pytest.mark.parametrize(
    ("one", "other", "name"),
    [
        ("tcp://GW.example", "TCP://gw.example:502/", "GW.example"),
        ("tcp://[2001:db8::1]:503", "tcp://[2001:DB8:0::1]:503", "2001-db8-1-503"),
        ("rtu:///dev/ttyS0?baud=9600", "rtu:///dev/ttyS0?parity=E&baud=9600", "ttyS0"),
        ("rtu://\\\\.\\COM10", "rtu://com10", "COM10"),
    ],
)
def test_rows_that_spell_one_gateway_or_bus_differently_are_one_device(imported, one, other, name):
    reached = imported.reached(urls(("a", one, 1), ("b", other, 2)))
    assert reached == {1: (name, one, 1), 2: (name, one, 2)}
    assert len(imported.devices) == 1


def test_every_device_gets_a_valid_name_of_its_own(imported):
    rows = [
        ("Счётчик 1", "tcp://gw", 1),
        ("gw", "tcp://192.0.2.1", 2),
        ("(Öl) débit / Süß", "tcp://192.0.2.2", 3),
        ("x" * 99, "tcp://192.0.2.3", 4),
        ("Line 1", "tcp://192.0.2.4", 5),
        ("Line 1", "tcp://192.0.2.4", 6),
    ]
    names = [name for name, _, _ in imported.reached(urls(*rows)).values()]
    assert names == ["gw-2", "gw", "Oel-debit-Suess", "x" * 63, "Line-1", "Line-1"]


def test_only_a_serial_master_gets_new_ids_for_0_and_255(imported):
    rows = urls(("a", "tcp://192.0.2.1", 255), ("b", "tcp://192.0.2.2", 0))
    assert list(imported.reached(rows)) == [255, 0]
    imported.out = imported.out.with_name("serial")
    reached = imported.reached(rows, "--listen", "rtu:///dev/ttyS0?baud=9600")
    assert {unit: own for unit, (_, _, own) in reached.items()} == {1: 255, 2: 0}
    assert imported.routes[0].listen.line.baud == 9600


def test_listening_off_loopback_needs_allow_from(imported):
    assert "--allow-from" in imported.run(csv(), "--listen", "0.0.0.0:502").stderr
    assert not imported.out.exists()
    imported.reached(csv(), "--listen", "0.0.0.0:502", "--allow-from", "192.0.2.0/24")
    assert {str(route.allow_from) for route in imported.routes} == {"(192.0.2.0/24,)"}


def test_247_devices_fit_and_248_do_not(imported):
    rows = [(f"m{n}", f"tcp://m{n}", 1) for n in range(248)]
    assert "248 devices, but one `listen` has 247 unit ids" in imported.refusal(urls(*rows))
    assert list(imported.reached(urls(*rows[:247]))) == list(range(1, 248))


BAD_ROWS = [
    (",tcp://a,,,1", "the name is empty"),
    ("b,,,,1", "no url or host"),
    ("c,192.0.2.1,,,1", "not a device URL"),
    ("d,tcp://d,,,", "the unit is empty"),
    ("e,tcp://e,,,256", "from 0 to 255"),
    ("f,tcp://f,,,1.5", "whole number"),
    ("g,,g,5.000,1", "could be 5 or 5000"),
    ("h,,h,502,0,1", "more cells than headings"),
    ("i,,192168100200,,1", "has become a number"),
    ("j,,COM3,,1", "is not a host"),
    ("k,tcp://k,other,,1", "the host other is not that of"),
    ("l,tcp://l,,503,1", "the port 503 is not that of"),
    ("m,,m:502,503,1", "the port 503 is not that of"),
    ("n,tcp://0.0.0.0,,,1", "cannot be dialled"),
    ("o,tls://o,,,1", "needs certificates"),
    ("p,rtu://COM4,,,0", "every unit on a serial bus"),
    ("#REF!,tcp://q,,,1", "correct its formula"),
    ("r" * 256 + ",tcp://r,,,1", "more than 255 characters"),
    ("s,rtu://COM3?baud=9600,,,1", "line 3 already has unit 1"),
    ("t,rtu://COM3?baud=1200,,,2", "line 3 reaches the same port"),
    ("good-one,tcp://u,,,1", "line 3 also gives the name good-one"),
    ("v,rtu:///dev/\x1b[2J,,,1", "control character"),
]


def test_every_bad_row_is_named_by_its_line_and_nothing_is_written(imported):
    start = 'Title\nname,url,host,port,unit\n"good\none",rtu://COM3?baud=9600,,,1\n\n'
    *said, last = imported.refusal(start + "\n".join(row for row, _ in BAD_ROWS)).splitlines()
    for line, (text, (_, why)) in enumerate(zip(said, BAD_ROWS, strict=True), 6):
        assert text.startswith(f"line {line}: ") and why in text
    assert f"{len(BAD_ROWS)} bad rows" in last


def lying_about_its_size():
    """Its header gives the size and checksum of the true part, which 64 MiB of spaces follow."""
    part = "xl/workbook.xml"
    true = zipfile.ZipFile(io.BytesIO(xlsx())).read(part)
    data = bytearray(edited(xlsx(), r"\Z", " " * 2**26, part))
    entry = data.rindex(part.encode()) - 46
    struct.pack_into("<I", data, entry + 16, zlib.crc32(true))
    struct.pack_into("<I", data, entry + 24, len(true))
    return bytes(data)


def test_a_part_that_lies_about_its_size_is_not_unpacked(imported):
    data = lying_about_its_size()
    tracemalloc.start()
    try:
        assert imported.reached(data) == REACHED
        assert tracemalloc.get_traced_memory()[1] < 4 * workbook.MAX_UNPACKED
    finally:
        tracemalloc.stop()


def one_part_as_many_sheets():
    data = edited(xlsx(), "<sheetPr", f"<!--{' ' * 10_000}-->" * 100 + "<sheetPr")
    return edited(data, "<sheet [^>]*>", r"\g<0>" * 60, "xl/workbook.xml")


ENTITY = '<!DOCTYPE worksheet [<!ENTITY a "b">]>'
BAD_FILES = {
    "has no column name, and no column url or host": lambda: "",
    "has no column unit;": lambda: csv(separator=";").replace("unit", "slave"),
    "has two columns unit": lambda: csv().replace("port", "Unit"),
    "no row below its headings": lambda: csv([HEADINGS]),
    "line 3 is not valid CSV": lambda: csv().replace("Pump", '"Pump'),
    "line 2 is not UTF-8": lambda: b"\xef\xbb\xbf" + csv().encode("cp1252"),
    "is an old xls file": lambda: b"\xd0\xcf\x11\xe0" + bytes(99),
    "more than 10,000 rows": lambda: csv([HEADINGS] + ROWS[:1] * (table.MAX_ROWS + 1)),
    "larger than the limit of 8 MiB": lambda: bytes(2**23 + 1),
    "line 5: the port is a formula with no result": lambda: WITH_FORMULA,
    "line 4: the unit is #N/A": lambda: xlsx(M=[HEADINGS, [], [], ["a", "a", 502, "#N/A"]]),
    "is damaged": lambda: xlsx()[:-99],
    "is damaged or": lambda: edited(xlsx(), "</sheetData>", ""),
    "is damaged or is": lambda: edited(xlsx(), "^", "", method=zipfile.ZIP_BZIP2),
    "is damaged or is not": lambda: edited(xlsx(), "(?=<worksheet)", ENTITY),
    "unpacks to more than 8 MiB": lambda: edited(xlsx(), r"\Z", " " * workbook.MAX_UNPACKED),
    "unpacks to more": one_part_as_many_sheets,
    "more than 1,048,576 lines": lambda: edited(xlsx(), '<row r="5"', '<row r="2000000"'),
}  # fmt: skip


@pytest.mark.parametrize("why", BAD_FILES)
def test_a_file_that_cannot_be_used_is_refused_with_the_cause(imported, why):
    assert why in imported.refusal(BAD_FILES[why]())


def test_of_two_sheets_with_devices_one_must_be_chosen(imported):
    data = xlsx(North=[HEADINGS, ROWS[1]], South=[HEADINGS, *ROWS])
    assert "'North', 'South'; choose one with --sheet" in imported.refusal(data)
    assert "no sheet 'East'; give one of 'North'" in imported.refusal(data, "--sheet", "East")
    assert "has no sheets" in imported.refusal(csv(), "--sheet", "South")
    assert imported.reached(data, "--sheet", "south") == REACHED


def test_without_the_extra_an_xlsx_names_it_and_a_csv_works(imported, monkeypatch):
    data = xlsx()
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    monkeypatch.delitem(sys.modules, workbook.__name__)
    monkeypatch.delattr(importing, "workbook")
    assert "the extra [xlsx]" in imported.refusal(data)
    assert imported.reached(csv()) == REACHED


def test_a_cells_text_stays_text_in_the_files_and_on_the_terminal(imported):
    name = '"a"" }\ndry_run = true\x1b]0;x\x07\x9b\u202e\x7f {lines}"'
    url = 'rtu:///dev/x", echo = true, heartbeat = "\\n'
    reached = imported.reached(urls((name, '"' + url.replace('"', '""') + '"', 1)))
    assert reached == {1: ("a-dry_run-true-0-x-lines", url, 1)}
    assert not imported.devices[0].echo
    for text in (imported.result.output, (imported.out / "client.toml").read_text("utf-8")):
        assert r"\x1b]0;x\x07\x9b\u202e" in text
        assert text.replace("\n", "").isprintable()


def test_a_port_under_another_heading_is_not_dropped_in_silence(imported):
    imported.file = imported.file.with_name("a\x07b")
    assert imported.reached("name,host,TCP port,unit\na,a,503,1") == {1: ("a", "tcp://a:502", 1)}
    assert r"a\x07b has no column port" in imported.result.stderr


@pytest.mark.parametrize("name", ["server.toml", "client.toml"])
def test_an_existing_file_is_kept_and_the_other_is_not_written(imported, name):
    imported.out.mkdir()
    (imported.out / name).write_text("mine")
    assert f"{name} exists" in str(imported.run(csv()).exception)
    assert {path.name: path.read_text() for path in imported.out.iterdir()} == {name: "mine"}


def test_a_disk_that_fills_up_leaves_neither_file(imported, monkeypatch):
    def link(source, target, real=os.link):
        if target.name == "client.toml":
            raise OSError(errno.ENOSPC, "")
        real(source, target)

    monkeypatch.setattr(os, "link", link)
    assert "free some disk space" in str(imported.run(csv()).exception)
    assert list(imported.out.iterdir()) == []


@pytest.mark.parametrize("template", ["_SERVER", "_CLIENT"])
def test_files_that_would_not_load_are_not_written(imported, monkeypatch, template):
    monkeypatch.setattr(texts, template, "surprise = 1\n" + getattr(texts, template))
    assert "unknown key 'surprise'" in imported.refusal(csv())
