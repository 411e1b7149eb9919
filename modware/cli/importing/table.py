"""Finds the table of devices in a file: its sheet or separator, its headings and its rows."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from modware.cli.importing import delimited
from modware.cli.importing.cells import MAX_LINES, Lines, tidy
from modware.daemon.settings import repeated
from modware.endpoints.url import PLAIN_PORT
from modware.errors import SetupError
from modware.runtime import files

COLUMNS = ("name", "url", "host", "port", "unit")
MAX_TITLE = 100  # the headings are among this many rows
MAX_ROWS = 10_000  # far more than there are unit ids, so that the error can give their number
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Record(NamedTuple):
    line: int
    cells: dict[str, str]
    """For each of COLUMNS. One that the table lacks is empty."""
    overflows: bool
    """It has cells beyond the headings, so a separator may have split one."""


class _Table(NamedTuple):
    headings: list[str]
    rest: Lines


def read(path: Path, sheet: str | None, tell: Callable[[str], None]) -> list[Record]:
    """The content says what kind of file it is, whatever its name."""
    data = files.read_bytes(path)
    if data.startswith(_OLD_EXCEL):
        raise _bad(path, "is an old xls file, or has a password; save it as xlsx or CSV")
    if data.startswith(_ZIP):
        table = _in_workbook(data, path, sheet)
    elif sheet is not None:
        raise _bad(path, "is not a workbook, so it has no sheets; remove --sheet")
    else:
        table = _in_text(delimited.decode(data, path, tell), path)
    if "host" in table.headings and "port" not in table.headings:  # perhaps it is "TCP port"
        tell(f"note: {path} has no column port, so a host without a port gets {PLAIN_PORT}")
    return _records(table, path)


def _bad(path: Path, what: str) -> SetupError:
    return SetupError("bad_table", f"{path} {what}")


class _Search:
    """Looks for the headings, and remembers the row that came closest."""

    def __init__(self) -> None:
        self._missing = self._lacks([])

    @staticmethod
    def _lacks(headings: list[str]) -> list[str]:
        needed = (("name",), ("url", "host"), ("unit",))
        return [" or ".join(names) for names in needed if not set(names) & set(headings)]

    def find(self, lines: Lines) -> _Table | None:
        for _, cells in itertools.islice(lines, MAX_TITLE):
            headings = [tidy(cell).lower() for cell in cells]
            if not (missing := self._lacks(headings)):
                return _Table(headings, lines)
            self._missing = min(self._missing, missing, key=len)
        return None

    def failure(self, path: Path) -> SetupError:
        return _bad(
            path,
            f"has no column {', and no column '.join(self._missing)}; "
            "head the columns name, url (or host and port) and unit",
        )


def _in_text(text: str, path: Path) -> _Table:
    search, unreadable = _Search(), []
    separators = delimited.separators(text)
    for separator in separators:
        try:
            if table := search.find(delimited.lines(text, separator, path)):
                return table
        except SetupError as error:  # quotes make sense only with the right separator
            unreadable.append(error)
    raise unreadable[0] if len(unreadable) == len(separators) else search.failure(path)


def _in_workbook(data: bytes, path: Path, wanted: str | None) -> _Table:
    from modware.cli.importing import workbook

    search, titles, tables = _Search(), [], {}
    for title, visible, lines in workbook.sheets(data, path):
        titles.append(title)
        chosen = visible if wanted is None else _same(title, wanted)
        if chosen and (table := search.find(lines)):
            tables[title] = table
    if wanted is not None and not any(_same(title, wanted) for title in titles):
        raise _bad(path, f"has no sheet {wanted!r}; give one of {str(titles)[1:-1]:.300}")
    if len(tables) > 1:
        listed = str(list(tables))[1:-1]
        raise _bad(path, f"lists devices on the sheets {listed:.300}; choose one with --sheet")
    if not tables:
        raise search.failure(path)
    return tables.popitem()[1]


def _same(title: str, wanted: str) -> bool:
    return tidy(title).lower() == tidy(wanted).lower()


def _records(table: _Table, path: Path) -> list[Record]:
    headings = table.headings
    if twice := repeated(heading for heading in headings if heading in COLUMNS):
        raise _bad(path, f"has two columns {twice}; rename one")
    places = {heading: at for at, heading in enumerate(headings) if heading in COLUMNS}
    records: list[Record] = []
    for line, row in table.rest:
        if line > MAX_LINES:
            raise _bad(path, f"has more than {MAX_LINES:,} lines; check that it is the right file")
        if not any(row):
            continue
        cells = {column: tidy(row[at]) for column, at in places.items() if at < len(row)}
        # Lists that were pasted together repeat their headings.
        if all(text.lower() in ("", column) for column, text in cells.items()):
            continue
        if len(records) == MAX_ROWS:
            raise _bad(path, f"has more than {MAX_ROWS:,} rows; check that it is the right file")
        overflows = any(map(tidy, row[len(headings) :]))
        records.append(Record(line, dict.fromkeys(COLUMNS, "") | cells, overflows))
    if not records:
        raise _bad(path, "has no row below its headings; add one for each device")
    return records
