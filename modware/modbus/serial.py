"""What RTU and ASCII share: the unit is the key, and the line may echo what we send."""

from abc import abstractmethod

from modware.modbus.framer import LONGEST_FRAME, Event, Framer, Options, Trouble
from modware.modbus.pdu import answers


class SerialFramer(Framer):
    """The echo of function 5 or 6 is also its success reply, so an echo must be known in advance.

    Where `echo` was forgotten, the first echo that cannot be a reply gives it away.
    """

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._echo = b""  # the last frame sent, until we know whether it came back
        self._request = self._heard = b""  # its PDU, and what has come since
        self._echoes = options.echo

    @abstractmethod
    def _frame(self, unit: int, pdu: bytes) -> bytes: ...

    def _may_be_reply(self, heard: bytes) -> bool:
        """Whether bytes that begin with our own frame could still turn out to be its reply."""
        return False

    def has_heard(self) -> bool:
        return bool(self._heard)

    def key_of(self, unit: int) -> int:
        return unit

    def encode(self, unit: int, pdu: bytes) -> tuple[int, bytes]:
        if self._echo:  # the last frame was not echoed, so go back to the setting
            self._echoes = self.options.echo
        self.expected[unit] = pdu[0] & 0x7F
        self._near_misses.pop(unit, None)
        self._echo, self._request, self._heard = self._frame(unit, pdu), pdu, b""
        return unit, self._echo

    def feed(self, data: bytes) -> list[Event]:
        if self._floods(len(data)):
            self.clear()
            return [Trouble.FLOOD]
        echo, heard = self._echo, self._heard + data
        if not echo or not (self._echoes or self._is_echo(heard)):
            self._heard = heard[:LONGEST_FRAME]
            return super().feed(data)
        self._echoes = True
        _, found, rest = heard.partition(echo)
        if not found:
            self._heard = heard[-len(echo) :]
            return []
        self._echo = self.buffer = b""
        self._heard = rest[:LONGEST_FRAME]
        events = super().feed(rest)
        return events if self.options.echo else [Trouble.ECHO, *events]

    def _is_echo(self, heard: bytes) -> bool:
        return (
            heard.startswith(self._echo)
            and not answers(self._request, self._request)
            and not self._may_be_reply(heard)
        )
