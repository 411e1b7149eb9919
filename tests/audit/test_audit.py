"""The audit log's writer and verifier, with real files and no services."""

import asyncio
import errno
import json
import os
import threading

import pytest

from modware.audit import chain, writer
from modware.audit.settings import AuditSettings
from modware.audit.verify import verify
from modware.audit.writer import AuditLog
from modware.protocol import limits
from modware.protocol.crypto import Label
from modware.protocol.requests import write_statement
from modware.runtime.events import Events
from tests.support.errors import fails_with
from tests.support.master import write
from tests.support.tools import key


def open_log(directory, signer="plc1", **settings):
    log = AuditLog(AuditSettings(**settings), directory, "plc1", lambda: key(signer), Events())
    log.append({"event": "start", "server": "plc1", "dry_run": False})
    log.start()
    return log


def signed_write(serial, signer="hmi"):
    pdu = write(16, serial)
    statement = write_statement(bytes(32), serial, "hmi", "plc1", b"pump", 1, pdu)
    entry = {"event": "write", "client": "hmi", "device": "pump", "unit": 1, "function": 6}
    entry |= {"addresses": "16", "pdu": pdu.hex(), "outcome": "ok", "session": bytes(32).hex()}
    signature = key(signer).sign(Label.WRITE, statement).hex()
    entry |= {"serial": serial, "asked_device": b"pump".hex(), "signature": signature}
    return entry, key(signer).public


async def record(directory, count=4, signed=False, **settings):
    log = open_log(directory, **settings)
    for number in range(1, count + 1):
        log.append(*signed_write(number) if signed else ({"event": "write", "n": number},))
    await log.stop()
    return log


def paths(directory):
    return [path for _, path in chain.log_files(directory)]


def trust():
    return {key(name).public.fingerprint.hex(): name for name in ("hmi", "plc1", "other")}


def check(directory, **options):
    return verify(paths(directory), trust(), **options)


def entries(directory):
    return [
        json.loads(line) for path in paths(directory) for line in path.read_bytes().splitlines()
    ]


def rechain(directory, edited):
    """What a forger with no private key can do: write any entries, with a perfect chain."""
    lines, previous = [], chain.START
    for seq, entry in enumerate(edited, 1):
        fields = {k: v for k, v in entry.items() if k not in ("v", "seq", "time", "prev", "hash")}
        line, previous = chain.encode(seq, entry["time"], fields, previous)
        lines.append(line)
    paths(directory)[0].write_bytes(b"".join(lines))


async def eventually(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.01)


async def test_an_untouched_log_is_intact_across_restarts(tmp_path):
    await record(tmp_path, signed=True)
    await record(tmp_path)
    report = check(tmp_path)
    assert (report.problems, report.notes, report.signed_writes, report.unsealed) == ([], [], 4, 0)
    assert paths(tmp_path)[0].stat().st_mode & 0o777 == 0o600


async def test_every_edit_removal_and_swap_of_a_line_is_found(tmp_path):
    await record(tmp_path)
    [path], head = paths(tmp_path), check(tmp_path).head
    lines = path.read_bytes().splitlines(keepends=True)
    for at, line in enumerate(lines):
        before, after = lines[:at], lines[at + 1 :]
        forgeries = [
            [*before, line.replace(b'"time":"2', b'"time":"1'), *after],
            [*before, b"?\n", *after],
        ]
        if after:
            forgeries += [[*before, *after], [*before, after[0], line, *after[1:]]]
        for forged in forgeries:
            path.write_bytes(b"".join(forged))
            assert verify([path]).problems, (at, forged)
    path.write_bytes(b"".join(lines[:-1]))
    assert "cut or rewritten" in verify([path], head=head).problems[0]


async def test_an_entry_that_is_edited_and_hashed_again_breaks_the_next(tmp_path):
    await record(tmp_path)
    [path], logged = paths(tmp_path), entries(tmp_path)
    lines = path.read_bytes().splitlines(keepends=True)
    lines[3] = chain.encode(4, logged[3]["time"], {"event": "write", "n": 9}, logged[3]["prev"])[0]
    path.write_bytes(b"".join(lines))
    assert verify([path]).problems == [
        f"{path.name}:5: entry 5 does not follow from entry 4: one was edited"
    ]


async def test_a_chain_that_is_rebuilt_fails_at_its_seal(tmp_path):
    await record(tmp_path)
    logged = entries(tmp_path)
    rechain(tmp_path, logged)
    assert not check(tmp_path).problems
    rechain(tmp_path, [entry for entry in logged if entry.get("n") != 2])
    assert "the signature of entry" in check(tmp_path).problems[0]
    rechain(tmp_path, [entry for entry in logged if entry["event"] != "seal"])
    assert "no valid seal" in check(tmp_path).problems[0]


