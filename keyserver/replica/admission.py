"""Whose handshake the KeyServer completes, and how often."""

import time
from time import monotonic

from keyserver.fleet import enrollment
from keyserver.fleet.rows import LIVE, RETIRED, Key
from keyserver.replica.watcher import DatabaseWatcher
from modware.errors import Refused
from modware.protocol import limits, succession
from modware.protocol.crypto import PrivateKey, PublicKey, sha256
from modware.protocol.handshake import Hello
from modware.protocol.rate import RateLimit


class Admission:
    """A guest comes without a live key: to join, or to be told that its key has ended."""

    def __init__(self, watcher: DatabaseWatcher) -> None:
        self._watcher = watcher
        self._attempts = RateLimit(limits.JOIN_ATTEMPTS)
        self._token_attempts = RateLimit(limits.TOKEN_ATTEMPTS)
        self._unknown_keys = RateLimit(limits.UNKNOWN_KEYS)
        self._retired = RateLimit(limits.RETIRED_REFUSALS)

    def authorize(self, hello: Hello) -> tuple[PrivateKey, PublicKey]:
        watcher, fleet = self._watcher, self._watcher.fleet
        if watcher.stale or watcher.failed:
            raise Refused("unavailable", "this KeyServer has lost its database; see its log")
        if hello.responder != watcher.key.public.fingerprint:
            if steps := succession.after(fleet.chain, hello.responder):
                raise Refused("key_changed", "the KeyServer's key has changed", steps)
            raise Refused(
                "wrong_keyserver",
                "this is not the KeyServer that enrolled you; check the address, or enroll again",
            )
        if hello.token:
            token = fleet.tokens.get(hello.token)
            if token is None or token.name != hello.name:
                raise Refused("unknown_token", enrollment.UNKNOWN_TOKEN)
            newcomer = PublicKey(hello.public_key)
            enrollment.check_usable(token, newcomer.fingerprint, time.time())
            return watcher.key, newcomer
        # A key that is not live is let in only to be told so.
        if key := self.key_of(hello):
            return watcher.key, PublicKey(key.der)
        if sha256(hello.public_key) == hello.fingerprint:
            return watcher.key, PublicKey(hello.public_key)
        raise _not_enrolled(hello)

    def authorize_rekey(self, hello: Hello) -> tuple[PrivateKey, PublicKey]:
        if self.is_guest(hello):
            raise _not_enrolled(hello)
        return self.authorize(hello)

    def key_of(self, hello: Hello) -> Key | None:
        """In whatever state."""
        key = self._watcher.fleet.keys.get(hello.fingerprint)
        return key if key and key.name == hello.name else None

    def is_guest(self, hello: Hello) -> bool:
        key = self.key_of(hello)
        return bool(hello.token) or key is None or key.state != LIVE

    def limit_guest(self, hello: Hello, host: str) -> None:
        """Each costs us a signature. Limits by address come first, so that one host cannot use up
        what all share.
        """
        key, now = self.key_of(hello), monotonic()
        if hello.token:  # its id crosses the network in the clear, so anybody can get this far
            allowed = self._attempts.allow((hello.token, host), now)
            allowed = allowed and self._token_attempts.allow(hello.token, now)
        elif key is None:
            allowed = self._attempts.allow(host, now) and self._unknown_keys.allow(None, now)
        else:
            # A refusal makes a process look for a new key that another has put in its directory.
            has_not_looked = key.state == RETIRED and not hello.public_key
            if has_not_looked and self._retired.allow((hello.fingerprint, hello.lane), now):
                raise _not_enrolled(hello)
            allowed = self._attempts.allow(hello.fingerprint, now)
        if not allowed:
            raise Refused("too_many_attempts", "too many attempts; try again shortly")


def _not_enrolled(hello: Hello) -> Refused:
    return Refused("unknown_key", f"this key is not enrolled as {hello.name}; enroll again")
