"""What a connection tells its owner."""

from typing import Any

from modware.errors import ModwareError, ProtocolError
from modware.protocol import control


class Handler:
    """What a session's owner may react to. A ModwareError from any of these ends the session."""

    def on_record(self, reference: Any, plaintext: bytes, now: float) -> None:
        """A request at the responder, a response at the initiator."""
        raise ProtocolError("bad_record", "this session carries no Modbus")

    def on_control(self, message: control.Control, body: bytes) -> None:
        """`body` is the message as it was sent."""

    def on_stream(self, kind: int, plaintext: bytes, now: float) -> None:
        """Bytes of a stream, or a receipt."""

    def on_rekey(self, hello: bytes) -> None:
        raise ProtocolError("bad_record", "this session cannot be rekeyed by its peer")

    def on_tick(self, now: float) -> None:
        pass

    def on_heartbeat(self) -> None:
        pass

    def on_writable(self) -> None:
        """`congested` has become false."""

    def on_closed(self, error: ModwareError) -> None:
        pass
