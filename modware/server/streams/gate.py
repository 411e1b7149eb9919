"""The streams of one session: which may open, which must end, and what the audit log gets."""

import logging
from time import monotonic
from typing import Any

from modware.audit.writer import AuditLog
from modware.errors import LinkError, ModwareError, Refused
from modware.learning.learner import Learner
from modware.learning.stored import Use
from modware.protocol import limits
from modware.protocol.control import Control, StreamOpen, StreamReset, StreamState, WatchStream
from modware.protocol.rules import Rule
from modware.runtime.events import Events
from modware.server.streams.connection import DeviceStream
from modware.server.streams.table import StreamTable
from modware.transport.streams import SessionStreams

_CLIENTS_REASONS = ("master_reset", "stream_late", "stream_removed")


class StreamGate:
    def __init__(
        self,
        server: str,
        client: str,
        rules: tuple[Rule, ...],
        table: StreamTable,
        audit: AuditLog,
        learner: Learner,
        events: Events,
        streams: SessionStreams,
    ) -> None:
        self._server, self._client, self._rules, self._table = server, client, rules, table
        self._audit, self._learner, self._events, self._streams = audit, learner, events, streams
        self._connections: set[DeviceStream] = set()
        self._watched: dict[str, str | None] = {}  # each with the error that the client last got

    def _obstacle(self, name: str) -> LinkError | None:
        """The rules come first, so that a client learns nothing of streams that are not its own."""
        if not any(rule.grants_stream(name) for rule in self._rules):
            fix = f"keyserver allow {self._client} {self._server} --stream {name}"
            return LinkError("no_rule", f"no rule allows the stream {name}; run: {fix}")
        if name not in self._table:
            fix = "add a [[stream]] to its server.toml"
            return LinkError("unknown_stream", f"{self._server} has no stream {name}; {fix}")
        return None

    def _refusal(self, asked: StreamOpen) -> LinkError | None:
        if obstacle := self._obstacle(asked.name):
            return obstacle
        target, most = self._table[asked.name], limits.MAX_STREAM_CONNECTIONS
        if self._audit.blocks_writes:
            message = "the audit log cannot be written, and audit.required is set"
            return LinkError("audit_failing", message)
        if target.clients[self._client] >= most:
            message = f"{self._client} has {most} connections to {asked.name}; close some"
            return LinkError("too_many_streams", message)
        return None

    def on_control(self, message: Control) -> None:
        if isinstance(message, StreamOpen):
            self._open(message)
        elif isinstance(message, WatchStream):
            if len(self._watched) < limits.MAX_WATCHED:
                self._watched[message.name] = None
                self._tell_state(message.name)
        else:
            self._streams.on_control(message, monotonic())

    def _open(self, asked: StreamOpen) -> None:
        if refusal := self._refusal(asked):
            self._streams.tell(StreamReset(asked.id, refusal.code, str(refusal)))
            return self._not_opened(asked, "refused", refusal)
        target = self._table[asked.name]
        if asked.probe and target.stats.sockets:  # many devices drop a connection for a new one
            return self._streams.tell(StreamReset(asked.id, "in_use", "it is in use"))
        lasting = (rule for rule in self._rules if not (rule.expiry or asked.probe))
        if self._learner.is_on and any(rule.grants_stream(asked.name) for rule in lasting):
            self._learner.count(Use(self._client, asked.name))
        self._connections.add(
            DeviceStream(self._client, asked, target, self._streams, self._opened, self._closed)
        )

    def review(self, rules: tuple[Rule, ...]) -> None:
        """After a change of the rules or of the configuration."""
        self._rules = rules
        for each in list(self._connections):
            if obstacle := self._obstacle(each.asked.name):
                each.socket.reset(obstacle)
            elif each.target is not self._table[each.asked.name]:
                each.socket.reset(LinkError("stream_removed", "its url has changed"))
        for name in self._watched:
            self._tell_state(name)

    def _tell_state(self, name: str) -> None:
        error = str(self._obstacle(name) or "")
        if error != self._watched[name]:
            self._watched[name] = error
            self._streams.tell(StreamState(name, error))

    def _opened(self, stream: DeviceStream) -> None:
        self._record(stream.asked, "opened", to=str(stream.target.settings.url))
        self._note("stream_opened", stream.asked, "stream opened", logging.INFO)

    def _closed(self, stream: DeviceStream, error: ModwareError | None) -> None:
        self._connections.discard(stream)
        if isinstance(error, Refused):  # the client must not choose the codes that we count
            code = error.code if error.code in _CLIENTS_REASONS else "stream_reset"
            error = LinkError(code, f"the client says: {error}")
        if error is None:
            self._record(stream.asked, "closed", **stream.totals())
        elif stream.socket.opened_at is None:
            self._not_opened(stream.asked, "not opened", error)
        else:
            self._record(stream.asked, "reset", reason=error.code, **stream.totals())
            level = logging.INFO if error.code in ("probed", "master_reset") else logging.WARNING
            self._note(error.code, stream.asked, f"stream reset: {error}", level)

    def _not_opened(self, asked: StreamOpen, outcome: str, error: ModwareError) -> None:
        self._note(error.code, asked, f"stream {outcome}: {error}", logging.WARNING)
        if self._audit.takes_unsent(self._client):
            self._record(asked, outcome, reason=error.code)

    def _note(self, code: str, asked: StreamOpen, message: str, level: int) -> None:
        self._events.note(
            code, self._client, message, level=level, detail=asked.name,
            client=self._client, stream=asked.name,
        )  # fmt: skip

    def _record(self, asked: StreamOpen, outcome: str, **fields: Any) -> None:
        entry = {"event": "stream", "client": self._client, "stream": asked.name}
        entry |= {
            "outcome": outcome,
            "master": asked.origin,
            "session": self._streams.session.id.hex(),
        }
        self._audit.append({**entry, "id": asked.id, **fields})
