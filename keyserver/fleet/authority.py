"""The KeyServer's own key: finding it, rotating it, and changing its passphrase."""

import contextlib
import itertools
import os

import sqlalchemy as sa
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from keyserver.fleet.directory import DataDirectory
from keyserver.fleet.rows import SELF
from keyserver.fleet.snapshot import Fleet
from keyserver.storage import schema
from keyserver.storage.selecting import Names
from modware.errors import SetupError
from modware.identity import keyfile
from modware.protocol.crypto import SIGNATURE_SIZE, Label, PrivateKey, SoftwareKey, sha256
from modware.protocol.succession import Step
from modware.runtime import files

_NONCE = bytes(12)  # each wrapping key is used once


def _hand_over(data_dir: DataDirectory, old: PrivateKey, new: PrivateKey) -> bytes:
    """Without our passphrase, which may have changed by the time that a replica takes it."""
    content = (
        new.pem() if isinstance(new, SoftwareKey) else data_dir.ring.content(new.public.fingerprint)
    )
    secret = os.urandom(32)
    wrapped = old.public.wrap(Label.WRAP_FOR_REPLICA, secret)
    return wrapped + AESGCM(secret).encrypt(_NONCE, content, None)


def _take_over(old: PrivateKey, handover: bytes) -> bytes:
    secret = old.unwrap(Label.WRAP_FOR_REPLICA, handover[:SIGNATURE_SIZE])
    try:
        return AESGCM(secret).decrypt(_NONCE, handover[SIGNATURE_SIZE:], None)
    except InvalidTag:
        raise SetupError("damaged_key", "the new key in the database is damaged; restore") from None


def _under(passphrase: bytes | None, key: PrivateKey, content: bytes) -> bytes:
    return keyfile.store(key, passphrase) if isinstance(key, SoftwareKey) else content


def current_key(data_dir: DataDirectory, fleet: Fleet) -> PrivateKey:
    """The present key, fetched from the database if another replica has rotated it. Blocks."""
    ring = data_dir.ring
    data_dir.load_keys()
    for before, row in itertools.pairwise(fleet.authority):
        old = ring.keys.get(sha256(before.public_key))
        if old and row.handover and sha256(row.public_key) not in ring.keys:
            content = _take_over(old, row.handover)
            key = keyfile.parse(content, data_dir.passphrase, "the new key in the database")
            ring.add(_under(data_dir.passphrase, key, content))
            ring.load()
    if fleet.fingerprint not in ring.keys:
        raise SetupError(
            "no_keys",
            f"{data_dir.path} lacks the KeyServer's present key; "
            "replace its private-*.pem with another replica's, or use `keyserver restore`; "
            "after a restore, put the set-aside key back and run: keyserver rotate keyserver",
        )
    superseded = {sha256(step.public_key) for step in fleet.chain} - {fleet.fingerprint}
    key = ring.keys[fleet.fingerprint]
    if superseded & ring.keys.keys():
        _save_succession(data_dir, fleet)
    # Replicas may share one token, and those that are off still need the old key in it.
    ring.discard_before(fleet.fingerprint, superseded, in_token=not data_dir.store.is_shared)
    return key


class _Succession(files.Stored, frozen=True):
    steps: tuple[Step, ...]


def _save_succession(data_dir: DataDirectory, fleet: Fleet) -> None:
    """Before an old key goes, since only it could sign for its successor again."""
    saved = _Succession(files.FORMAT, tuple(fleet.chain))
    files.replace(data_dir.path / "succession.json", files.dump(saved))


def _forgotten_steps(data_dir: DataDirectory, fleet: Fleet) -> list[Step]:
    """The rotations up to the directory's newest key that a restored database has not heard of."""
    data_dir.load_keys()
    newest = next(iter(data_dir.ring.keys.values()), None)
    if newest is None or any(step.public_key == newest.public.der for step in fleet.chain):
        return []
    steps: list[Step] = []
    with contextlib.suppress(SetupError):
        steps = list(files.load(data_dir.path / "succession.json", _Succession, "").steps)
    known = len(fleet.chain)
    if steps[:known] == fleet.chain and steps[-1].public_key == newest.public.der:
        return steps[known:]
    if data_dir.ring.destroyed and fleet.fingerprint not in data_dir.ring.keys:
        return [Step(newest.public.der, b"")]  # only boxes that have already pinned it will follow
    return []


