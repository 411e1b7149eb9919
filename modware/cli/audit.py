"""`modware audit`."""

import dataclasses
import heapq
import sys
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import click
import msgspec

from modware.audit import chain
from modware.audit.history import Question, action_of
from modware.audit.verify import Report, read
from modware.audit.verify import verify as verify_log
from modware.cli import audit_output, common, output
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


def _trusted(_context: click.Context, _option: object, path: Path | None) -> dict[str, str] | None:
    if path is None:
        return None
    keys = files.load(path, _Trust, "make it again with `keyserver export-keys`", MAX_TRUST).keys
    return {key.fingerprint: key.name for key in keys}


_trust = click.option(
    "--trust", "trusted", type=common.PATH, metavar="FILE", callback=_trusted,
    help="The output of `keyserver export-keys`. Without it, the log's own word on keys is taken.",
)  # fmt: skip


def _moment(text: str, *, day_end: bool = False) -> datetime:
    try:
        if text.strip()[-1:].lower() in ("s", "m", "h", "d"):
            return datetime.now(UTC) - timedelta(seconds=common.parse_seconds(text))
        moment = datetime.fromisoformat(text.strip())
        if day_end and len(text.strip()) <= len("2026-12-20"):
            moment += timedelta(days=1, microseconds=-1)
        return moment.astimezone()
    except (ValueError, OverflowError, OSError):
        raise ValueError(
            f'{text!r} is not a time; write it as 2026-12-20, "2026-12-20 14:30", or 2h for two '
            "hours ago"
        ) from None


@audit.command()
@click.argument("logs", metavar="KEYS...", nargs=-1, required=True, type=common.PATH)
@click.option(
    "--since", type=common.Parsed("TIME", _moment),
    help='As 2026-12-20 or "2026-12-20 14:30" in local time, or 2h for two hours ago.',
)  # fmt: skip
@click.option("--until", type=common.Parsed("TIME", partial(_moment, day_end=True)))
@click.option("--client", metavar="NAME")
@click.option("--device", metavar="NAME", help="A device or a stream.")
@click.option("--unit", type=click.IntRange(0, 255))
@click.option(
    "--address", type=click.IntRange(0, 65535), metavar="N",
    help="A register or coil, also inside a block. Holding register 40001 is address 0.",
)  # fmt: skip
@_trust
@common.as_json
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, for a spreadsheet.")
def show(
    logs: tuple[Path, ...],
    trusted: dict[str, str] | None,
    as_json: bool,
    as_csv: bool,
    **asked: Any,
) -> None:
    """List who wrote what and when, with refusals and streams, oldest first.

    KEYS is a server's keys directory, its audit directory, or one file. Several are merged by time.
    The logs are verified as they are read, and a finding makes it exit 1.
    """
    if as_json and as_csv:
        raise click.UsageError("give --json or --csv, not both")
    question, reports = Question(**asked), {log: Report() for log in logs}
    sources = [
        read(_log_files(log), report, trusted, whole=log.is_dir())
        for log, report in reports.items()
    ]
    answers = (question.select(filter(None, map(action_of, source))) for source in sources)
    write = audit_output.as_json if as_json else audit_output.as_csv if as_csv else None
    count = (write or audit_output.as_text)(heapq.merge(*answers, key=lambda row: row.time))
    sys.stdout.flush()
    remarks = [] if count else ["No entry matches."]
    if not count and question.address and 40001 <= question.address <= 49999:
        remarks.append(f"Addresses count from 0, so try --address {question.address - 40001}.")
    if question.unreadable:
        remarks.append(
            f"{question.unreadable} streams or other functions could have changed it too; "
            "leave out --address to see them."
        )
    remarks += [f"FAILED  {log}: {text}" for log in reports for text in reports[log].problems]
    for remark in remarks:
        click.echo(printable(remark), err=True)
    sys.exit(1 if any(report.problems for report in reports.values()) else 0)


@audit.command()
@click.argument("log", type=common.PATH)
@_trust
@click.option("--head", metavar="HASH", help="A head noted earlier, which the log must still hold.")
@common.as_json
def verify(log: Path, trusted: dict[str, str] | None, head: str | None, as_json: bool) -> None:
    """Find edited, removed and reordered entries, and check every signature.

    LOG is the audit directory, the server's keys directory, or one file. Exits 1 on a finding.
    """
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
