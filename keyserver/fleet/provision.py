"""The two ways to enroll: a token for the box to spend, or a keys directory to carry to it."""

from pathlib import Path
from typing import NamedTuple

from keyserver.fleet import authority, enrollment
from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.snapshot import Fleet
from keyserver.storage.store import Change
from modware.errors import SetupError
from modware.identity import directory
from modware.identity.directory import Enrollment, Role
from modware.identity.keyring import KeyRing
from modware.protocol import token
from modware.protocol.crypto import SoftwareKey
from modware.runtime import files


class EnrollmentRequest(NamedTuple):
    name: str
    role: Role
    description: enrollment.Description = enrollment.Description()
    replace: bool = False


def _register(change: Change, details: EnrollmentRequest) -> Fleet:
    enrollment.register(change, *details)
    return Fleet(change.db, [details.name])


def enroll_with_token(
    data_dir: DataDirectory, details: EnrollmentRequest, lifetime: float, actor: str
) -> str:
    with data_dir.store.change(actor) as change:
        fleet = _register(change, details)
        token_id, secret = enrollment.issue_token(change, details.name, lifetime)
    times = fleet.link(details.name).times or None
    return token.encode(
        token.Token(token_id, secret, details.name, fleet.fingerprint, fleet.addresses, times)
    )


def enroll_to_directory(
    data_dir: DataDirectory,
    details: EnrollmentRequest,
    path: Path,
    actor: str,
    *,
    escrow: bool = False,
    key: SoftwareKey | None = None,
) -> None:
    ring = KeyRing(path)
    if path.exists() and (directory.is_enrolled(path) or ring.generations()):
        raise SetupError("already_enrolled", f"{path} already holds a key; choose another --out")
    key = key or SoftwareKey.generate()
    copy = authority.escrow(data_dir, key) if escrow else None
    with data_dir.store.change(actor) as change:  # a failure to write the directory undoes it all
        fleet = _register(change, details)
        enrollment.install_key(change, details.name, key.public, copy)
        files.make_directory(path)
        ring.add(key.pem())
        pinned = fleet.chain[-1].public_key
        directory.write_enrollment(
            path,
            Enrollment(
                files.FORMAT,
                details.name,
                details.role,
                pinned,
                fleet.addresses,
                escrow,
                times=fleet.link(details.name).times or None,
            ),
        )
