"""A party's private keys: `private-1.pem`, and the next number at each rotation."""

import re
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

from modware.errors import SetupError
from modware.identity import keyfile
from modware.protocol.crypto import PrivateKey
from modware.runtime import files


class _StoredKey(NamedTuple):
    generation: int
    content: bytes
    key: PrivateKey


class KeyRing:
    """Two processes may share a directory: both reach for the same next name, and one wins.

    Methods that touch files block. They replace `keys` whole, so other threads may read it.
    """

    def __init__(self, directory: Path, passphrase: bytes | None = None) -> None:
        self._directory, self._passphrase = directory, passphrase
        self._held: list[_StoredKey] = []  # newest first
        self.keys: dict[bytes, PrivateKey] = {}
        """By fingerprint, newest first."""
        self.destroyed: list[int] = []
        """Older generations whose key is gone from its token, as a restore can leave them."""

    @property
    def in_token(self) -> bool:
        """Whether any key is in an HSM or TPM."""
        return any(keyfile.token_reference(held.content) for held in self._held)

    def _path(self, generation: int) -> Path:
        return self._directory / f"private-{generation}.pem"

    def generations(self) -> list[int]:
        """Of the files on disk, newest first."""
        with files.explained("read", self._directory):
            names = [
                re.fullmatch(r"private-([1-9]\d*)\.pem", p.name) for p in self._directory.iterdir()
            ]
        return sorted((int(name[1]) for name in names if name), reverse=True)

    def contents(self) -> dict[Path, bytes]:
        """Their content as stored, newest first."""
        return {self._path(n): content for n, content in self._read().items()}

    def _read(self) -> dict[int, bytes]:
        while True:
            listed = self.generations()
            files.require_private(self._directory)
            try:
                return {n: files.read_secret(self._path(n)) for n in listed}
            except SetupError:
                if self.generations() == listed:  # if not, another process deleted one: retry
                    raise

    def load(self) -> None:
        """A ring that has keys keeps them if this fails, or if every file has gone."""
        known = {held.content: held.key for held in self._held}
        found: list[_StoredKey] = []
        destroyed = []
        for n, text in self._read().items():
            try:
                key = known.get(text) or keyfile.parse(text, self._passphrase, self._path(n))
            except SetupError as error:
                if error.code != "key_destroyed" or not found:
                    raise
                destroyed.append(n)
            else:
                found.append(_StoredKey(n, text, key))
        if self._held and not found:
            raise SetupError("no_keys", f"{self._directory} has lost its private key; restore it")
        self._held, self.destroyed = found, destroyed
        self.keys = {held.key.public.fingerprint: held.key for held in found}

    def _find(self, fingerprint: bytes) -> _StoredKey:
        """Its newest file, should two processes each have stored the key."""
        for held in self._held:
            if held.key.public.fingerprint == fingerprint:
                return held
        raise SetupError("no_keys", f"another process has just changed {self._directory}; repeat")

    def content(self, fingerprint: bytes) -> bytes:
        return self._find(fingerprint).content

    def _create(self, generation: int, content: bytes) -> bool:
        try:
            files.create(self._path(generation), content)
        except SetupError as error:
            if error.code != "file_exists":
                raise
            return False
        return True

    def add(self, content: bytes) -> None:
        """As the newest key."""
        while content not in (stored := self._read()).values():
            if self._create(max(stored, default=0) + 1, content):
                return

    def first(self, pkcs11: str | None = None) -> PrivateKey:
        """The newest key, made now if there is none."""
        self.load()
        if not self._held:
            self._generate(1, pkcs11)
        newest = self._held[0]
        if pkcs11 and not keyfile.token_reference(newest.content):
            raise SetupError(
                "not_in_token",
                f"{self._path(newest.generation)} is left from an attempt without --pkcs11; "
                "use an empty directory",
            )
        return newest.key

    def successor(self, fingerprint: bytes) -> PrivateKey:
        """The key after this one, in the same kind of store, made now if it does not exist."""
        self.load()
        held = self._find(fingerprint)
        if held is self._held[0]:
            reference = keyfile.token_reference(held.content)
            self._generate(held.generation + 1, reference.uri if reference else None)
        return self._held[0].key

    def _generate(self, generation: int, pkcs11: str | None) -> None:
        content, stored = keyfile.generate(self._passphrase, pkcs11), False
        try:
            stored = self._create(generation, content)
        finally:
            # Destroy a key that has no file, or a full disk would fill the token with them.
            if not stored and content not in self._read().values():
                keyfile.destroy_in_token(content)
        self.load()

    def discard_before(
        self, fingerprint: bytes, also: Container[bytes] = (), *, in_token: bool = True
    ) -> None:
        """Delete the keys older than this one and those in `also`, in their token too if told."""
        kept = self._find(fingerprint)
        doomed = [
            held
            for held in self._held
            if held.generation < kept.generation or held.key.public.fingerprint in also
        ]
        if not doomed and not self.destroyed:
            return
        # The file goes first: one that names a destroyed key would stop the next start.
        for generation in (*self.destroyed, *(held.generation for held in doomed)):
            files.delete(self._path(generation))
        files.sweep(self._directory)
        self.load()
        for held in doomed:
            if in_token and held.key.public.fingerprint not in self.keys:
                keyfile.destroy_in_token(held.content)
