"""`modware join`."""

import sys
from pathlib import Path

import click

from modware.cli import common
from modware.daemon import process
from modware.errors import SetupError
from modware.identity.join import join as join_keyserver
from modware.protocol import token as tokens
from modware.runtime import files
from modware.transport.address import Address


def _from_stdin() -> str:
    if sys.stdin is None:
        raise SetupError(
            "bad_token", "stdin is closed; pipe the token in, or give it in place of -"
        )
    data = files.read_stream(sys.stdin.buffer, files.MAX_SECRET, "stdin")
    try:
        return files.decode_text(data, "stdin")
    except SetupError:  # a guess at the code page is safe here: the token has a checksum
        return data.decode("cp1252", "replace")


@click.command()
@click.argument("token", nargs=-1, required=True, metavar="TOKEN")
@click.option(
    "--keys", type=common.PATH, metavar="KEYS", required=True, help="The directory to make."
)
@common.keyserver
@common.pkcs11
def join(
    token: tuple[str, ...], keys: Path, keyserver: tuple[Address, ...], pkcs11: str | None
) -> None:
    """Make this box's key, and enroll it with a TOKEN from `keyserver enroll`.

    "-" reads the token from stdin, which keeps it out of the process list and the shell's history.
    An interrupted join can be repeated.
    """
    # A token that a mail has wrapped comes as several words, which no usage error may quote.
    text = _from_stdin() if token == ("-",) else " ".join(token)
    enrollment = process.run(join_keyserver(tokens.decode(text), keys, pkcs11, keyserver))
    click.echo(f"Joined as {enrollment.role} {enrollment.name}. The keys are in {keys}.")
