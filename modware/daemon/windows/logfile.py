"""A log file of bounded size, which a viewer may hold open."""

import contextlib
import re
import shutil
from pathlib import Path

MAX_BYTES = 10 * 2**20
KEPT = 4
"""Full files, beside the one that is being written."""


class LogFile:
    """When NAME.log is full it is copied to NAME.1.log, the next time to NAME.2.log, and emptied.

    logging's own handler renames, which Windows refuses while anybody has the file open. It then
    drops every line until the viewer is closed.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path.open("ab", buffering=0)

    def write(self, line: bytes) -> None:
        """A full disk loses the line, and stops nothing."""
        with contextlib.suppress(OSError):
            if self._file.seek(0, 2) + len(line) > MAX_BYTES:
                with contextlib.suppress(OSError):
                    self._set_aside()
                self._file.truncate(0)
            self._file.write(line)

    def _set_aside(self) -> None:
        pattern = re.compile(re.escape(self._path.stem) + r"\.([0-9]+)\.log")
        matches = (pattern.fullmatch(each.name) for each in self._path.parent.iterdir())
        numbers = sorted(int(match[1]) for match in matches if match)
        for number in numbers[: 1 - KEPT]:
            with contextlib.suppress(OSError):  # it is open; the next turn tries again
                self._path.with_suffix(f".{number}.log").unlink()
        shutil.copyfile(self._path, self._path.with_suffix(f".{max(numbers, default=0) + 1}.log"))
