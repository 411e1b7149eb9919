"""Sessions without a live key: a box that is joining, or one whose key has ended."""

from keyserver.fleet import enrollment
from keyserver.replica.watcher import DatabaseWatcher
from modware.errors import LinkError, ModwareError, ProtocolError
from modware.protocol import limits
from modware.protocol.control import (
    Control,
    Join,
    Joined,
)
from modware.runtime.events import Events, log
from modware.runtime.tasks import Background
from modware.transport import handshakes
from modware.transport.connection import Connection
from modware.transport.handler import Handler


class EndedKeySession(Handler):
    """Its key is retired or unknown. It is sent an empty roster, and nothing it says counts."""

    def __init__(self, started: float, patience: float) -> None:
        self._until = started + limits.KEYSERVER_HEARTBEAT + patience

    def on_tick(self, now: float) -> None:
        if now > self._until:
            raise LinkError("done", "it has been told")


class JoinSession(Handler):
    """Its session takes one Join, and nothing else."""

    def __init__(
        self,
        watcher: DatabaseWatcher,
        events: Events,
        background: Background,
        connection: Connection,
        agreed: handshakes.HandshakeResult,
    ) -> None:
        self._watcher, self._events, self._background = watcher, events, background
        self._connection, self._agreed = connection, agreed
        self._asked = False

    def on_control(self, message: Control, body: bytes) -> None:
        if self._asked or not isinstance(message, Join):
            raise ProtocolError("not_enrolled", "a session opened with a token can only join")
        self._asked = True
        self._background.spawn(self._answer(message))

    def on_tick(self, now: float) -> None:
        limit = limits.SIGNING_TIMEOUT + 2 * self._connection.times.patience
        if now - self._agreed.session.started > limit:
            raise LinkError("timeout", "a joining box took too long")

    def on_closed(self, error: ModwareError) -> None:
        if error.code not in ("closed", "done"):
            self._events.failed(error, "", "join ended", peer=self._connection.remote)

    def _join(self, secret: bytes) -> Joined:
        agreed = self._agreed
        with self._watcher.data_dir.store.change(
            f"token at {self._connection.remote.host}"
        ) as change:
            proxy = enrollment.join(change, agreed.hello.token, secret, agreed.peer)
        return Joined(proxy.name, proxy.role)

    async def _answer(self, message: Join) -> None:
        connection = self._connection
        try:
            joined = await self._watcher.write(self._join, message.secret)
            log.info("joined", name=joined.name, peer=connection.remote)
        except ModwareError as error:
            self._events.failed(error, "", "join refused", peer=connection.remote)
            joined = Joined(code=error.code, message=str(error))
            if error.code == "database_error":
                joined = Joined(code="unavailable", message="the KeyServer's database failed")
        connection.send_control(joined)
        if not connection.times.patience:  # on a lossy link it may have to be sent again
            connection.close()