def present(data_dir: DataDirectory, only: Names = None) -> tuple[Fleet, PrivateKey]:
    """The fleet and the key that goes with it, even while another process rotates that key."""
    while True:
        fleet = data_dir.fleet(only)
        try:
            return fleet, current_key(data_dir, fleet)
        except SetupError:
            if data_dir.fleet(only=()).fingerprint == fleet.fingerprint:
                raise


def rotate(data_dir: DataDirectory, fleet: Fleet, actor: str) -> None:
    """The new key is on disk before the database names it. If two race, the first one wins."""
    generation = fleet.authority[-1].generation + 1
    handover = None
    try:
        if not (steps := _forgotten_steps(data_dir, fleet)):
            old = current_key(data_dir, fleet)
            new = data_dir.ring.successor(fleet.fingerprint)
            steps = [Step(new.public.der, old.sign(Label.SUCCESSION, new.public.der))]
            handover = _hand_over(data_dir, old, new) if data_dir.store.is_shared else None
    except SetupError:
        if data_dir.fleet(only=()).fingerprint == fleet.fingerprint:
            raise
        return  # the winner has deleted the old key under us
    with data_dir.store.change(actor) as change:
        if change.db.scalar(sa.select(sa.func.max(schema.authority.c.generation))) < generation:
            for number, step in enumerate(steps, generation):
                row = {"public_key": step.public_key, "signature": step.signature}
                insert = schema.authority.insert().values(created=change.now, handover=handover)
                change.db.execute(insert.values(generation=number, **row))
                change.record("rotate", SELF, sha256(step.public_key).hex())


def escrow(data_dir: DataDirectory, key: SoftwareKey) -> bytes:
    """A key as the database keeps it, once our passphrase has proved to be the one in use.

    Under any other, no ticket could be issued for the key, and its server would be cut off.
    """
    data_dir.load_keys()
    escrowed = schema.keys.select().where(schema.keys.c.escrow.is_not(None))
    with data_dir.store.read() as db:
        other = db.execute(escrowed.limit(1)).first()
    if other:
        source = f"the escrowed key of {other.name}"
        keyfile.parse(other.escrow, data_dir.passphrase, source)
        data_dir.require_encrypted(other.escrow, source)
    return keyfile.store(key, data_dir.passphrase)


def change_passphrase(data_dir: DataDirectory, new: bytes, actor: str) -> None:
    """Safe to repeat after an interruption, since a key may be under either passphrase."""

    def reencrypted(content: bytes, source: object) -> bytes:
        try:
            return _under(new, keyfile.parse(content, data_dir.passphrase, source), content)
        except SetupError as error:
            if error.code not in ("wrong_passphrase", "passphrase_needed"):
                raise
            try:
                keyfile.parse(content, new, source)
            except SetupError:
                raise error from None
        return content

    own = {path: reencrypted(content, path) for path, content in data_dir.ring.contents().items()}
    keys = schema.keys
    done: dict[str, bytes] = {}
    while True:  # the slow part is outside the transaction, so a key may be escrowed meanwhile
        with data_dir.store.change(actor) as change:
            escrowed = change.db.execute(keys.select().where(keys.c.escrow.is_not(None))).all()
            if not (left := [row for row in escrowed if row.fingerprint not in done]):
                for row in escrowed:
                    this = keys.update().where(keys.c.fingerprint == row.fingerprint)
                    change.db.execute(this.values(escrow=done[row.fingerprint]))
                change.record("passphrase", SELF)
                break
        for row in left:
            done[row.fingerprint] = reencrypted(row.escrow, f"the escrowed key of {row.name}")
    for path, content in own.items():
        files.replace(path, content)  # the same key, so nothing can be lost
