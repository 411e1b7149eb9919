"""A proxy's keys directory.

identity.json      its name and role, and the KeyServer's addresses and pinned key
private-N.pem      its private key; two during a rotation
roster.json        the last roster
peers/*.json       a client's verified server keys, named by fingerprint
"""

import contextlib
from pathlib import Path
from typing import Literal

import msgspec

from modware.errors import ProtocolError, SetupError
from modware.identity.keyring import KeyRing
from modware.protocol.codec import Name
from modware.protocol.control import Roster
from modware.protocol.crypto import PublicKey
from modware.protocol.times import LinkTimes, larger
from modware.runtime import files
from modware.runtime.events import log

Role = Literal["client", "server"]

_HOW_TO_ENROLL = "make one with `modware join TOKEN --keys DIR` or `keyserver enroll --out DIR`"


class Enrollment(files.Stored, frozen=True):
    name: Name
    role: Role
    keyserver_key: bytes
    keyservers: tuple[str, ...]
    escrow: bool = False
    """Kept here and not in the roster, so that a KeyServer cannot ask for a key unbidden."""
    token: bytes = b""
    """The id of the token that it joined with."""
    times: LinkTimes | None = None
    """Of its link, until it has a roster."""


class _StoredRoster(files.Stored, frozen=True):
    roster: Roster


class _StoredPeer(files.Stored, frozen=True):
    name: Name
    key: bytes
    ip: str
    mac: str


def is_enrolled(path: Path) -> bool:
    with files.explained("read", path):
        return (path / "identity.json").exists()


def is_keyserver(path: Path) -> bool:
    with files.explained("read", path):
        return (path / "keyserver.json").exists()


def write_enrollment(path: Path, enrollment: Enrollment) -> None:
    files.replace(path / "identity.json", files.dump(enrollment))


def read_enrollment(path: Path) -> Enrollment:
    if not is_enrolled(path):
        what = "is not a proxy's keys directory" if path.exists() else "does not exist"
        raise SetupError("no_keys", f"keys directory {path} {what}; {_HOW_TO_ENROLL}")
    return files.load(path / "identity.json", Enrollment, "restore it, or enroll again")


class Identity:
    """The directory's content, in memory. The `save` methods block."""

    def __init__(self, path: Path, role: Role | None = None) -> None:
        self.path = path
        self.enrollment = read_enrollment(path)
        self.name = self.enrollment.name
        if role and self.enrollment.role != role:
            raise SetupError(
                "wrong_role",
                f"{path} holds the keys of {self.enrollment.role} {self.name}; "
                f"give the keys directory of a {role}",
            )
        try:
            self.keyserver = PublicKey(self.enrollment.keyserver_key)
        except ProtocolError:
            raise SetupError(
                "damaged_file", f"{path / 'identity.json'} is damaged; restore it, or enroll again"
            ) from None
        self.ring = KeyRing(path)
        self.ring.load()
        if not self.ring.keys:
            raise SetupError("no_keys", f"{path} has no private key; restore it, or enroll again")
        self.roster: Roster | None = None
        self.verified: dict[tuple[str, bytes], PublicKey] = {}
        """By server name and fingerprint."""
        self._load_caches()

    @property
    def times(self) -> LinkTimes:
        return larger((self.roster or self.enrollment).times)

    def _load_caches(self) -> None:
        """A damaged one is no reason to stop: the KeyServer can supply it again."""
        for file in (self.path / "roster.json", *sorted(self.path.glob("peers/*.json"))):
            try:
                if file.parent.name == "peers" and file.parent != self.path:
                    peer = files.load(file, _StoredPeer, "it will be verified again")
                    key = PublicKey(peer.key)
                    self.verified[peer.name, key.fingerprint] = key
                elif file.exists():
                    self.roster = files.load(file, _StoredRoster, "it will be fetched again").roster
            except (SetupError, ProtocolError) as error:
                log.warning(f"ignoring a stored file: {error}")

    def adopt(self, roster: Roster) -> Roster:
        """Forget the keys whose files `save_roster` deletes, so that they are stored anew.

        A server's last verified key stays until another is verified. It is used only while the
        roster lists it, but it shows that the next contact is not the first.
        """
        if not roster.keyservers:  # a proxy whose key has ended is sent no addresses or times
            known = self.roster.keyservers if self.roster else ()
            roster = msgspec.structs.replace(roster, keyservers=known, times=self.times or None)
        self.roster = roster
        listed = {(name, f) for name, entry in roster.servers.items() for f in entry.fingerprints}
        current = {name for name, _ in listed & self.verified.keys()}
        for name, fingerprint in self.verified.keys() - listed:
            if name in current:
                del self.verified[name, fingerprint]
        return roster

    def save_keyserver(self) -> None:
        self.enrollment = msgspec.structs.replace(self.enrollment, keyserver_key=self.keyserver.der)
        write_enrollment(self.path, self.enrollment)

    def save_roster(self, roster: Roster) -> None:
        path, content = self.path / "roster.json", files.dump(_StoredRoster(files.FORMAT, roster))
        with contextlib.suppress(OSError):
            if path.read_bytes() == content:
                return
        files.replace(path, content)
        # A later roster may have come during the write, and a key of it been verified.
        servers = (self.roster or roster).servers.values()
        listed = {f.hex() for server in servers for f in server.fingerprints}
        listed.update(fingerprint.hex() for _, fingerprint in list(self.verified))
        for file in self.path.glob("peers/*.json"):
            if file.stem not in listed:
                files.delete(file)

    def save_peer(self, name: str, key: PublicKey, ip: str, mac: str) -> None:
        files.make_directory(self.path / "peers")
        peer = _StoredPeer(files.FORMAT, name, key.der, ip, mac)
        files.replace(self.path / "peers" / f"{key.fingerprint.hex()}.json", files.dump(peer))
