"""Writes the audit log behind the request path: a slow or full disk never delays a reply."""

import asyncio
import contextlib
import copy
import logging
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from modware.audit import chain
from modware.audit.backlog import Backlog
from modware.audit.position import Position, find_end
from modware.audit.settings import AuditSettings
from modware.errors import SetupError, os_reason
from modware.protocol import limits
from modware.protocol.crypto import Label, PrivateKey, PublicKey, sha256
from modware.runtime import files, logs, tasks
from modware.runtime.events import Events, log

_BATCH = 500  # entries encoded in one turn of the loop
_GATHER = 0.01  # entries that come within this time go to disk in one write
_SYNC_INTERVAL = 1.0
_RETRY = 1.0
_STOP_WAIT = 3.0


class AuditLog:
    def __init__(
        self,
        settings: AuditSettings,
        directory: Path,
        name: str,
        key: Callable[[], PrivateKey],
        events: Events,
    ) -> None:
        self._settings, self._directory = settings, directory
        self._name, self._key, self._events = name, key, events
        self._error = ""
        self._backlog = Backlog()
        self._position: Position | None = None
        self._unsealed = self._unsynced = self._stopping = False
        self._sealed_at = self._synced_at = 0.0
        self._work = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._lock: int | None = None

    @property
    def problem(self) -> str:
        if not self._error and self._backlog.stalled:
            return f"the audit log in {self._directory} is not being written: the disk has stalled"
        return self._error

    @property
    def blocks_writes(self) -> bool:
        return self._settings.required and (self._backlog.full or bool(self.problem))

    def takes_unsent(self, client: str) -> bool:
        """Whether to log, and not just count, a request of this client that no device saw."""
        self._work.set()
        return self._backlog.takes_unsent(client)

    def append(self, entry: dict[str, Any], key: PublicKey | None = None) -> None:
        """`key` made the entry's signature."""
        if self._settings.copy_to_log:  # now, so that it does not depend on the disk
            logs.copy_audit_entry({"server": self._name, **entry})
        if not self._backlog.add(entry, key):
            self._events.note("audit_lost", "", "an audit entry is lost", level=logging.ERROR)
        self._work.set()

    def start(self) -> None:
        try:
            self._claim()
        except (OSError, SetupError) as error:
            if getattr(error, "code", "") == "audit_in_use":
                raise
        self._task = asyncio.create_task(self._run())

    def _claim(self) -> None:
        files.make_directory(self._directory)
        if self._lock is None:
            try:
                self._lock = files.lock(self._directory)
            except BlockingIOError:
                raise SetupError(
                    "audit_in_use",
                    f"another server writes to {self._directory}; stop it, or set [audit] dir",
                ) from None

    async def stop(self) -> None:
        if self._task:
            self.append({"event": "stop"})
            self._stopping = True
            await asyncio.wait([self._task], timeout=_STOP_WAIT)
            await tasks.cancel([self._task])
            if self._backlog:
                log.error("audit entries are lost", count=len(self._backlog) + self._backlog.lost)
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    async def _run(self) -> None:
        while True:
            last = self._stopping
            try:
                await self._catch_up(last)
            except Exception as error:  # whatever it is, the log must not end unnoticed
                reason = os_reason(error) if isinstance(error, OSError) else str(error)
                self._error = f"cannot write the audit log in {self._directory}: {reason}"
                self._events.note("audit_failed", "", self.problem, level=logging.ERROR)
                if last:
                    return
                await asyncio.sleep(_RETRY)
                continue
            if self._error:
                self._error = ""
                log.info("the audit log is being written again")
            if last:
                return
            await tasks.wait(
                self._work, _SYNC_INTERVAL if self._unsealed or self._backlog.omitted else None
            )
            await asyncio.sleep(_GATHER)

    async def _catch_up(self, last: bool) -> None:
        if self._position is None:
            await self._open()
        self._backlog.count_omitted(last)
        while self._backlog:
            position = await self._continued()
            count = 0
            for entry, key, at in self._backlog.oldest(_BATCH):
                position.add(entry, key, at)
                count += 1
                if position.size >= self._settings.max_bytes:
                    break
            await self._write(position)
            self._unsealed = True
            self._backlog.written(count)
            self._backlog.count_omitted(last)
            await self._seal_if_due(False)
        await self._seal_if_due(last)
        if self._unsynced and self._position and (last or not self._unsealed or self._sync_due()):
            await self._write(copy.copy(self._position), sync=True)

    def _sync_due(self) -> bool:
        return time.monotonic() - self._synced_at >= _SYNC_INTERVAL

    async def _open(self) -> None:
        await asyncio.to_thread(self._claim)
        position, damaged = await asyncio.to_thread(find_end, self._directory)
        position.size += len(position.lines)
        if position.size == 0:
            self._begin_file(position)
        if damaged:
            message = "the audit log ends in a torn line, which is kept and marked"
            self._events.note("audit_torn", "", message, file=position.path)
            position.add({"event": "torn", "sha256": sha256(damaged.rstrip(b"\n")).hex()})
        await self._write(position)

    def _begin_file(self, position: Position) -> None:
        """`kept_from` tells files that we pruned from files that somebody deleted."""
        earlier = [seq for seq, path in chain.log_files(self._directory) if path != position.path]
        kept = [*earlier, position.seq + 1][-self._settings.keep :]
        position.add({"event": "file", "server": self._name, "kept_from": kept[0]})

    async def _continued(self) -> Position:
        """A copy of the position to add to, in a new file if the present one is full."""
        assert self._position
        if self._position.size >= self._settings.max_bytes:
            await self._seal_if_due(True)
            await self._write(copy.copy(self._position), sync=True)
            position = Position(self._directory / chain.file_name(self._position.seq + 1))
            position.seq, position.hash = self._position.seq, self._position.hash
            await asyncio.to_thread(self._begin_file, position)
            await self._write(position, sync=True)
            await asyncio.to_thread(self._prune)
        return copy.copy(self._position)

    def _prune(self) -> None:
        for _, path in chain.log_files(self._directory)[: -self._settings.keep]:
            path.unlink()

    async def _seal_if_due(self, now: bool) -> None:
        due = now or time.monotonic() - self._sealed_at >= limits.AUDIT_SEAL_INTERVAL
        if not (due and self._unsealed and self._position):
            return
        position, key = copy.copy(self._position), self._key()
        position.announce(key.public)
        statement = chain.seal_statement(self._name, position.hash)
        signature = await tasks.in_key_thread(key.sign, Label.AUDIT, statement)
        position.add(
            {"event": "seal", "server": self._name, "signature": signature.hex()}, key.public
        )
        await self._write(position)
        self._unsealed, self._sealed_at = False, time.monotonic()
        log.info("audit log sealed", seq=position.seq, head=position.hash)

    async def _write(self, position: Position, sync: bool = False) -> None:
        """All of the position's lines or, after a failure, none."""
        sync = sync or self._sync_due()
        try:
            await asyncio.to_thread(_append, position.path, position.lines, sync)
        except Exception:
            self._position = None  # read the disk again, whatever truncation has achieved
            raise
        if sync:
            self._synced_at = time.monotonic()
        position.lines = b""
        self._position, self._unsynced = position, not sync


def _append(path: Path, lines: bytes, sync: bool) -> None:
    """In one piece, since each passage to a thread and back holds up the requests."""
    with open(path, "ab", buffering=0, opener=files.private) as file:
        before = file.tell()
        try:
            while lines:
                lines = lines[file.write(lines) :]
            if sync:
                os.fsync(file.fileno())
        except Exception:
            with contextlib.suppress(OSError):
                file.truncate(before)
            raise
