"""Typed msgpack maps. Unknown keys are ignored, so a fleet can upgrade one box at a time."""

import re
from typing import Annotated, TypeVar

import msgpack
import msgspec
from msgspec import Meta

from modware.errors import ProtocolError, SetupError
from modware.protocol.limits import MAX_NAME

T = TypeVar("T")

NAME_PATTERN = rf"\A[A-Za-z0-9][A-Za-z0-9._-]{{0,{MAX_NAME - 1}}}\Z"
NAME_RULE = f"use up to {MAX_NAME} letters, digits, '.', '_' and '-', the first a letter or digit"

Name = Annotated[str, Meta(pattern=NAME_PATTERN)]
Code = Annotated[str, Meta(pattern=r"\A[a-z_]{1,40}\Z")]
Text = Annotated[str, Meta(max_length=500)]
Bytes32 = Annotated[bytes, Meta(min_length=32, max_length=32)]
Id = Annotated[bytes, Meta(max_length=16)]


class Message(msgspec.Struct, frozen=True, omit_defaults=True):
    pass


def is_name(text: str) -> bool:
    return re.match(NAME_PATTERN, text) is not None


def check_name(name: str) -> str:
    if not is_name(name):
        raise SetupError("bad_name", f"{name!r} is not a valid name; {NAME_RULE}")
    return name


def encode(message: Message) -> bytes:
    return msgpack.packb(msgspec.to_builtins(message, builtin_types=(bytes,)))


def unpack(body: bytes) -> object:
    try:
        # unpackb allocates each array at its stated length, so 16 KiB of false lengths would take
        # 128 MB and 0.1 s. Skipping allocates nothing, and shows that every item is there.
        walker = msgpack.Unpacker(max_buffer_size=len(body) + 1)
        walker.feed(body)
        walker.skip()
        return msgpack.unpackb(body)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise ProtocolError("bad_message", "a message is not valid msgpack") from None


def convert(fields: object, shape: type[T]) -> T:
    try:
        return msgspec.convert(fields, shape, builtin_types=(bytes,))
    except msgspec.ValidationError as error:
        raise ProtocolError("bad_message", f"bad {shape.__name__}: {str(error)[:200]}") from None


def decode(body: bytes, shape: type[T]) -> T:
    return convert(unpack(body), shape)
