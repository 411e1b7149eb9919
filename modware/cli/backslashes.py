r"""Finds Windows paths whose backslashes TOML has taken for escapes, as in "D:\temp\bin"."""

import re
import tomllib
from typing import Any

from modware.runtime.comments import double_quoted

FIX = "put a Windows path in single quotes, as 'C:\\keys'"
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|x[0-9a-fA-F]{2}|[\s\S])")
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f]")


class _Suspect(str):
    """Text that is wrong if it is a path. Only the settings know that: a password may be so."""


def _swallows_a_separator(written: str) -> bool:
    """Programs write letters as \\u00fc, and such paths are right. People mean a folder."""
    escapes = _ESCAPE.findall(written)
    if written.startswith("/"):
        return False
    # The two backslashes that begin \\host\share are no sign that the writer doubles them.
    separated = "/" in written or "\\" in escapes[written.startswith("\\\\") :]
    from_windows = re.match(r"[A-Za-z]:|\.{1,2}\\|\\\\", written) is not None
    for escape in escapes:
        if len(escape) > 1:
            meant = chr(int(escape[1:], 16))
            if meant.isascii() or (not separated and (from_windows or not meant.isalpha())):
                return True
        elif escape != "\\":
            return True
    return False


def marked(fields: dict[str, Any], text: str) -> dict[str, Any]:
    """`fields` are those of the valid TOML `text`, which alone shows how they were written."""
    suspects = {
        tomllib.loads(f"value = {written}")["value"]
        for written in (double_quoted(text) if "\\" in text else ())
        if "\\" in written and _swallows_a_separator(written.lstrip('"\n'))
    }
    tables: list[Any] = [fields] if suspects else []
    for table in tables:  # it grows, since tables may nest too deeply for recursion
        for key, value in list(table.items() if isinstance(table, dict) else enumerate(table)):
            if isinstance(value, dict | list):
                tables.append(value)
            elif isinstance(value, str) and value in suspects:
                table[key] = _Suspect(value)
    return fields


def require_intact(path: str) -> None:
    """Raises ValueError with the fix."""
    if isinstance(path, _Suspect) or _CONTROL.search(path):
        raise ValueError(
            f"this reads as {path!r}, since backslashes in double quotes are escapes; {FIX}"
        )
