"""The manual leads nowhere that does not exist, and its configuration examples load."""

import importlib.util
import re
import runpy
import textwrap
import tomllib
from collections import Counter
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from keyserver.cli.apply import apply
from modware.cli.check import check

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
EXAMPLES = ROOT / "deploy" / "examples"
PAGES = [ROOT / "README.md", ROOT / "keys" / "README.md", *sorted(DOCS.glob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
# A path that begins with one of the tree's folders, unless it is the tail of a longer one.
TREE_PATH = re.compile(r"(?<![\w/.-])(?:modware|keyserver|tests|deploy|docs|\.ci)/[\w./*@-]*")
NOT_PATHS = {"modware/1"}  # the protocol's label
FILTERS = runpy.run_path(str(ROOT / "deploy/ansible/plugins/filter/inventory.py"))


def name_of(path):
    return path.relative_to(ROOT).as_posix()


def text_of(path):
    return path.read_text(encoding="utf-8")


def prose(page):
    return FENCE.sub("", text_of(page))


def links(page):
    """The file and the anchor of each relative link or image."""
    for target in re.findall(r"\]\(([^)\s]+)[^)]*\)", prose(page)):
        if not re.match(r"\w+:", target):
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """As GitHub makes them from the headings: a repeated one gets -1, -2 and so on."""
    titles = re.findall(r"(?m)^#+ (.*)", prose(page))
    slugs = Counter(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)
    return {f"{slug}-{n}" if n else slug for slug, count in slugs.items() for n in range(count)}


def examples(language, *files):
    """Those files, and every block in that language on any page."""
    found = [pytest.param(text_of(file), id=name_of(file)) for file in files]
    for page in PAGES:
        blocks = [body for _, kind, body in FENCE.findall(text_of(page)) if kind == language]
        for number, body in enumerate(blocks, 1):
            found.append(pytest.param(textwrap.dedent(body), id=f"{name_of(page)}-{number}"))
    assert len(found) > len(files), f"no page has a {language} block"
    return found


each_page = pytest.mark.parametrize("page", PAGES, ids=name_of)


@each_page
def test_every_link_leads_to_a_file_and_a_heading(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


@pytest.mark.parametrize("index", [ROOT / "README.md", DOCS / "README.md"], ids=name_of)
def test_every_page_is_in_the_table_of_contents(index):
    rows = "".join(re.findall(r"(?m)^\|.*", prose(index)))
    listed = {index.parent / path for path in re.findall(r"\]\(([^)#]+)\)", rows)}
    assert set(DOCS.glob("*.md")) - listed == {DOCS / "README.md"}


@each_page
def test_every_path_and_test_module_that_a_page_names_exists(page):
    paths = {path.rstrip("./") for path in TREE_PATH.findall(text_of(page))} - NOT_PATHS
    assert [path for path in paths if not any(ROOT.glob(path))] == []
    modules = re.findall(r"python -m (tests[\w.]*\w)", text_of(page))
    assert [module for module in modules if not importlib.util.find_spec(module)] == []


def test_every_page_that_the_source_names_exists():
    patterns = ("modware/**/*.py", "keyserver/**/*.py", "deploy/**/*.yml", "Makefile")
    source = "".join(text_of(path) for pattern in patterns for path in ROOT.glob(pattern))
    named = set(re.findall(r"docs/([\w-]+\.md)", source))
    assert named
    assert [page for page in named if not (DOCS / page).exists()] == []


@pytest.fixture
def load(request, tmp_path):
    """Gives a file to the command that reads its kind, and returns its complaint, or None."""

    def run(text):
        file = tmp_path / "example.toml"
        file.write_text(text, encoding="utf-8")
        if "rule" in tomllib.loads(text):
            local = request.getfixturevalue("local")
            local.enroll_pair(access=None)
            words = [str(file), "--dry-run", "--dir", str(local.directory)]
            result = CliRunner().invoke(apply, words)
        else:
            result = CliRunner().invoke(check, ["--config-only", "--config", str(file)])
        return f"{result.output} {result.exception!r}" if result.exit_code else None

    return run


@pytest.mark.parametrize("text", examples("toml", *sorted(EXAMPLES.glob("*.toml"))))
def test_every_toml_example_loads(load, text):
    assert load(text) is None


@pytest.mark.parametrize("name", ["server.toml", "client.toml"])
def test_an_example_file_loads_with_its_optional_tables_switched_on(load, name):
    text, count = re.subn(r"(?m)^# (\[\[|\w+ = )", r"\1", text_of(EXAMPLES / name))
    assert count
    assert load(text) is None


def variable_sets(node):
    """The mappings of an inventory, or of a fragment, that hold Modware's variables."""
    if any(key.startswith("modware_") and not is_group(value) for key, value in node.items()):
        yield node
    else:
        for child in node.values():
            yield from variable_sets(child) if isinstance(child, dict) else ()


def is_group(value):
    return isinstance(value, dict) and "hosts" in value


def files_of(variables):
    """The settings of each file that the roles write from these variables."""
    if "modware_rules" in variables:
        yield {"rule": variables["modware_rules"]}
    for role, variable, key in (
        ("server", "devices", "device"),
        ("server", "streams", "stream"),
        ("client", "routes", "route"),
        ("client", "streams", "stream"),
        ("client", "mqtt", "mqtt"),
    ):
        if tables := variables.get(f"modware_{role}_{variable}"):
            yield {"keys": "keys", **variables.get(f"modware_{role}_settings", {}), key: tables}


@pytest.mark.parametrize("text", examples("yaml", ROOT / "deploy/ansible/inventory.example.yml"))
def test_every_inventory_example_makes_files_that_load(load, text):
    found = list(variable_sets(yaml.safe_load(text)))
    assert FILTERS["misspelt"](name for variables in found for name in variables) == []
    files = [fields for variables in found for fields in files_of(variables)]
    assert files
    for fields in files:
        assert load(FILTERS["toml"](fields)) is None
        routes = fields.get("route", [])
        assert bool(FILTERS["inline"](routes)) == any("destination" in route for route in routes)
