"""Keeps our own replies out of what we hear from a master.

The reply to function 5 or 6 is the same as its request. On a line that echoes, it would be carried
out again, and so on without end.
"""

_DELAY = 0.1  # by which an adapter may hand over the echo late
_DOUBT = 2.0  # for so much longer, a write that could be an echo is better lost than done twice


class EchoFilter:
    def __init__(self, echoes: bool | None) -> None:
        self.echoes = echoes
        """None until the line has shown it."""
        self._expected = self._held = b""
        self._until, self._like_request = 0.0, False
        self._missing = False

    def sent(self, frame: bytes, ends_at: float, like_request: bool) -> None:
        if self.echoes is not False:
            self._expected, self._held = frame, b""
            self._until, self._like_request = ends_at + _DELAY, like_request

    def followed_by(self, sound_frame: bool) -> None:
        """What the bytes that we passed on turned out to be. Noise may have been a damaged echo."""
        if self.echoes is None and self._missing and sound_frame:
            self.echoes = False
        self._missing = False

    def filter(self, data: bytes, now: float) -> bytes:
        expected, heard = self._expected, self._held + data
        if not expected:
            return data
        late = now > self._until
        # On a line that is known to echo, even a damaged one is the echo.
        matches = expected.startswith(heard[: len(expected)]) or (bool(self.echoes) and not late)
        if matches and len(heard) < len(expected):
            self._held = heard
            return b""
        self._expected = self._held = b""
        if not matches:
            self._missing = True
            return heard
        if self.echoes is None and self._like_request:
            return heard if now > self._until + _DOUBT else heard[len(expected) :]
        self.echoes = True
        return heard[len(expected) :]
