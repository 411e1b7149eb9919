"""The enrollment token: one word that holds all that a new box needs."""

import base64
import binascii
import itertools
import re
import unicodedata
from collections.abc import Iterator

from modware.errors import ProtocolError, SetupError
from modware.protocol import codec
from modware.protocol.codec import Bytes32, Id, Message, Name, Text
from modware.protocol.crypto import sha256
from modware.protocol.limits import MAX_CONTROL
from modware.protocol.times import LinkTimes

_PREFIX = "mw1_"
_BREAK = "[^A-Za-z0-9_-]{0,20}"
_START = re.compile(_BREAK.join(_PREFIX), re.IGNORECASE)  # a phone capitalises the first word
_LATER = re.compile(r"(?<![A-Za-z0-9_-])mw([2-9]|[1-9][0-9])\\?_", re.IGNORECASE)
_WORD = re.compile("[A-Za-z0-9_-]+")
_MARKUP = re.compile(r"&(?:[a-z]{2,6}|#\w{2,6});|</?(?:w?br|p|div|span|code|pre) ?/?>")
_LONG_DASHES = list(itertools.product(("-", "--"), ("-", "--", "---")))
"""What autocorrection may have turned into an en dash, and into an em dash."""
_MAX_STARTS, _MAX_WORDS = 16, 400  # so that no text takes long to search


class Token(Message, frozen=True):
    id: Id
    secret: Bytes32
    name: Name
    keyserver: Bytes32
    addresses: tuple[Text, ...]
    times: LinkTimes | None = None

    def __repr__(self) -> str:
        return f"Token(name={self.name!r})"


def encode(token: Token) -> str:
    body = codec.encode(token)
    return _PREFIX + base64.urlsafe_b64encode(body + sha256(body)[:4]).decode().rstrip("=")


def decode(text: str) -> Token:
    """Finds the token in whatever mail or chat has made of it.

    Trying several readings is safe, since only the right one passes the checksum.
    """
    text = unicodedata.normalize("NFKC", _MARKUP.sub(" ", text))
    readings = {text.translate(_dashes(*each)) for each in _LONG_DASHES}
    found = {token for reading in readings for token in _tokens(reading)}
    if len(found) > 1:
        names = ", ".join(sorted(token.name for token in found))
        raise SetupError("bad_token", f"this holds several tokens ({names}); give only this box's")
    if found:
        return found.pop()
    if (later := _LATER.search(text)) and not _START.search(text):
        raise SetupError("newer_format", f"the token has format {later[1]}; upgrade Modware")
    raise SetupError(
        "bad_token",
        f"the token is cut short or mistyped; copy the whole of it, from {_PREFIX} on, "
        "as `keyserver enroll` printed it",
    )


def _dashes(en_dash: str, em_dash: str) -> dict[int, str]:
    hyphens = dict.fromkeys((0x2010, 0x2011, 0x2012, 0x2212), "-")
    return hyphens | {0x2013: en_dash, 0x2014: em_dash}


def _tokens(text: str) -> Iterator[Token]:
    """Wrapping, quoting and invisible characters cut a token into words. Any may be its last."""
    for start in itertools.islice(_START.finditer(text), _MAX_STARTS):
        joined = ""
        words = _WORD.finditer(text, start.end(), start.end() + MAX_CONTROL)
        for word in itertools.islice(words, _MAX_WORDS):
            joined += word[0]
            # Underscores for italics look like the token's own.
            for candidate in {joined, joined.removesuffix("_"), joined.removesuffix("__")}:
                if token := _checked(candidate):
                    yield token


def _checked(encoded: str) -> Token | None:
    try:
        raw = base64.urlsafe_b64decode(encoded + "==")
        if sha256(raw[:-4])[:4] != raw[-4:]:
            return None
        token = codec.decode(raw[:-4], Token)
    except (binascii.Error, ProtocolError):
        return None
    return token if token.id and token.addresses else None
