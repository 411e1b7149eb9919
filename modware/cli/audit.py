"""`modware audit`."""

import dataclasses
import sys
from pathlib import Path

import click
import msgspec

from modware.audit import chain
from modware.audit.verify import verify as verify_log
from modware.cli import common, output
from modware.errors import SetupError, printable
from modware.runtime import files

MAX_TRUST = 512 * 2**20
"""Bytes. A key takes 150, so this fits 100,000 proxies with 15 keys each, even in UTF-16."""
MAX_PREAMBLE = 2**20
"""A log may have any size, and is read line by line. Its first entry must be within this."""


class _Key(msgspec.Struct):
    name: str
    fingerprint: str


class _Trust(files.Stored, frozen=True):
    keys: list[_Key]


@click.group()
def audit() -> None:
    """Work with a server's audit log."""


def _require_log(path: Path) -> None:
    with files.explained("read", path), path.open("rb") as file:
        start = file.read(MAX_PREAMBLE + 1)
    lines = (line for line in start.splitlines() if b'"hash"' in line)
    if len(start) > MAX_PREAMBLE and not any(map(chain.decode, lines)):
        raise SetupError(
            "no_audit_log",
            f"{path} has no audit entry within the limit of {MAX_PREAMBLE // 2**20} MiB from its "
            "start; give the server's keys directory",
        )


def _log_files(path: Path) -> list[Path]:
    if path.is_file():
        _require_log(path)
        return [path]
    with files.explained("read", path):
        found = chain.log_files(path / "audit" if (path / "audit").is_dir() else path)
    if not found:
        raise SetupError(
            "no_audit_log", f"{path} holds no audit log; give the server's keys directory"
        )
    return [file for _, file in found]


@audit.command()
@click.argument("log", type=common.PATH)
@click.option(
    "--trust", type=common.PATH, metavar="FILE",
    help="The output of `keyserver export-keys`. Without it, the log's own word on keys is taken.",
)  # fmt: skip
@click.option("--head", metavar="HASH", help="A head noted earlier, which the log must still hold.")
@common.as_json
def verify(log: Path, trust: Path | None, head: str | None, as_json: bool) -> None:
    """Find edited, removed and reordered entries, and check every signature.

    LOG is the audit directory, the server's keys directory, or one file. Exits 1 on a finding.
    """
    trusted = None
    if trust:
        fix = "make it again with `keyserver export-keys`"
        keys = files.load(trust, _Trust, fix, MAX_TRUST).keys
        trusted = {key.fingerprint: key.name for key in keys}
    report = verify_log(_log_files(log), trusted, head and head.strip().lower(), whole=log.is_dir())
    if as_json:
        output.json({"ok": not report.problems, **dataclasses.asdict(report)})
    else:
        for label, findings in (("FAILED", report.problems), ("note", report.notes)):
            for finding in findings:
                click.echo(f"{label}  {printable(finding)}")
        click.echo(
            f"{'NOT INTACT' if report.problems else 'Intact'}: {report.entries} entries, "
            f"{report.signed_writes} signed writes, {report.seals} seals, "
            f"{report.unsealed} entries after the last seal."
        )
        click.echo(f"Head: {printable(report.head)}")
        if trusted is None:
            click.echo("Whose keys these are was not checked; for that, give --trust.")
    sys.exit(1 if report.problems else 0)
