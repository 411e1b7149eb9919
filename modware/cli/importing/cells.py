"""What the readers of CSV and xlsx files deliver: lines of cells, as text."""

import re
import unicodedata
from collections.abc import Iterator

Lines = Iterator[tuple[int, list[str]]]
"""Each row's line number, as an editor or Excel shows it, and its cells."""

MAX_LINES = 2**20  # Excel's own limit
MAX_COLUMNS = 256  # those further right are ignored
UNCALCULATED = "#UNCALCULATED!"
"""Stands for a formula that was saved without its result."""

_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")  # they come with pasted text


def tidy(cell: str) -> str:
    """Any run of spaces, non-breaking spaces and line breaks becomes one space."""
    return unicodedata.normalize("NFC", " ".join(_INVISIBLE.sub("", cell).split()))
