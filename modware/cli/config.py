"""Reads a TOML file into settings. Every error names the file, the key and the fix."""

import difflib
import re
import tomllib
import typing
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from modware.cli import backslashes
from modware.cli.common import parse_metrics
from modware.client.masters.units import Units
from modware.daemon.settings import ProxySettings
from modware.endpoints.url import EndpointUrl, ListenUrl
from modware.errors import SetupError
from modware.protocol.codec import NAME_RULE
from modware.runtime import files
from modware.runtime.comments import without_comments
from modware.server.streams.settings import StreamUrl
from modware.transport.address import Address, Network

S = TypeVar("S", bound=msgspec.Struct)

_PARSERS: dict[type, typing.Callable[[str], object]] = {
    Address: Address.parse,
    Network: Network,
    EndpointUrl: EndpointUrl,
    ListenUrl: ListenUrl,
    StreamUrl: StreamUrl,
    Units: Units,
}
_KINDS = {
    "float": "a number, without quotes or a unit",
    "int": "a whole number, without quotes",
    "bool": "true or false, without quotes",
    "str": "text in quotes",
    "object": "a table",
}


def read(path: Path, limit: int = files.MAX_CONFIGURATION) -> dict[str, Any]:
    text = files.read_text(path, limit)
    try:
        return backslashes.marked(tomllib.loads(text), text)
    except (ValueError, RecursionError) as error:  # also for a number of thousands of digits
        line = re.search(r"\(at line (\d+), column \d+\)\Z", str(error))
        lines = without_comments(text).split("\n")
        culprit = lines[int(line[1]) - 1 if line else -1]  # else "at end of document"
        fix = "correct that line, and remember that text needs quotes"
        if "\\" in culprit:
            fix = f"backslashes in double quotes are escapes, so {backslashes.FIX}"
        elif culprit.lstrip().startswith("```"):
            fix = "remove the lines of backticks that were copied with the text"
        elif re.search(r"=\s*(True|False|TRUE|FALSE)\s*$", culprit):
            fix = "write true and false in lower case"
        elif re.search("[\u2018\u2019\u201c\u201d]", culprit):
            fix = 'replace the curly quotes with straight ones (")'
        elif not culprit.isascii():
            fix = "retype that line: it holds a character that only looks like a space or a dash"
        raise SetupError("bad_toml", f"{path} is not valid TOML: {error}; {fix}") from None


def build(shape: type[S], fields: dict[str, Any], source: Path | None) -> S:
    """`source` is the file that the fields came from, or None for the command line."""
    base = source.absolute().parent if source else Path()

    def parse(kind: type, value: object) -> object:
        if isinstance(value, kind):
            return value
        if kind is EndpointUrl and isinstance(value, list):
            return EndpointUrl.any_of([str(parse(kind, each)) for each in value])
        if kind is Units and (type(value) is int or isinstance(value, list)):
            value = ",".join(map(str, value if isinstance(value, list) else [value]))
        if not isinstance(value, str) or not value.strip() or "\0" in value:
            raise ValueError(f"{value!r} is wrong; write it as text in quotes")
        if kind is Path:
            backslashes.require_intact(value)
            return base / Path(value).expanduser()
        if issubclass(kind, EndpointUrl) and source:  # it may name a serial port
            backslashes.require_intact(value.strip())
        return _PARSERS[kind](value)

    fields = _tidied(inspect.type_info(shape), fields, "", source)
    if isinstance(only := fields.get("keyserver"), str):
        fields = {**fields, "keyserver": [only]}
    if type(metrics := fields.get("metrics")) in (int, str):
        try:
            fields = {**fields, "metrics": parse_metrics(str(metrics))}
        except ValueError as error:
            raise SetupError("bad_config", f"{source}: metrics: {error}") from None
    try:
        return msgspec.convert(fields, shape, dec_hook=parse)
    except (msgspec.ValidationError, ValueError, RuntimeError) as error:
        try:
            message = _explain(str(error), shape, fields)
        except (LookupError, ValueError, TypeError, AttributeError, StopIteration):
            message = f"{error}; correct that key"  # its name or value defeats the explanation
        raise SetupError("bad_config", f"{source}: {message}" if source else message) from None


