"""The opt-in key log that lets Wireshark read a capture.

It holds cipher keys only: tags are keyed by challenges, so the log cannot be used to forge.
Sessions with the KeyServer, which carry token secrets, are never logged.
"""

from pathlib import Path

from modware.errors import SetupError, os_reason
from modware.runtime import files
from modware.runtime.events import Events, log
from modware.transport.handshakes import HandshakeResult


class KeyLog:
    """One line per handshake: MODWARE1, the Hello's nonce, and each direction's cipher key."""

    def __init__(self, path: Path | None, events: Events) -> None:
        self.path, self._events = path, events
        if path:
            try:
                self._append(path, "")
            except OSError as error:
                raise SetupError(
                    "bad_key_log",
                    f"cannot write the key log {path}: {os_reason(error)}; choose another path",
                ) from None
            log.warning("key log is on: whoever reads it can read captured traffic", path=path)

    def record(self, agreed: HandshakeResult) -> None:
        if self.path:
            parts = (agreed.hello.nonce, agreed.keys.initiator.cipher, agreed.keys.responder.cipher)
            try:
                self._append(self.path, f"MODWARE1 {' '.join(part.hex() for part in parts)}\n")
            except OSError as error:
                self._events.note("key_log_failed", "", f"cannot write the key log: {error}")

    @staticmethod
    def _append(path: Path, line: str) -> None:
        with open(path, "a", opener=files.private) as file:
            file.write(line)
