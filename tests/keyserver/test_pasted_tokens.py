"""A token is found in whatever mail and chat make of it."""

import textwrap

import pytest

from modware.protocol import token as tokens
from tests.support.errors import fails_with

SECRET = b"\0" + b"\xfb\xef\xbe" * 2 + b"\xff" * 7 + bytes(range(18))  # gives "-" and "_"
TOKEN = tokens.Token(b"12345678", SECRET, "hmi", bytes(range(60, 92)), ("192.0.2.1:5020",))
TEXT = tokens.encode(TOKEN)


def wrapped(between, width=40):
    return between.join(textwrap.wrap(TEXT, width, break_on_hyphens=False))


PASTED = {
    "curly quotes": f"\u201c{TEXT}\u201d",
    "single curly quotes": f"\u2018{TEXT}\u2019",
    "German quotes": f"\u201e{TEXT}\u201c",
    "French quotes": f"\u00ab\u00a0{TEXT}\u00a0\u00bb",
    "backticks": f"`{TEXT}`",
    "a code block": f"```text\n{TEXT}\n```",
    "a reply": "> " + wrapped("\r\n> "),
    "a reply to a reply": ">> " + wrapped("\n> > "),
    "a narrow window": wrapped("\n", 3),
    "angle brackets": f"<{TEXT}>",
    "bold": f"**{TEXT}**",
    "italics": f"_{TEXT}_",
    "Markdown's escapes": TEXT.replace("_", "\\_").replace("-", "\\-"),
    "zero-width spaces": f"\u200e{wrapped(chr(0x200B))}\u202c",
    "soft hyphens": wrapped("\u00ad"),
    "en dashes": TEXT.replace("--", "\u2013"),
    "em dashes": TEXT.replace("--", "\u2014"),
    "hyphens that do not break": TEXT.replace("-", "\u2011"),
    "a capital": "M" + TEXT[1:],
    "quoted-printable": wrapped("=\r\n"),
    "HTML": "<p>&gt; " + wrapped("<br>&gt;&nbsp;") + "</p>",
    "a sentence": f"The token, from mw1_ on, is {TEXT}. Regards, Kim",
    "the whole output": f"{TEXT}\nOn the box of hmi, run: modware join TOKEN --keys KEYS\n",
    "the whole command": f"$ modware join {TEXT} --keys keys/hmi",
    "twice": f"{TEXT}\n\n> {TEXT}",
}


@pytest.mark.parametrize("how", PASTED)
def test_a_mangled_token_is_the_same_token(how):
    assert PASTED[how] != TEXT
    assert tokens.decode(PASTED[how]) == TOKEN


def test_a_token_with_any_one_character_wrong_or_missing_is_refused_and_not_shown():
    for place in range(len(TEXT) - 1):  # the last has bits that mean nothing
        for wrong in ("", "B" if TEXT[place] == "A" else "A"):
            with fails_with("bad_token", "cut short or mistyped") as caught:
                tokens.decode(f"> `{TEXT[:place]}{wrong}{TEXT[place + 1 :]}`")
            assert TEXT[20:30] not in str(caught.value)


def test_one_of_two_tokens_is_never_chosen():
    other = tokens.encode(tokens.Token(b"87654321", SECRET, "plc1", bytes(32), TOKEN.addresses))
    with fails_with("bad_token", r"several tokens \(hmi, plc1\)"):
        tokens.decode(f"hmi: {TEXT}\nplc1: {other}")


def test_a_later_format_is_known_inside_quotes_too():
    with fails_with("newer_format", "format 2"):
        tokens.decode(f"> \u201cmw2_{TEXT[4:]}\u201d")


@pytest.mark.parametrize("way", ["Windows-1252 on stdin", "several arguments"])
def test_a_box_joins_with_a_pasted_token(local, admin, way):
    local.init()
    local.start_keyserver()
    token = admin.token("hmi")
    if way == "several arguments":
        said = admin.join(token[:2], "hmi", token[2:])
    else:
        said = admin.join("-", "hmi", stdin=f"Grüße\r\n> \u201c{token}\u201d".encode("cp1252"))
    assert "Joined as client hmi" in said
