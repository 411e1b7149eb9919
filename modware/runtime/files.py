"""Private files that are either whole or absent, whenever the power goes."""

import contextlib
import errno
import os
import random
import re
import secrets
import stat
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

import msgspec

from modware.errors import SetupError, os_reason
from modware.runtime.comments import without_comments

if sys.platform == "win32":
    from modware.runtime.windows import acl
    from modware.runtime.windows import files as windows

T = TypeVar("T")

FORMAT = 1
"""Of every JSON file that `load` reads."""

_MIB = 2**20
MAX_SECRET = _MIB
"""A key, passphrase or PIN file, or a token on stdin. The largest of them has 4 KiB."""
MAX_CONFIGURATION = 8 * _MIB
"""Also for certificates. A route takes 100 bytes, and a system's whole CA bundle 300 KiB."""
MAX_STORED = 256 * _MIB
"""A JSON file in a keys directory, of which the roster is the largest."""

UNDECODED = re.compile("[\udc80-\udcff]")
"""A byte that was not UTF-8, as `read_text` leaves it in a comment."""

_JSON_START = re.compile(rb'[\s\0\xef\xbb\xbf\xfe\xff]*+\{[\s\0]*+"')  # in UTF-8, -16 or -32
_STAGED = ".new-"
_ABANDONED = 600.0  # seconds; no write takes this long
_BUSY = 3.0  # seconds for which a reader or a virus scanner may hold a file on Windows
_DENIED = (
    "close any program that has it open, or run as administrator"
    if sys.platform == "win32"
    else "run as the user who owns it"
)


class Stored(msgspec.Struct, frozen=True):
    format: int


@contextlib.contextmanager
def explained(action: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        fix = {
            errno.ENOSPC: "free some disk space",
            errno.EACCES: _DENIED,
            errno.EEXIST: "choose another path",
        }.get(error.errno or 0, "check the path")
        code = "file_exists" if isinstance(error, FileExistsError) else "file_error"
        raise SetupError(code, f"cannot {action} {path}: {os_reason(error)}; {fix}") from None


def _when_free(operation: Callable[[], T]) -> T:
    """Windows refuses to replace or delete a file that is open, and to open one that is being
    replaced. It gives the same error as for a lack of rights.
    """
    give_up = time.monotonic() + _BUSY
    while True:
        try:
            return operation()
        except PermissionError:
            if sys.platform != "win32" or time.monotonic() > give_up:
                raise
        time.sleep(random.uniform(0.001, 0.02))


def _open(path: Path) -> BinaryIO:
    return _when_free(lambda: path.open("rb"))


def _inherit_owner(path: Path, descriptor: int | None = None) -> None:
    """A command run with sudo must not leave files that the service's own user cannot read."""
    if sys.platform != "win32" and os.geteuid() == 0:
        parent = path.parent.stat()
        with contextlib.suppress(PermissionError):
            if descriptor is None:
                os.lchown(path, parent.st_uid, parent.st_gid)
            else:
                os.fchown(descriptor, parent.st_uid, parent.st_gid)


def make_directory(path: Path) -> None:
    with explained("create", path):
        if sys.platform == "win32":
            windows.make_directory(path)
        elif not path.is_dir():
            path.mkdir(0o700, parents=True, exist_ok=True)
            _inherit_owner(path)


def require_private(directory: Path) -> None:
    """On Windows, files inherit their directory's access list. Elsewhere each has its own mode."""
    if sys.platform == "win32":
        with explained("read", directory):
            acl.require_private(directory)


def lock(directory: Path) -> int:
    """Held until the descriptor is closed or the process ends. Raises BlockingIOError if taken."""
    if sys.platform == "win32":
        descriptor, take = private(str(directory / ".lock"), os.O_RDWR | os.O_CREAT), windows.lock
    else:
        import fcntl

        descriptor = os.open(directory, os.O_RDONLY)

        def take(descriptor: int) -> None:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    try:
        take(descriptor)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


@contextlib.contextmanager
def _staged(path: Path, data: bytes) -> Iterator[Path]:
    with explained("write", path):
        staged = path.parent / f"{_STAGED}{secrets.token_hex(8)}"
        file = open(staged, "xb", opener=private)  # noqa: SIM115
        try:
            with file:
                file.write(data)
                file.flush()
                _inherit_owner(path, file.fileno())
                os.fsync(file.fileno())
            yield staged
        finally:
            _when_free(lambda: staged.unlink(missing_ok=True))
        if sys.platform != "win32":
            descriptor = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def create(path: Path, data: bytes) -> None:
    """Never over an existing file: that raises a SetupError with the code `file_exists`."""
    with _staged(path, data) as staged:
        if sys.platform == "win32":
            return _when_free(lambda: windows.move(staged, path, replace=False))
        try:
            os.link(staged, path)
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.ENOTSUP):
                raise
            if path.exists():
                raise FileExistsError(errno.EEXIST, "") from None
            staged.rename(path)  # FAT, as on a USB stick, has no links


def replace(path: Path, data: bytes) -> None:
    with _staged(path, data) as staged:
        if sys.platform == "win32":
            _when_free(lambda: windows.move(staged, path, replace=True))
        else:
            staged.replace(path)


def delete(path: Path) -> None:
    """It need not exist."""
    with explained("delete", path):
        _when_free(lambda: path.unlink(missing_ok=True))


def sweep(directory: Path) -> None:
    """Delete what killed writers left half-done, which may be the copy of a key."""
    for path in directory.glob(f"{_STAGED}*"):
        with contextlib.suppress(OSError):
            if abs(time.time() - path.stat().st_mtime) > _ABANDONED:
                path.unlink()


