"""Making, moving and locking files."""

import msvcrt
import sys
from pathlib import Path

import win32con
import win32file

from modware.runtime.windows import acl
from modware.runtime.windows.errors import as_os_error

assert sys.platform == "win32"


def make_directory(path: Path) -> None:
    """Not `mkdir(0o700)`: in newer Pythons that stops inheritance, which locks a service out."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with as_os_error():
            win32file.CreateDirectoryW(str(path), acl.for_new(path, True))
    except FileExistsError:
        if not path.is_dir():
            raise
        if not any(path.iterdir()) and acl.read(path).strangers():  # as Explorer has made it
            acl.close_directory(path)


def create_empty(path: Path) -> None:
    """Private from its first moment. Raises FileExistsError."""
    attributes, new = acl.for_new(path, False), win32file.CREATE_NEW
    shared = win32file.FILE_SHARE_READ | win32file.FILE_SHARE_WRITE
    with as_os_error():
        made = win32file.CreateFileW(str(path), win32file.GENERIC_WRITE, shared, attributes, new, 0)
        win32file.CloseHandle(made)


def move(source: Path, target: Path, *, replace: bool) -> None:
    """Returns when the new name is on the disk, since a directory cannot be synced here."""
    flags = win32file.MOVEFILE_WRITE_THROUGH | win32file.MOVEFILE_REPLACE_EXISTING * replace
    with as_os_error():
        win32file.MoveFileExW(str(source), str(target), flags)


def lock(descriptor: int) -> None:
    """Raises BlockingIOError if another holds it."""
    flags = win32con.LOCKFILE_EXCLUSIVE_LOCK | win32con.LOCKFILE_FAIL_IMMEDIATELY
    try:
        with as_os_error():
            win32file.LockFileEx(
                msvcrt.get_osfhandle(descriptor), flags, 1, 0, win32file.OVERLAPPED()
            )
    except PermissionError:
        raise BlockingIOError from None
