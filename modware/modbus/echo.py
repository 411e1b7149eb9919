"""Keeps our own replies out of what we hear from a master.

The reply to function 5 or 6 is the same as its request. On a line that echoes, it would be carried
out again, and so on without end.
"""

_DELAY = 0.1  # by which an adapter may hand over the echo late


class EchoFilter:
    def __init__(self, echoes: bool | None) -> None:
        self.echoes = echoes
        """None until the line has shown it."""
        self._expected = self._held = b""
        self._until, self._like_request = 0.0, False

    def sent(self, frame: bytes, ends_at: float, like_request: bool) -> None:
        if self.echoes is not False:
            self._expected, self._held = frame, b""
            self._until, self._like_request = ends_at + _DELAY, like_request

    def ruled_out(self) -> None:
        """A sound frame was the first thing to follow a reply."""
        if self.echoes is None:
            self.echoes = False

    def filter(self, data: bytes, now: float) -> bytes:
        expected, heard = self._expected, self._held + data
        if not expected:
            return data
        if self.echoes:  # then even a damaged one is the echo
            matches = now <= self._until or expected.startswith(heard[: len(expected)])
        else:
            repeated_by_master = self._like_request and now > self._until and not self._held
            matches = expected.startswith(heard[: len(expected)]) and not repeated_by_master
        if matches and len(heard) < len(expected):
            self._held = heard
            return b""
        self._expected = self._held = b""
        if matches and not self._like_request:
            self.echoes = True
        return heard[len(expected) :] if matches else heard
