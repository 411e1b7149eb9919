"""Lays out some servers, with their clients on the left and their devices on the right."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from keyserver.console.overview import STATES, UNKNOWN, Condition, Overview

BOX_WIDTH, BOX_HEIGHT, ROW = 230, 42, 52
COLUMNS = CLIENTS, SERVERS, DEVICES = 2, 390, 728
WIDTH = DEVICES + BOX_WIDTH + 2
_TOP = 28
_MOST_DEVICES, _MOST_CLIENTS = 4, 16


class Box(NamedTuple):
    x: float
    y: float
    label: str
    condition: Condition
    proxy: str = ""
    """Whose page it leads to."""
    detail: str = ""


class Line(NamedTuple):
    start: Box
    end: Box
    condition: Condition

    @property
    def ends(self) -> tuple[float, float, float, float]:
        middle = BOX_HEIGHT / 2
        return self.start.x + BOX_WIDTH, self.start.y + middle, self.end.x, self.end.y + middle


class Picture:
    def __init__(self, overview: Overview, servers: Sequence[str], found: Collection[str]) -> None:
        """Clients in `found` are drawn before others."""
        self._overview = overview
        self.boxes: list[Box] = []
        self.lines: list[Line] = []
        self.height = float(_TOP)
        self._add_clients({server: self._add_server(server) for server in servers}, found)
        self.lines.sort(key=lambda line: -line.condition.rank)  # the worst is drawn on top

    def _add_server(self, name: str) -> Box:
        overview = self._overview
        shown = [
            (part["name"], overview.part(name, part), part["target"] or "")
            for part in overview.equipment(name)
        ]
        if len(shown) > _MOST_DEVICES:
            shown, rest = shown[: _MOST_DEVICES - 1], shown[_MOST_DEVICES - 1 :]
            worst = rest[0][1]
            alike = sum(condition == worst for _, condition, _ in rest)
            shown.append((f"{len(rest)} more", worst._replace(words=f"{alike} {worst.words}"), ""))
        top, rows = self.height, max(len(shown), 1)
        address = overview.proxies[name]["address"] or ""
        server = Box(
            SERVERS, top + (rows - 1) * ROW / 2, name, overview.condition(name), name, address
        )
        self.boxes.append(server)
        for row, (label, condition, detail) in enumerate(shown):
            self.boxes.append(Box(DEVICES, top + row * ROW, label, condition, name, detail))
            self.lines.append(Line(server, self.boxes[-1], condition))
        self.height += rows * ROW
        return server

    def _add_clients(self, servers: dict[str, Box], found: Collection[str]) -> None:
        overview = self._overview
        links: dict[str, list[tuple[Box, Condition]]] = {}
        for server, box in servers.items():
            for client in overview.fleet.rules(server):
                links.setdefault(client, []).append((box, overview.link(client, server)))

        def urgency(client: str) -> tuple[bool, int]:
            conditions = [overview.condition(client), *(link for _, link in links[client])]
            return client not in found, min(condition.rank for condition in conditions)

        def beside_its_servers(client: str) -> float:
            return sum(box.y for box, _ in links[client]) / len(links[client])

        chosen = sorted(links, key=urgency)
        shown, rest = sorted(chosen[:_MOST_CLIENTS], key=beside_its_servers), chosen[_MOST_CLIENTS:]
        self.height = max(self.height, _TOP + (len(shown) + bool(rest)) * ROW)
        free = float(_TOP)
        for number, client in enumerate(shown):
            lowest = self.height - (len(shown) + bool(rest) - number) * ROW
            y = min(max(free, beside_its_servers(client)), lowest)
            self.boxes.append(Box(CLIENTS, y, client, overview.condition(client), client))
            self.lines += [Line(self.boxes[-1], box, link) for box, link in links[client]]
            free = y + ROW
        if rest:
            worst = STATES[min(urgency(client)[1] for client in rest)]
            condition = Condition(worst if worst == STATES[0] else UNKNOWN, "not drawn")
            self.boxes.append(Box(CLIENTS, free, f"{len(rest)} more", condition))
