"""Access lists, which do on Windows what the modes 0600 and 0700 do elsewhere.

Accounts are SIDs throughout. Their names depend on the language of Windows, and looking one up
may wait for a domain controller.
"""

import functools
import hashlib
import stat
import struct
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import win32api
import win32security as security

from modware.errors import SetupError
from modware.runtime.windows.errors import as_os_error

assert sys.platform == "win32"

SYSTEM, ADMINISTRATORS, EVERYONE = "S-1-5-18", "S-1-5-32-544", "S-1-1-0"
ALL_USERS = {EVERYONE: "Everyone", "S-1-5-11": "Authenticated Users", "S-1-5-32-545": "Users"}
"""The groups to which every account belongs, a service's too."""
_OWNER_ALIASES = ("S-1-3-0", "S-1-3-4")  # CREATOR OWNER and OWNER RIGHTS

FULL, MODIFY, READ = 0x1F01FF, 0x1301BF, 0x1200A9
READS = 0x1 | 0x1000_0000 | 0x8000_0000  # the data; generic all; generic read
CHANGES = 0x2 | 0x4 | 0xD0000 | 0x1000_0000 | 0x4000_0000  # also delete it, or rewrite its list
_HARMLESS = 0x1200A0  # pass through, wait, and read attributes and the list itself
_INHERITABLE = security.OBJECT_INHERIT_ACE | security.CONTAINER_INHERIT_ACE


class Entry(NamedTuple):
    sid: str
    rights: int
    flags: int = 0


class Access(NamedTuple):
    owner: str
    allowed: list[Entry]
    """Entries that deny are left out, so this may overstate what somebody can do."""

    @classmethod
    def parse(cls, descriptor: Any) -> "Access":
        owner, listed = (
            descriptor.GetSecurityDescriptorOwner(),
            descriptor.GetSecurityDescriptorDacl(),
        )
        owner = security.ConvertSidToStringSid(owner) if owner else ""
        if listed is None:  # as on FAT
            return cls(owner, [Entry(EVERYONE, FULL)])
        allowed = []
        for index in range(listed.GetAceCount()):
            try:
                (kind, flags), rights, *_, sid = listed.GetAce(index)
            except NotImplementedError:  # it has a condition, which anybody might meet
                allowed.append(Entry(EVERYONE, FULL))
                continue
            if kind != security.ACCESS_DENIED_ACE_TYPE:
                allowed.append(Entry(security.ConvertSidToStringSid(sid), rights, flags))
        return cls(owner, allowed)

    def strangers(self, *trusted: str) -> list[str]:
        """Who has a right to it, or to what is made in it, and should not."""
        known = {SYSTEM, ADMINISTRATORS, *_OWNER_ALIASES, current_user(), self.owner, *trusted}
        sids = {entry.sid for entry in self.allowed if entry.rights & ~_HARMLESS}
        return sorted(sid for sid in sids - known if not is_service(sid))

    def lets_all_users(self, rights: int) -> bool:
        return any(each.sid in ALL_USERS and each.rights & rights for each in self.allowed)

    def services(self) -> set[str]:
        return {entry.sid for entry in self.allowed if is_service(entry.sid)}


@functools.cache
def current_user() -> str:
    token = security.OpenProcessToken(win32api.GetCurrentProcess(), security.TOKEN_QUERY)
    return security.ConvertSidToStringSid(
        security.GetTokenInformation(token, security.TokenUser)[0]
    )


def service_sid(name: str) -> str:
    """Of the account NT SERVICE\\name. Windows derives it from the name alone."""
    digest = hashlib.sha1(name.upper().encode("utf-16-le"), usedforsecurity=False).digest()
    return "-".join(("S-1-5-80", *map(str, struct.unpack("<5I", digest))))


def is_service(sid: str) -> bool:
    """One service, which only an administrator can have made. S-1-5-80-0 is all of them."""
    return sid.startswith("S-1-5-80-") and sid != "S-1-5-80-0"


def _descriptor(path: Path) -> Any:
    wanted = security.OWNER_SECURITY_INFORMATION | security.DACL_SECURITY_INFORMATION
    with as_os_error():
        return security.GetNamedSecurityInfo(str(path), security.SE_FILE_OBJECT, wanted)


def read(path: Path) -> Access:
    return Access.parse(_descriptor(path))


