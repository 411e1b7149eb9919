"""Records: encrypted, counted, and tagged under a challenge that never travels."""

from collections.abc import Iterator
from struct import Struct
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.hmac import HMAC

from modware.errors import ProtocolError
from modware.protocol.crypto import SHA256
from modware.protocol.frames import Kind, too_long
from modware.protocol.handshake import DirectionKeys, SessionKeys
from modware.protocol.limits import MAX_FRAME, MAX_OUTSTANDING

HEADER = Struct("!IQQ")  # length and type, record counter, request number
HEADER_SIZE = HEADER.size
TAG_SIZE = 32
OVERHEAD = HEADER_SIZE - 4 + TAG_SIZE  # of a record's length, the part that is not plaintext
MAX_PLAINTEXT = MAX_FRAME - OVERHEAD

# Plain integers: an enum member costs an attribute lookup on every record.
REQUEST, RESPONSE, SWITCH = int(Kind.REQUEST), int(Kind.RESPONSE), int(Kind.SWITCH)
_pack, _unpack = HEADER.pack, HEADER.unpack_from
_AHEAD = 16


def _stream(key: bytes) -> CipherContext:
    return Cipher(algorithms.AES256(key), modes.CTR(bytes(16))).encryptor()


class _Challenges:
    """Each challenge as two keyed HMACs: for its record, and for the response if it gets one.

    Keying is the slowest step of a record, and cheaper when many are keyed in a row. That costs
    memory, so only requests look ahead.
    """

    __slots__ = ("ready", "_keystream")

    def __init__(self, key: bytes) -> None:
        self.ready: list[tuple[HMAC, HMAC]] = []
        """The next one is last."""
        self._keystream = _stream(key).update

    def refill(self, count: int) -> list[tuple[HMAC, HMAC]]:
        block = self._keystream(bytes(32 * count))
        macs = [HMAC(block[at : at + 32], SHA256) for at in range(0, len(block), 32)]
        self.ready = [(mac, mac.copy()) for mac in reversed(macs)]
        return self.ready


class Records:
    """Both directions of one connection. Counters run on across rekeys."""

    __slots__ = (
        "initiator", "failed", "outstanding", "sent", "received", "_buffer", "_next_keys",
        "_encrypt", "_own_challenges", "_decrypt", "_peer_challenges",
    )  # fmt: skip

    def __init__(self, keys: SessionKeys, initiator: bool) -> None:
        self.initiator = initiator
        self.failed = False
        self.outstanding: dict[int, tuple[HMAC, Any]] = {}
        """By request number: an HMAC keyed with its challenge, and the initiator's context."""
        self.sent = self.received = 0
        self._buffer = b""
        self._next_keys: SessionKeys | None = None
        self._send_under(keys.initiator if initiator else keys.responder)
        self._receive_under(keys.responder if initiator else keys.initiator)

    def _send_under(self, keys: DirectionKeys) -> None:
        self._encrypt = _stream(keys.cipher).update
        self._own_challenges = _Challenges(keys.challenge)

    def _receive_under(self, keys: DirectionKeys) -> None:
        self._decrypt = _stream(keys.cipher).update
        self._peer_challenges = _Challenges(keys.challenge)

    def seal(self, kind: int, plaintext: bytes) -> bytes:
        """Any record but a request or a response."""
        if self.failed:
            raise _failed()
        mac = (self._own_challenges.ready or self._own_challenges.refill(1)).pop()[0]
        record = _pack(len(plaintext) + OVERHEAD << 8 | kind, self.sent, 0)
        record += self._encrypt(plaintext)
        self.sent += 1
        mac.update(record)
        return record + mac.finalize()

    def request(self, plaintext: bytes, context: object) -> bytes:
        """`feed` yields `context` with the response."""
        if self.failed:
            raise _failed()
        number = self.sent
        self.sent = number + 1
        challenges = self._own_challenges
        mac, for_response = (challenges.ready or challenges.refill(_AHEAD)).pop()
        self.outstanding[number] = (for_response, context)
        record = _pack(len(plaintext) + OVERHEAD << 8 | REQUEST, number, number)
        record += self._encrypt(plaintext)
        mac.update(record)
        return record + mac.finalize()

    def respond(self, number: int, plaintext: bytes) -> bytes:
        if self.failed:
            raise _failed()
        mac = self.outstanding.pop(number)[0]
        record = _pack(len(plaintext) + OVERHEAD << 8 | RESPONSE, self.sent, number)
        record += self._encrypt(plaintext)
        self.sent += 1
        mac.update(record)
        return record + mac.finalize()

    def expect_switch(self, keys: SessionKeys) -> None:
        """The peer's next SWITCH record is its last under the present keys."""
        self._next_keys = keys

    def switch(self, keys: SessionKeys) -> bytes:
        """Our last record under the present keys."""
        record = self.seal(SWITCH, b"")
        self._send_under(keys.initiator if self.initiator else keys.responder)
        return record

    def feed(self, data: bytes) -> Iterator[tuple[int, Any, bytes]]:
        """Yield type, reference and plaintext of each record that is complete and genuine.

        The reference is the number of a request, the context of a response, or the new keys
        after a switch. Whatever stops the iteration early leaves the session failed for good.
        """
        if self.failed:
            raise _failed()
        if self._buffer:
            data = self._buffer + data
        at, size = 0, len(data)
        try:
            while size - at >= HEADER_SIZE:
                word, counter, number = _unpack(data, at)
                length = word >> 8
                if not OVERHEAD <= length <= MAX_FRAME:
                    raise too_long(length) if length > MAX_FRAME else _bad("is too short")
                end = at + 4 + length
                if end > size:
                    break
                if counter != self.received:
                    raise ProtocolError(
                        "bad_counter",
                        f"record {counter} came instead of {self.received}: "
                        "replayed, reordered or lost",
                    )
                kind = word & 0xFF
                if kind == RESPONSE:
                    if not self.initiator or number not in self.outstanding:
                        raise _bad("answers no outstanding request")
                    mac, reference = self.outstanding[number]
                else:
                    challenges = self._peer_challenges
                    ahead = _AHEAD if kind == REQUEST else 1
                    mac, reference = (challenges.ready or challenges.refill(ahead)).pop()
                tag_at = end - TAG_SIZE
                mac.update(data[at:tag_at])
                mac.verify(data[tag_at:end])
                plaintext = self._decrypt(data[at + HEADER_SIZE : tag_at])
                self.received = counter + 1
                at = end
                if kind == RESPONSE:
                    del self.outstanding[number]
                elif kind == REQUEST:
                    if self.initiator or number != counter:
                        raise _bad("is a misplaced request")
                    if len(self.outstanding) >= MAX_OUTSTANDING:
                        raise _bad(f"makes more than {MAX_OUTSTANDING} requests outstanding")
                    self.outstanding[number] = (reference, None)
                    reference = number
                elif kind == SWITCH:
                    reference = self._switched()
                else:
                    reference = None
                yield kind, reference, plaintext
        except InvalidSignature:
            self.failed = True
            raise ProtocolError("bad_tag", "a record was altered or forged") from None
        except BaseException:
            self.failed = True
            raise
        self._buffer = data[at:]

    def _switched(self) -> SessionKeys:
        keys, self._next_keys = self._next_keys, None
        if keys is None:
            raise _bad("switches keys without a handshake")
        self._receive_under(keys.responder if self.initiator else keys.initiator)
        return keys


def _bad(what: str) -> ProtocolError:
    return ProtocolError("bad_record", f"a record {what}")


def _failed() -> ProtocolError:
    return ProtocolError("session_failed", "the session has already failed")
