"""Checks an audit log: its chain, its seals and the signatures of its writes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from modware.audit import chain
from modware.errors import ProtocolError
from modware.modbus.dialects import DIALECTS, STANDARD
from modware.protocol.crypto import Label, PublicKey, sha256
from modware.protocol.requests import write_statement
from modware.runtime import files

_MAX_FINDINGS = 100
_BLOCK = 4096


@dataclass
class Report:
    entries: int = 0
    signed_writes: int = 0
    seals: int = 0
    unsealed: int = 0
    head: str = chain.START
    problems: list[str] = field(default_factory=list)
    """Signs of tampering."""
    notes: list[str] = field(default_factory=list)
    """What a crash or a full disk explains."""


def _lines(paths: Sequence[Path]) -> Iterator[tuple[str, bytes]]:
    for path in paths:
        with files.explained("read", path), path.open("rb") as file:
            for number, line in enumerate(iter(lambda: file.readline(chain.MAX_LINE), b""), 1):
                yield f"{path.name}:{number}", line


class _Verifier:
    def __init__(self, report: Report, trusted: Mapping[str, str] | None) -> None:
        self.report = report
        self._trusted = trusted
        self._keys: dict[str, PublicKey] = {}
        self._serials: dict[tuple[str, int], int] = {}  # a bit for each, in blocks
        self.problems_found = 0
        self.server = ""
        self._running = False
        self.seq: int | None = None
        self.first_seq = self.kept_from = 1

    def _add(self, findings: list[str], where: str, what: str) -> None:
        if len(findings) < _MAX_FINDINGS:
            findings.append(f"{where}: {what}")

    def problem(self, where: str, what: str) -> None:
        self.problems_found += 1
        self._add(self.report.problems, where, what)

    def note(self, where: str, what: str) -> None:
        self._add(self.report.notes, where, what)

    def entry(self, where: str, line: bytes, entry: dict[str, Any]) -> None:
        report, seq = self.report, entry["seq"]
        if entry["v"] != chain.FORMAT:
            self.problem(where, f"entry {seq} has format {entry['v']}; upgrade Modware")
        if not chain.is_intact(line, entry):
            self.problem(where, f"entry {seq} was edited")
        if self.seq is None:
            self.first_seq = seq
        elif seq != self.seq + 1:
            self.problem(
                where, f"entry {seq} follows {self.seq}: entries were removed or reordered"
            )
        elif entry["prev"] != report.head:
            self.problem(
                where, f"entry {seq} does not follow from entry {self.seq}: one was edited"
            )
        self.seq, report.head = seq, entry["hash"]
        report.entries += 1
        report.unsealed += 1
        try:
            self._content(where, entry)
        except (
            KeyError,
            TypeError,
            ValueError,
            AttributeError,
            OverflowError,
            IndexError,
            ProtocolError,
        ):
            self.problem(where, f"entry {seq} lacks a field or a key, or has a wrong one")

    def _content(self, where: str, entry: dict[str, Any]) -> None:
        event = entry["event"]
        if event in ("file", "start"):
            self.server = entry["server"]
        if event == "file":
            self.kept_from = int(entry["kept_from"])
        elif event == "key":
            key = PublicKey(bytes.fromhex(entry["public_key"]))
            self._keys[key.fingerprint.hex()] = key
        elif event == "gap":
            self.note(
                where, f"{int(entry['lost'])} entries were lost: the disk failed or fell behind"
            )
        elif event in ("start", "stop"):
            if event == "start" and self._running:
                self.note(
                    where, "the server had not stopped cleanly; its last entries may be missing"
                )
            self._running = event == "start"
        elif event == "seal":
            statement = chain.seal_statement(self.server, entry["prev"])
            if self._signed(where, entry, self.server, Label.AUDIT, statement):
                self.report.seals += 1
                self.report.unsealed = 0
        elif "signature" in entry:
            self._write(where, entry)

    def _write(self, where: str, entry: dict[str, Any]) -> None:
        pdu, asked = bytes.fromhex(entry["pdu"]), bytes.fromhex(entry["asked_device"])
        session, serial, client = entry["session"], entry["serial"], entry["client"]
        statement = write_statement(
            bytes.fromhex(session), serial, client, self.server, asked, entry["unit"], pdu
        )
        shown = {name: entry[name] for name in ("function", "addresses") if name in entry}
        dialect = DIALECTS.get(str(entry.get("dialect")), STANDARD)
        if shown != dialect.describe(pdu) or (
            asked and entry["device"] not in (None, asked.decode())
        ):
            self.problem(where, f"entry {entry['seq']} does not describe the write that was signed")
        block, bit = (session.lower(), serial // _BLOCK), 1 << serial % _BLOCK
        if self._serials.get(block, 0) & bit:
            self.problem(where, f"entry {entry['seq']} repeats an earlier signed write")
        self._serials[block] = self._serials.get(block, 0) | bit
        self.report.signed_writes += self._signed(where, entry, client, Label.WRITE, statement)

    def _signed(
        self, where: str, entry: dict[str, Any], name: str, label: Label, statement: bytes
    ) -> bool:
        key = self._keys[entry["key"]]
        if not key.verifies(label, statement, bytes.fromhex(entry["signature"])):
            self.problem(where, f"the signature of entry {entry['seq']} is wrong")
        elif self._trusted is not None and self._trusted.get(entry["key"]) != name:
            self.problem(
                where,
                f"entry {entry['seq']} is signed by a key that the trust file "
                f"does not give {name}; if that file is older than the key, export it again",
            )
        else:
            return True
        return False


class Checked(NamedTuple):
    server: str
    entry: dict[str, Any]
    intact: bool
    """Nothing is wrong with it, or with how it follows the entry before."""


def verify(
    paths: Sequence[Path],
    trusted: Mapping[str, str] | None = None,
    head: str | None = None,
    *,
    whole: bool = True,
) -> Report:
    report = Report()
    for _ in read(paths, report, trusted, head, whole=whole):
        pass
    return report


def read(
    paths: Sequence[Path],
    report: Report,
    trusted: Mapping[str, str] | None = None,
    head: str | None = None,
    *,
    whole: bool = True,
) -> Iterator[Checked]:
    """Each entry, one at a time. `report` is complete when they have all been taken.

    `trusted` maps fingerprints in hex to names. `head` is a hash noted earlier, elsewhere.

    `whole` says that `paths` should be all that the server has kept.
    """
    verifier = _Verifier(report, trusted)
    damaged_at, damaged, cut_short = "", b"", False
    for where, line in _lines(paths):
        entry, found_before = chain.decode(line), verifier.problems_found
        if entry is None:
            damaged_at, cut_short = damaged_at or where, not line.endswith(b"\n")
            damaged = (damaged + line)[-(2**20) :]
            continue
        if damaged_at:
            marked = entry.get("sha256") == sha256(damaged.rstrip(b"\n")).hex()
            if entry["event"] == "torn" and marked:
                verifier.note(damaged_at, "a torn line, which the server marked when it started")
            else:
                verifier.problem(damaged_at, "the line is not an entry: it was edited")
            damaged_at, damaged = "", b""
        verifier.entry(where, line, entry)
        if entry["hash"] == head:
            head = None
        yield Checked(verifier.server, entry, verifier.problems_found == found_before)
    if damaged_at and cut_short:
        verifier.note(damaged_at, "the last line is torn, as after a crash or a full disk")
    elif damaged_at:
        verifier.problem(damaged_at, "the line is not an entry: it was edited")
    if verifier.seq is None:
        verifier.problem("the log", "it holds no entry")
    if whole and verifier.first_seq > verifier.kept_from:
        missing = f"{verifier.kept_from}-{verifier.first_seq - 1}"
        verifier.problem("the start", f"entries {missing} were removed")
    if trusted is not None and not verifier.report.seals:
        verifier.problem("the log", "it has no valid seal, so anybody could have written it")
    if head:
        verifier.problem("the end", "the given head is not in the log: it was cut or rewritten")