def require_private(path: Path) -> None:
    access, is_directory = read(path), path.is_dir()
    strangers = access.strangers()
    if strangers and not is_directory:
        # What an administrator makes in a user's directory belongs to the Administrators.
        strangers = access.strangers(read(path.absolute().parent).owner)
    if strangers:
        names = ", ".join(ALL_USERS.get(sid, sid) for sid in strangers)
        kept = dict.fromkeys((SYSTEM, ADMINISTRATORS, *(access.services() or [current_user()])))
        grants = " ".join(f'"*{sid}:{"(OI)(CI)" * is_directory}F"' for sid in kept)
        removals = " ".join(f"*{sid}" for sid in strangers)
        raise SetupError(
            "key_exposed",
            f"{path} is open to {names}; "
            f'run: icacls "{path}" /inheritance:r /grant:r {grants} /remove:g {removals}',
        )


def _listing(rights: dict[str, int], is_directory: bool) -> Any:
    listed = security.ACL()
    for sid, allowed in ({SYSTEM: FULL, ADMINISTRATORS: FULL} | rights).items():
        account = security.ConvertStringSidToSid(sid)
        listed.AddAccessAllowedAceEx(
            security.ACL_REVISION, _INHERITABLE * is_directory, allowed, account
        )
    return listed


def _private(is_directory: bool) -> Any:
    descriptor = security.SECURITY_DESCRIPTOR()
    descriptor.SetSecurityDescriptorOwner(security.ConvertStringSidToSid(current_user()), False)
    descriptor.SetSecurityDescriptorDacl(
        True, _listing({current_user(): FULL}, is_directory), False
    )
    descriptor.SetSecurityDescriptorControl(security.SE_DACL_PROTECTED, security.SE_DACL_PROTECTED)
    return descriptor


def for_new(path: Path, is_directory: bool) -> Any:
    """The security attributes to create it with.

    In a private directory that is None, so that it inherits: a service can then read what an
    administrator has written. Anywhere else it gets a list of its own.
    """
    try:
        if not read(path.absolute().parent).strangers():
            return None
    except PermissionError:
        pass
    attributes = security.SECURITY_ATTRIBUTES()
    attributes.bInheritHandle, attributes.SECURITY_DESCRIPTOR = False, _private(is_directory)
    return attributes


def _write(path: Path, listed: Any, flags: int = 0, owner: str | None = None) -> None:
    flags |= security.DACL_SECURITY_INFORMATION | security.OWNER_SECURITY_INFORMATION * bool(owner)
    account = security.ConvertStringSidToSid(owner) if owner else None
    with as_os_error():
        security.SetNamedSecurityInfo(
            str(path), security.SE_FILE_OBJECT, flags, account, None, listed, None
        )


def close_directory(path: Path) -> None:
    """As if `for_new` had made it."""
    listed = _listing({current_user(): FULL}, True)
    _write(path, listed, security.PROTECTED_DACL_SECURITY_INFORMATION)


def _inside(path: Path) -> Iterator[Path]:
    """Without links, through which a service could make an administrator open other files."""
    for child in path.iterdir() if path.is_dir() else ():
        found = child.lstat()
        is_link = found.st_file_attributes & stat.FILE_ATTRIBUTE_REPARSE_POINT
        if not is_link and (found.st_nlink <= 1 or stat.S_ISDIR(found.st_mode)):
            yield child
            yield from _inside(child)


def reserve(path: Path, services: Iterable[str], rights: int) -> None:
    """For these services, administrators and SYSTEM alone, with all that it holds or will hold."""
    allowed = dict.fromkeys(services, rights)
    protected = security.PROTECTED_DACL_SECURITY_INFORMATION
    _write(path, _listing(allowed, path.is_dir()), protected, ADMINISTRATORS)
    inheriting = security.UNPROTECTED_DACL_SECURITY_INFORMATION
    for child in _inside(path):
        try:
            _write(child, _listing(allowed, child.is_dir()), inheriting, ADMINISTRATORS)
        except FileNotFoundError:
            continue  # another service on this directory has just deleted it


def set_rights(path: Path, sid: str, rights: int) -> None:
    """Changes one account's own entry, and leaves the others. 0 removes it."""
    listed = _descriptor(path).GetSecurityDescriptorDacl()
    if listed is not None:
        trustee = {
            "TrusteeForm": security.TRUSTEE_IS_SID,
            "TrusteeType": security.TRUSTEE_IS_UNKNOWN,
            "Identifier": security.ConvertStringSidToSid(sid),
        }
        entry = {
            "AccessMode": security.SET_ACCESS if rights else security.REVOKE_ACCESS,
            "AccessPermissions": rights,
            "Inheritance": _INHERITABLE * path.is_dir(),
            "Trustee": trustee,
        }
        with as_os_error():
            _write(path, listed.SetEntriesInAcl([entry]) or listed)
