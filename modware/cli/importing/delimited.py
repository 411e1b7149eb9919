"""Reads CSV, in the encodings and with the separators that spreadsheets use."""

import codecs
import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

from modware.cli.importing.cells import MAX_COLUMNS, Lines
from modware.errors import SetupError
from modware.runtime import files

_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def decode(data: bytes, path: Path, tell: Callable[[str], None]) -> str:
    try:
        return files.decode_text(data, str(path))
    except SetupError:
        if data.startswith(_MARKS) or b"\0" in data:
            raise
    # Nothing says which code page it is. A wrong guess garbles only letters outside ASCII.
    tell(f"note: {path} was read as Windows-1252; if names look wrong, save it as CSV UTF-8")
    return data.decode("cp1252", "replace")


def separators(text: str) -> str:
    """Those worth trying. Excel lets the first line declare one."""
    declared = re.match(r'"?sep=([^\w"\r\n])', text, re.IGNORECASE)
    return declared[1] if declared else ",;\t|"


def lines(text: str, separator: str, path: Path) -> Lines:
    # Strict, since an unclosed quote would swallow the rows after it. Stray spaces may stay.
    text = re.sub(rf'"[ \xa0]++(?={re.escape(separator)}|[\r\n]|\Z)', '"', text)
    source = io.StringIO(text.replace("\xa0", " "), newline=None)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells[:MAX_COLUMNS]
            line = reader.line_num + 1
    except csv.Error as error:
        raise SetupError(
            "bad_table", f"{path}: line {line} is not valid CSV ({error}); check its quotes"
        ) from None
