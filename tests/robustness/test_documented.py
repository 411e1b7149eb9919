"""docs/limits.md and docs/bounds.md say what the code does.

A row is "| what <!-- CONSTANT --> | value | effect | counters |", and may end after its value.
A constant without dots is in modware/protocol/limits.py.
"""

import importlib
import re
from pathlib import Path

import pytest

from modware.protocol import limits

ROOT = Path(__file__).parents[2]
NAMES = sorted(filter(str.isupper, vars(limits)))
UNITS = {"": 1, " s": 1, " KiB": 2**10, " MiB": 2**20, "%": 0.01}
PAGES = [(ROOT / "docs" / name).read_text() for name in ("limits.md", "bounds.md")]
ROWS = [
    [cell.strip() for cell in line.split("|")[1:-1]]
    for page in PAGES
    for body in re.findall(r"(?m)^\|---.*\n((?:\|.*\n)+)", page)
    for line in body.splitlines()
]


def text_of(*patterns):
    return "".join(path.read_text() for pattern in patterns for path in ROOT.glob(pattern))


def constant_of(row):
    named = re.search(r"<!-- ([\w.]+) -->", row[0])
    assert named, f"this row names no constant: {row[0]}"
    return named[1]


def value_of(text):
    if rate := re.fullmatch(r"([\d,]+), then ([\d.]+)/s", text):
        return int(rate[1].replace(",", "")), float(rate[2])
    number, unit = re.fullmatch(r"([\d,.]+)(.*)", text).groups()
    return float(number.replace(",", "")) * UNITS[unit]


def test_every_limit_has_one_row():
    assert sorted(name for name in map(constant_of, ROWS) if "." not in name) == NAMES


def test_every_documented_value_is_the_real_one():
    for row in ROWS:
        module, _, constant = constant_of(row).rpartition(".")
        real = getattr(importlib.import_module(module or limits.__name__), constant)
        assert value_of(row[1]) == pytest.approx(real), row[0]


def test_every_documented_counter_is_in_the_source():
    source = text_of("modware/**/*.py", "keyserver/**/*.py")
    counters = {name for row in ROWS for cell in row[3:] for name in re.findall(r"\w+", cell)}
    assert len(counters) > 30
    assert not {name for name in counters if f'"{name}"' not in source}


@pytest.mark.parametrize("where", [("modware/**/*.py", "keyserver/**/*.py"), ("tests/**/*.py",)])
def test_every_limit_is_used_and_tested(where):
    words = re.findall(r"\b[A-Z][A-Z_]+\b(?! = )", text_of(*where))
    assert not set(NAMES) - set(words)
