"""Tells comments from quoted text, in TOML and in Open Modbus Gateway's UCI files."""

import re
from collections.abc import Iterator

# A quote that is never closed runs to its line's end, or its file's: in doubt, text is a value.
_PIECE = re.compile(
    r'''"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'''
    r"""|'''(?:[^']|'(?!''))*+'{0,5}"""
    r"""|"(?:[^"\\\n]|\\.)*+"?"""
    r"""|'[^'\n]*+'?"""
    r"""|#.*"""
)


def without_comments(text: str) -> str:
    """Every line keeps its number."""
    return _PIECE.sub(lambda piece: "" if piece[0].startswith("#") else piece[0], text)


def double_quoted(text: str) -> Iterator[str]:
    """As written, with the quotes."""
    return (piece[0] for piece in _PIECE.finditer(text) if piece[0].startswith('"'))