def _tidied(kind: Any, value: Any, key: str, source: Path | None) -> Any:
    """Spells each fixed choice as the settings do, and refuses text with undecoded bytes."""
    if isinstance(value, str) and source and files.UNDECODED.search(value):
        raise SetupError("bad_encoding", f"{source}: {key} is not UTF-8; save the file as UTF-8")
    if isinstance(kind, inspect.UnionType):
        for each in kind.types:
            value = _tidied(each, value, key, source)
    elif isinstance(kind, inspect.StructType) and isinstance(value, dict):
        kinds = {field.encode_name: field.type for field in kind.fields}
        return {name: _tidied(kinds.get(name), item, name, source) for name, item in value.items()}
    elif isinstance(kind, inspect.CollectionType) and isinstance(value, list):
        return [_tidied(kind.item_type, item, key, source) for item in value]
    elif isinstance(kind, inspect.DictType) and isinstance(value, dict):
        return {name: _tidied(kind.value_type, item, key, source) for name, item in value.items()}
    elif isinstance(kind, inspect.LiteralType) and isinstance(value, str):
        choices = {each.lower(): each for each in kind.values if isinstance(each, str)}
        return choices.get(value.strip().lower(), value)
    return value


def _follow(shape: type, fields: Any, steps: list[str]) -> tuple[Any, Any]:
    """The type and the value at the end of a path."""
    kind: Any = inspect.type_info(shape)
    for step in steps:
        fields = fields[int(step) if step.isdigit() else step]
        if step.isdigit():
            kind = kind.item_type
        else:
            kind = next(field.type for field in kind.fields if field.name == step)
        if isinstance(kind, inspect.UnionType):
            kind = kind.types[0]
    return kind, fields


def _explain(error: str, shape: type, fields: dict[str, Any]) -> str:
    """Puts msgspec's "Expected `int` >= 1 - at `$.device[0].x`" into plain words."""
    problem, _, path = error.rpartition(" - at `$") if " - at `$" in error else (error, "", "")
    steps = re.findall(r"\w+", path)
    kind, value = _follow(shape, fields, steps)
    choices = getattr(kind, "value_type", None)
    if isinstance(choices, inspect.LiteralType) and isinstance(value, dict):
        kind, value = choices, next(each for each in value.values() if each not in choices.values)
    where = "".join(f" #{int(s) + 1}" if s.isdigit() else f", {s}" for s in steps).removeprefix(
        ", "
    )
    if match := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        problem = f"unknown key {match[1]!r}; {_suggest(match[1], kind, shape, bool(steps))}"
    elif match := re.fullmatch(r"Object missing required field `(.*)`", problem):
        problem = f"the key {match[1]!r} is missing; add it"
    elif isinstance(kind, inspect.LiteralType):
        problem = f"{value!r} is wrong; use {' or '.join(map(repr, kind.values))}"
    elif "matching regex" in problem:
        problem = f"{value!r} is not a valid name; {NAME_RULE}"
    elif match := re.match(r"Expected `(\w+)[^`]*`(?: ([<>]=?) (\S+))?", problem):
        if match[2]:
            bound = {">=": "at least", ">": "more than", "<=": "at most", "<": "less than"}[
                match[2]
            ]
            wanted = f"{bound} {float(match[3]):g}" + (" (seconds)" if match[1] == "float" else "")
        elif match[1] == "array":
            wanted = (
                f"double brackets, as [[{steps[-1]}]]"
                if isinstance(value, dict)
                else "a list, in [ ]"
            )
        else:
            wanted = _KINDS.get(match[1], match[1])
        shown = "this" if isinstance(value, dict | list) else repr(value)
        problem = f"{shown} is wrong; use {wanted}"
    return f"{where}: {problem}" if where else problem


def _suggest(key: str, kind: Any, shape: type, nested: bool) -> str:
    names = [field.name for field in kind.fields]
    if nested and key in shape.__struct_fields__:  # type: ignore[attr-defined]
        return "move it to the top of the file, above the first table"
    if close := difflib.get_close_matches(key.lower(), names, 1):
        return f"did you mean {close[0]!r}?"
    return f"the keys here are {', '.join(names)}"


def keys_of(path: Path) -> Path:
    """The keys directory of a file, even if the rest of it is wrong."""
    fields = {key: value for key, value in read(path).items() if key == "keys"}
    return build(ProxySettings, fields, path).keys