def private(path: str, flags: int) -> int:
    """An `opener` that makes a new file for this user alone."""
    if sys.platform == "win32" and flags & os.O_CREAT and not os.path.exists(path):
        with contextlib.suppress(*(() if flags & os.O_EXCL else (FileExistsError,))):
            windows.create_empty(Path(path))
        flags &= ~(os.O_CREAT | os.O_EXCL)
    return os.open(path, flags, 0o600)


def _size(limit: int) -> str:
    return f"{limit // _MIB:,} MiB"


def _too_large(source: object, limit: int) -> SetupError:
    return SetupError(
        "file_too_large",
        f"{source} is larger than the limit of {_size(limit)}; check that it is the right file",
    )


def _not_a_file(path: Path, limit: int) -> SetupError:
    return SetupError(
        "not_a_file",
        f"{path} is a device or a pipe; name a file, within the limit of {_size(limit)}",
    )


def _pieces(file: BinaryIO, limit: int, source: object) -> Iterator[bytes]:
    """A pipe or a device tells no size and may have no end, so the bytes are counted too."""
    with contextlib.suppress(OSError):  # stdin need not have a descriptor
        if os.fstat(file.fileno()).st_size > limit:
            raise _too_large(source, limit)
    total = 0
    while piece := file.read(_MIB):
        if (total := total + len(piece)) > limit:
            raise _too_large(source, limit)
        yield piece
        if len(piece) < _MIB:  # a terminal would wait for a second end of file
            return


def read_stream(file: BinaryIO, limit: int, source: object) -> bytes:
    return b"".join(_pieces(file, limit, source))


def read_bytes(path: Path, limit: int = MAX_CONFIGURATION) -> bytes:
    with explained("read", path), _open(path) as file:
        return read_stream(file, limit, path)


def require_small(path: Path, limit: int = MAX_CONFIGURATION) -> Path:
    """For a file that a library will read with no limit of its own. It must be readable, too."""
    with explained("read", path):
        if not stat.S_ISREG(mode := path.stat().st_mode) and not stat.S_ISDIR(mode):
            raise _not_a_file(path, limit)
    read_bytes(path, limit)
    return path


def read_secret(path: Path) -> bytes:
    with explained("read", path), _open(path) as file:
        mode = os.fstat(file.fileno()).st_mode
        if sys.platform == "win32" and stat.S_ISREG(mode):
            acl.require_private(path)
        exposed = sys.platform != "win32" and mode & 0o077
        if exposed and (stat.S_ISCHR(mode) or stat.S_ISBLK(mode)):
            raise _not_a_file(path, MAX_SECRET)  # do not advise chmod for a device
        secret = read_stream(file, MAX_SECRET, path)
    if exposed:
        raise SetupError(
            "key_exposed", f"others can read {path} (mode {mode & 0o777:o}); run: chmod 600 {path}"
        )
    return secret


def dump(value: Stored) -> bytes:
    return msgspec.json.format(msgspec.json.encode(value), indent=1) + b"\n"


def _read_json(path: Path, limit: int, fix: str) -> bytes:
    """These limits are high, so a wrong file is known by its start, and not read up to them."""
    with explained("read", path), _open(path) as file:
        pieces = _pieces(file, limit, path)
        start = next(pieces, b"")
        if len(start) == _MIB and not _JSON_START.match(start):
            raise SetupError(
                "damaged_file",
                f"{path} is not JSON within the limit of {_size(limit)}; check the path, or {fix}",
            )
        return b"".join((start, *pieces))


def load(path: Path, shape: type[T], fix: str, limit: int = MAX_STORED) -> T:
    """`fix` says what to do if the file is damaged."""
    data = decode_text(_read_json(path, limit, fix), str(path))  # PowerShell's ">" writes UTF-16
    try:
        version = msgspec.json.decode(data, type=Stored).format
        if version != FORMAT:
            raise SetupError("newer_format", f"{path} has format {version}; upgrade Modware")
        return msgspec.json.decode(data, type=shape)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise SetupError("damaged_file", f"{path} is damaged ({error}); {fix}") from None


def read_text(path: Path, limit: int = MAX_CONFIGURATION) -> str:
    """A TOML or UCI file, in whichever encoding Notepad saved it."""
    return decode_commented(read_bytes(path, limit), str(path))


def decode_commented(data: bytes, source: str) -> str:
    """A comment may be in any code page. A value may not, since nothing says in which.

    Such bytes stay in the text as `UNDECODED`, so that they cannot pass for letters if a parser
    ends a quoted value elsewhere than `without_comments` does.
    """
    if _encoding(data) != "utf-8":
        return decode_text(data, source)
    text = _tidy(data.decode(errors="surrogateescape"))
    if UNDECODED.search(text) and (found := UNDECODED.search(without_comments(text))):
        raise _bad_encoding(source, found.string[: found.start()], "utf-8")
    return text


def decode_text(data: bytes, source: str) -> str:
    encoding = _encoding(data)
    try:
        return _tidy(data.decode(encoding))
    except UnicodeDecodeError as error:
        before = _tidy(data[: error.start].decode(encoding, "replace"))
        raise _bad_encoding(source, before, encoding) from None


def _encoding(data: bytes) -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return "utf-32" if data[2:4] == b"\0\0" else "utf-16"
    if data[:4] == b"\0\0\xfe\xff":
        return "utf-32"
    if b"\0" in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def _tidy(text: str) -> str:
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _bad_encoding(source: str, before: str, encoding: str) -> SetupError:
    line = before.count("\n") + 1
    return SetupError(
        "bad_encoding", f"{source}: line {line} is not {encoding.upper()}; save it as UTF-8"
    )
