"""The unit ids that a route takes, as in "1-5,9"."""

import re


class Units:
    __slots__ = ("ids", "_text")

    def __init__(self, text: str) -> None:
        """Raises ValueError with the fix."""
        ids: set[int] = set()
        for part in text.split(","):
            match = re.fullmatch(r"\s*([0-9]{1,3})\s*(?:-\s*([0-9]{1,3})\s*)?", part)
            if not (match and int(match[1]) <= int(match[2] or match[1]) <= 255):
                raise ValueError(f'{text!r} is not unit ids from 0 to 255; write them as "1-5,9"')
            ids.update(range(int(match[1]), int(match[2] or match[1]) + 1))
        self.ids, self._text = frozenset(ids), re.sub(r"\s", "", text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Units) and self.ids == other.ids

    def __hash__(self) -> int:
        return hash(self.ids)

    def __repr__(self) -> str:
        return self._text
