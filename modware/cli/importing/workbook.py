"""Reads the sheets of an xlsx file, within bounds. It needs the extra `xlsx`."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from modware.cli.importing.cells import MAX_COLUMNS, UNCALCULATED, Lines
from modware.errors import SetupError

try:
    import defusedxml  # noqa: F401 (with it, openpyxl refuses XML entities, which can multiply)
    import openpyxl
except ImportError:
    raise SetupError(
        "missing_extra",
        "xlsx support is not installed; install Modware with the extra [xlsx], or save as CSV",
    ) from None

MAX_UNPACKED = 8 * 2**20  # of XML; a sheet of 247 devices has about 60 KiB
_MAX_READ = 6 * MAX_UNPACKED  # openpyxl reads a sheet up to twice, and we open the file twice


def _too_large(path: Path) -> SetupError:
    return SetupError(
        "file_too_large",
        f"{path} unpacks to more than {MAX_UNPACKED // 2**20} MiB; "
        "copy the devices to a new workbook, or save their sheet as CSV",
    )


class _Unpacked(io.BytesIO):
    """A copy of a workbook's XML without compression, whose sizes can therefore be trusted.

    Reads are counted, since a workbook can list one large part as any number of sheets.
    """

    def __init__(self, data: bytes, path: Path) -> None:
        super().__init__()
        self._path, self._readable = path, _MAX_READ
        room = MAX_UNPACKED
        with zipfile.ZipFile(io.BytesIO(data)) as packed, zipfile.ZipFile(self, "w") as copy:
            for part in packed.infolist():
                if not part.filename.endswith((".xml", ".rels")):
                    continue
                # zipfile unpacks the other methods with no limit, and Excel never uses them.
                if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise zipfile.BadZipFile
                with packed.open(part) as source:
                    content = source.read(room + 1)
                if (room := room - len(content)) < 0:
                    raise _too_large(path)
                copy.writestr(part.filename, content)

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        self._readable -= len(data)
        if self._readable < 0:
            raise _too_large(self._path)
        return data


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except SetupError:
        raise
    except Exception:  # openpyxl lets through whatever a damaged file makes its parsers raise
        raise SetupError(
            "bad_table", f"{path} is damaged or is not an xlsx workbook; save it as xlsx or CSV"
        ) from None


def sheets(data: bytes, path: Path) -> Iterator[tuple[str, bool, Lines]]:
    """Each sheet's name, whether it is visible, and its lines."""
    warnings.filterwarnings("ignore", module="openpyxl")  # of what it would lose in saving
    with _explained(path):
        unpacked = _Unpacked(data, path)
        values, formulas = (
            openpyxl.load_workbook(unpacked, read_only=True, data_only=saved, keep_links=False)
            for saved in (True, False)
        )
    for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
        yield sheet.title, sheet.sheet_state == "visible", _lines(sheet, twin, path)


def _lines(values: Any, formulas: Any, path: Path) -> Lines:
    with _explained(path):
        for sheet in (values, formulas):
            sheet.reset_dimensions()  # the size that a sheet claims may be too large or too small
        rows = (sheet.iter_rows(max_col=MAX_COLUMNS) for sheet in (values, formulas))
        previous = None
        for line, (row, twin) in enumerate(zip(*rows, strict=True), 1):
            # One tuple stands for all the rows that the file leaves out, which may be a million.
            yield line, [] if row is previous else list(map(_text, row, twin))
            previous = row


def _text(value: Any, formula: Any) -> str:
    if value.value is not None:
        return str(value.value)
    # A formula whose result is empty text has the type "str".
    return UNCALCULATED if formula.data_type == "f" and value.data_type != "str" else ""
