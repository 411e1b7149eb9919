"""Sends one proxy its rosters: whole, or on a declared link only what has changed."""

from modware.errors import ProtocolError
from modware.protocol import codec, limits, rosters
from modware.protocol.control import Applied, Roster, RosterHeld
from modware.protocol.crypto import sha256
from modware.transport.connection import Connection


class RosterFeed:
    def __init__(self, connection: Connection, holds_roster: bool) -> None:
        self._connection = connection
        self.sent = b""
        self.waits = holds_roster
        """For the proxy to say what it holds."""
        self._held: set[bytes] = set()
        self._restarts = self._count = 0

    def is_confirmed_by(self, applied: Applied) -> bool:
        """An earlier roster does not count even if it was the same: the proxy may hold one that
        came between. 0.1.0 sends no count.
        """
        return applied.digest == sha256(self.sent) and applied.count in (0, self._count)

    def on_held(self, held: RosterHeld) -> None:
        """After the first time, it means that our last change did not fit."""
        self._restarts += not self.waits
        if self._restarts > limits.WHOLE_ROSTERS:
            raise ProtocolError("too_many_rosters", "it keeps asking for its whole roster")
        self._held, self.sent, self.waits = rosters.split(held.marks), b"", False

    def send(self, encoded: bytes) -> None:
        connection, marks = self._connection, self._held
        # A proxy that needed a whole roster once, as from a later KeyServer, will again.
        if self.sent and connection.session.keepalive.agreed and not self._restarts:
            marks = rosters.marks_of(codec.decode(self.sent, Roster))
        self.sent, self._held = encoded, set()
        self._count += 1
        if marks and (roster := codec.decode(encoded, Roster)).own:
            connection.send_control(rosters.change_to(roster, sha256(encoded), marks))
        else:
            connection.send_control(encoded)
