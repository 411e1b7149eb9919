"""Reads the database, and fills in the templates. Every method blocks."""

import math
import re
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import urlencode

import jinja2
import sqlalchemy as sa

from keyserver.console import picture
from keyserver.console.overview import PROBLEM, Overview
from keyserver.fleet.rows import SELF, moment
from keyserver.fleet.snapshot import Fleet
from keyserver.fleet.survey import Survey
from keyserver.storage import schema
from keyserver.storage.store import Store
from modware import __version__
from modware.cli import output
from modware.errors import ModwareError, printable

_FRESH = 1.0  # however many people watch, the database is read once in this time
_ROWS, _SERVERS_DRAWN, _FINDINGS_FIRST = 100, 12, 8
_LONGEST_SEARCH = 100
_FINGERPRINT = re.compile(r"\b([0-9a-f]{16})[0-9a-f]{48}\b")

Query = Mapping[str, str]


class Paging(NamedTuple):
    query: Query
    total: int
    size: int

    @property
    def pages(self) -> int:
        return max(1, math.ceil(self.total / self.size))

    @property
    def page(self) -> int:
        asked = self.query.get("page", "")
        return min(max(1, int(asked[:9])), self.pages) if asked.isascii() and asked.isdigit() else 1

    @property
    def skip(self) -> int:
        return (self.page - 1) * self.size

    def link(self, page: int) -> str:
        return "?" + urlencode({"q": _search(self.query), "page": page})


def _search(query: Query) -> str:
    return printable(query.get("q", "").strip())[:_LONGEST_SEARCH]


def _paged(query: Query, items: Sequence[Any], size: int = _ROWS) -> dict[str, Any]:
    paging = Paging(query, len(items), size)
    return {"paging": paging, "items": items[paging.skip : paging.skip + size]}


def _utc(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"


def _as_text(value: object) -> object:
    """Beyond HTML's escapes, a proxy's text must not hide or reorder what stands beside it."""
    return printable(value) if type(value) is str else "" if value is None else value


class Pages:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            finalize=_as_text,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.filters |= {"duration": output.duration, "ago": output.ago, "utc": _utc}
        self._templates.filters["short_keys"] = partial(_FINGERPRINT.sub, r"\1")
        self._templates.globals |= {"layout": picture, "version": __version__}
        self._latest: Overview | None = None
        self._read_at = -math.inf

    def overview(self) -> Overview:
        if self._latest is None or time.monotonic() - self._read_at > _FRESH:
            fleet, self._latest = self._latest.fleet if self._latest else None, None
            with self._store.read() as db:
                if fleet is None or fleet.moment != moment(db):
                    fleet = Fleet(db, with_secrets=False)
                self._latest = Overview(Survey(db, fleet))
            self._read_at = time.monotonic()
        return self._latest

    def _render(self, page: str, query: Query, **values: Any) -> str:
        template = self._templates.get_template(f"{page}.html")
        overview = self._latest
        problems = sum(f.state == PROBLEM for f in overview.findings) if overview else None
        return template.render(
            page=page, q=_search(query), overview=overview, problems=problems,
            now=time.time(), **values,
        )  # fmt: skip

    def failure(self, error: ModwareError) -> str:
        return self._render("failure", {}, message=str(error))

    def _findings(self, query: Query) -> list[Any]:
        names = {SELF, *self.overview().search(_search(query))}
        return [finding for finding in self.overview().findings if finding.name in names]

    def home(self, query: Query) -> str:
        overview = self.overview()
        found = dict.fromkeys(overview.search(_search(query)))
        servers = [name for name in found if overview.proxies[name]["role"] == "server"]
        if _search(query):  # a client that is found brings its servers
            clients = (name for name in found if overview.proxies[name]["role"] == "client")
            servers += [server for client in clients for server in overview.fleet.rules(client)]
        paged, findings = (
            _paged(query, list(dict.fromkeys(servers)), _SERVERS_DRAWN),
            self._findings(query),
        )
        return self._render(
            "home", query, paging=paged["paging"], findings=findings[:_FINDINGS_FIRST],
            more=len(findings) - _FINDINGS_FIRST,
            picture=picture.Picture(overview, paged["items"], found),
        )  # fmt: skip

    def problems(self, query: Query) -> str:
        return self._render("problems", query, **_paged(query, self._findings(query)))

    def proxies(self, query: Query) -> str:
        return self._render(
            "proxies", query, **_paged(query, self.overview().search(_search(query)))
        )

    def proxy(self, query: Query, name: str) -> str:
        overview = self.overview()
        overview.fleet.proxy(name)  # raises if there is none
        rules = _paged(query, overview.survey.rules(name))
        return self._render("proxy", query, proxy=overview.proxies[name], **rules)

    def keys(self, query: Query) -> str:
        overview = self.overview()
        found = (overview.proxies[name] for name in overview.search(_search(query)))
        oldest_first = sorted(
            (proxy for proxy in found if proxy["key"]),
            key=lambda p: (
                p["name"] not in overview.survey.stuck,
                p["state"] == "active",
                -p["key_age"],
            ),
        )
        return self._render("keys", query, **_paged(query, oldest_first))

    def history(self, query: Query) -> str:
        self.overview()
        table = schema.history
        text = table.c.actor + " " + table.c.action + " " + table.c.subject + " " + table.c.detail
        chosen = [text.icontains(word, autoescape=True) for word in _search(query).split()]
        with self._store.read() as db:
            total = db.scalar(sa.select(sa.func.count()).select_from(table).where(*chosen))
            paging = Paging(query, total or 0, _ROWS)
            newest_first = table.select().where(*chosen).order_by(table.c.id.desc())
            rows = db.execute(newest_first.offset(paging.skip).limit(_ROWS)).all()
        return self._render("history", query, paging=paging, items=rows)
