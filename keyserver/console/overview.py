"""What the console knows at one moment: each proxy, each link, and all that is wrong."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from keyserver.fleet.rows import SELF
from keyserver.fleet.survey import Survey

PROBLEM, WARNING, UNKNOWN, OK = STATES = "problem", "warning", "unknown", "ok"
"""Worst first."""


class Finding(NamedTuple):
    state: str
    name: str
    text: str
    age: int | None = None
    """Of the report that it comes from."""


class Condition(NamedTuple):
    state: str
    words: str

    @property
    def rank(self) -> int:
        return STATES.index(self.state)


class Overview:
    def __init__(self, survey: Survey) -> None:
        self.survey, self.fleet = survey, survey.fleet
        self.proxies = {name: survey.proxy(name) for name in sorted(self.fleet.proxies)}
        self._findings = {name: list(self._of_proxy(p)) for name, p in self.proxies.items()}
        # A server's fault is usually the cause of its clients' faults, so it comes first.
        self.findings = sorted(
            (finding for found in self._findings.values() for finding in found),
            key=lambda f: (STATES.index(f.state), self.proxies[f.name]["role"] != "server"),
        )
        if absence := survey.absence(SELF):
            self.findings.insert(0, Finding(PROBLEM, SELF, absence))
        self._sessions: dict[str, dict[str, str | None]] = {}

    def _of_proxy(self, proxy: dict[str, Any]) -> Iterator[Finding]:
        name, health = proxy["name"], proxy["health"]
        is_needed = self.survey.is_needed(name)
        if proxy["state"] == "not joined" and is_needed:
            yield Finding(WARNING, name, "It has rules, but its box has not joined yet")
        if absence := self.survey.absence(name):
            yield Finding(PROBLEM, name, absence)
        for text in proxy["problems"]:
            if text in self.survey.found[name]:
                yield Finding(PROBLEM, name, text)
            elif proxy["online"] or is_needed:
                yield Finding(PROBLEM, name, text, health["age"])
        for text in health["warnings"] if health and proxy["online"] else ():
            yield Finding(WARNING, name, text, health["age"])

    def findings_of(self, name: str) -> list[Finding]:
        return self._findings[name]

    def condition(self, name: str) -> Condition:
        proxy, states = self.proxies[name], [finding.state for finding in self._findings[name]]
        if not proxy["key"]:
            return Condition(UNKNOWN, proxy["state"])
        if not proxy["online"]:
            return Condition(PROBLEM if PROBLEM in states else UNKNOWN, "offline")
        for state in (PROBLEM, WARNING):
            if count := states.count(state):
                return Condition(state, f"{count} {state}{'s' * (count > 1)}")
        return Condition(OK, "working") if proxy["health"] else Condition(UNKNOWN, "no report")

    def _sessions_of(self, name: str) -> dict[str, str | None]:
        """Each peer with its error, if the proxy's word is current."""
        if name not in self._sessions:
            proxy = self.proxies[name]
            listed = proxy["health"]["sessions"] if proxy["health"] and proxy["online"] else ()
            errors_last = sorted(listed, key=lambda part: bool(part["error"]))
            self._sessions[name] = {part["name"]: part["error"] for part in errors_last}
        return self._sessions[name]

    def link(self, client: str, server: str) -> Condition:
        at_client = self._sessions_of(client)
        if at_client.get(server):
            return Condition(PROBLEM, "down")
        if server in at_client or client in self._sessions_of(server):
            return Condition(OK, "up")
        return Condition(UNKNOWN, "no session reported")

    def part(self, name: str, kind: str, part: dict[str, Any]) -> Condition:
        """Of one of that proxy's sessions, devices or streams, which is the `kind`."""
        if not self.proxies[name]["online"]:
            return Condition(UNKNOWN, "not known")
        if part["error"]:
            return Condition(PROBLEM, "failing")
        # A stream may never have been tried.
        return Condition(OK, "no fault" if kind == "streams" else "working")

    def equipment(self, server: str) -> list[tuple[str, dict[str, Any]]]:
        """Its devices and streams, each with its kind. Those that fail come first."""
        health = self.proxies[server]["health"] or {}
        parts = [(kind, part) for kind in ("devices", "streams") for part in health.get(kind, ())]
        return sorted(parts, key=lambda each: not each[1]["error"])

    def search(self, words: str) -> list[str]:
        """The names that hold each word, in any of what is shown of them. The worst come first."""
        wanted = words.casefold().split()
        names = (n for n in self.proxies if not wanted or all(map(self._text(n).count, wanted)))
        return sorted(names, key=lambda name: self.condition(name).rank)

    def _text(self, name: str) -> str:
        proxy = self.proxies[name]
        texts = [proxy[key] for key in ("name", "role", "address", "state", "version")]
        texts += [self.condition(name).words, *(f.text for f in self._findings[name])]
        texts += [part[key] for _, part in self.equipment(name) for key in ("name", "target")]
        return "\n".join(filter(None, texts)).casefold()