async def test_a_log_sealed_by_another_enrolled_key_is_not_trusted(tmp_path):
    await record(tmp_path, signer="other")
    assert not verify(paths(tmp_path)).problems
    assert "does not give plc1" in check(tmp_path).problems[0]


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        ({"pdu": write(16, 999).hex()}, "is wrong"),
        ({"unit": 2}, "is wrong"),
        ({"client": "other"}, "is wrong"),
        ({"addresses": "17"}, "does not describe"),
        ({"device": "fan"}, "does not describe"),
        ({"signature": "zz"}, "has a wrong one"),
        ("repeat", "repeats an earlier signed write"),
        ("own key", "does not give hmi"),
    ],
    ids=str,
)
async def test_not_even_the_server_can_pin_a_write_on_a_client(tmp_path, change, finding):
    log = open_log(tmp_path)
    log.append(*signed_write(1))
    entry, public = signed_write(
        1 if change == "repeat" else 2, "plc1" if change == "own key" else "hmi"
    )
    log.append(entry | change if isinstance(change, dict) else entry, public)
    await log.stop()
    [problem] = check(tmp_path).problems
    assert finding in problem


async def test_the_log_rotates_and_what_is_kept_still_verifies(tmp_path):
    await record(tmp_path, 40, signed=True, max_bytes=12_000, keep=3)
    kept, report = paths(tmp_path), check(tmp_path)
    assert len(kept) == 3 and all(path.stat().st_size < 12_000 + 4500 for path in kept)
    assert not report.problems and 0 < report.signed_writes < 40
    assert not verify(kept[1:2], trust(), whole=False).problems
    assert "removed" in verify(kept[1:]).problems[0]
    assert "removed" in verify(kept[::2]).problems[0]


@pytest.mark.parametrize("torn", [b'{"v":1,"seq":', b"\0" * 4096, b"\r\0\n\0"])
async def test_a_torn_last_line_is_reported_kept_and_written_past(tmp_path, torn):
    await record(tmp_path)
    with paths(tmp_path)[0].open("ab") as file:
        file.write(torn)
    report = check(tmp_path)
    assert not report.problems and "torn" in report.notes[0]
    log = await record(tmp_path)
    report = check(tmp_path)
    assert log._events.total("audit_torn") == 1
    assert not report.problems and "torn" in report.notes[0]
    assert torn in paths(tmp_path)[0].read_bytes()


async def test_a_crash_shows_as_a_start_without_a_stop(tmp_path):
    await record(tmp_path)
    [path] = paths(tmp_path)
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:4])[:-1])
    await record(tmp_path)
    report = check(tmp_path)
    assert not report.problems and "had not stopped cleanly" in report.notes[0]


async def test_entries_wait_out_a_failing_disk_and_those_past_the_backlog_are_counted(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(limits, "AUDIT_BACKLOG", 10)
    monkeypatch.setattr(writer, "_RETRY", 0.01)
    monkeypatch.setattr(writer, "_SYNC_INTERVAL", 0)
    log = open_log(tmp_path, required=True)
    await eventually(lambda: paths(tmp_path) and b"seal" in paths(tmp_path)[0].read_bytes())
    assert not log.blocks_writes

    def full(_):
        raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as disk:
        disk.setattr(os, "fsync", full)
        for number in range(13):
            log.append({"event": "write", "n": number})
        await eventually(lambda: log.problem)
        assert "No space left" in log.problem and log.blocks_writes
    await eventually(lambda: not log.blocks_writes)
    await log.stop()
    report = check(tmp_path)
    assert [entry["n"] for entry in entries(tmp_path) if "n" in entry] == list(range(10))
    assert not report.problems and "3 entries were lost" in report.notes[0]
    assert log._events.total("audit_lost") == 3


async def test_two_servers_cannot_share_a_log(tmp_path):
    log = open_log(tmp_path)
    with fails_with("audit_in_use"):
        open_log(tmp_path)
    await log.stop()


def test_format_1_stays_readable(tmp_path):
    line = (
        b'{"v":1,"seq":1,"time":"2026-01-01T00:00:00.000+00:00","event":"file","server":"plc1",'
        b'"kept_from":1,"prev":"' + b"0" * 64 + b'",'
        b'"hash":"a992a052c772fe447eaf8d28b88ba6ef265a1fc598385e1e75d41d28c6ddcac8"}\n'
    )
    (tmp_path / "audit-000000000001.jsonl").write_bytes(line)
    report = verify(paths(tmp_path))
    assert (report.entries, report.problems) == (1, [])


async def test_an_unexpected_error_does_not_end_the_log(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_RETRY", 0.01)
    with monkeypatch.context() as patch:
        patch.setattr(writer, "find_end", lambda _: 1 / 0)
        log = open_log(tmp_path, required=True)
        await eventually(lambda: log.problem)
        assert log.blocks_writes
    await eventually(lambda: not log.blocks_writes)
    await log.stop()
    assert not check(tmp_path).problems


async def test_a_disk_that_hangs_counts_as_failing(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "AUDIT_STALL", 0.05)
    released = threading.Event()
    monkeypatch.setattr(os, "fsync", lambda _: released.wait(20))
    log = open_log(tmp_path, required=True)
    await eventually(lambda: "stalled" in log.problem)
    assert log.blocks_writes
    released.set()
    await eventually(lambda: not log.blocks_writes)
    await log.stop()
