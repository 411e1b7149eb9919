"""The client's streams to one server: those that wait for a session, and those on it."""

from collections.abc import Callable
from time import monotonic

from modware.errors import LinkError, ModwareError
from modware.protocol.control import (
    Control,
    Inspect,
    Inspection,
    StreamOpen,
    StreamState,
    WatchStream,
)
from modware.protocol.times import describe_older
from modware.transport.connection import Connection
from modware.transport.streams import SessionStreams, StreamSocket


def too_old(server: str) -> LinkError:
    return LinkError("server_too_old", describe_older(server, "streams"))


class StreamOpener:
    def __init__(self, server: str, request_session: Callable[[], None]) -> None:
        self._server, self._request_session = server, request_session
        self.waiting: dict[StreamSocket, str] = {}
        """Each with its stream's name."""
        self.errors: dict[str, str | None] = {}
        """What the server says of each stream that we listen for. None until it has said."""
        self.streams: SessionStreams | None = None
        self._last_id = 0
        self._is_older = False

    def watch(self, name: str) -> None:
        if name not in self.errors:
            self.errors[name] = None
            self._ask_about([name])

    def _ask_about(self, names: list[str]) -> None:
        """Every version answers Inspect. One that skips what came before it lacks streams."""
        if self.streams and names:
            for message in (*map(WatchStream, names), Inspect()):
                self.streams.tell(message)

    def open(self, socket: StreamSocket, name: str) -> None:
        streams = self.streams
        if streams is None:
            self.waiting[socket] = name
            return self._request_session()
        if self._is_older:
            return socket.reset(too_old(self._server))
        self._last_id = self._last_id % 0xFFFFFFFF + 1
        streams.attach(socket, self._last_id)
        stream = socket.stream
        stream.opening = StreamOpen(stream.id, name, str(socket.remote), stream.max_delay)
        streams.send_held(stream, monotonic())
        streams.test_link()

    def attach(self, connection: Connection) -> None:
        """A session has started."""
        self.streams = SessionStreams(connection.session, connection)
        self._ask_about(list(self.errors))
        while self.waiting:
            self.open(*self._next_waiting())

    def _next_waiting(self) -> tuple[StreamSocket, str]:
        socket = next(iter(self.waiting))
        return socket, self.waiting.pop(socket)

    def on_stream(self, kind: int, plaintext: bytes, now: float) -> None:
        if self.streams:
            self.streams.on_stream(kind, plaintext, now)

    def on_control(self, message: Control) -> None:
        if self.streams is None:
            return
        if isinstance(message, StreamState):
            if message.name in self.errors:
                self.errors[message.name] = message.error
        elif not isinstance(message, Inspection):
            self.streams.on_control(message, monotonic())
        elif all(error is None for error in self.errors.values()):
            self._is_older, error = True, too_old(self._server)
            self.errors = dict.fromkeys(self.errors, str(error))
            for stream in list(self.streams.streams.values()):
                self.streams.reset(stream, error)

    def withdraw(self, error: ModwareError) -> None:
        """No session could be had."""
        while self.waiting:
            self._next_waiting()[0].reset(LinkError("no_session", str(error)))

    def detach(self, error: ModwareError) -> None:
        streams, self.streams, self._is_older = self.streams, None, False
        self.errors = dict.fromkeys(self.errors)
        if streams:
            streams.close(error)
