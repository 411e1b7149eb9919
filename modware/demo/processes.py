"""The demo's child processes: the same commands that an operator would type."""

import asyncio
import contextlib
import json
import os
import socket
import sys
from asyncio.subprocess import DEVNULL, PIPE, STDOUT
from collections import deque
from pathlib import Path
from typing import Any

from modware.errors import SetupError

_PATIENCE = 300.0  # for a service to start, on the slowest computer


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


async def _spawn(directory: Path, *words: str) -> asyncio.subprocess.Process:
    # The user's own KeyServer, if the environment names one, must stay out of this.
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("KEYSERVER_", "MODWARE_"))
    }
    return await asyncio.create_subprocess_exec(
        sys.executable, "-m", *words, cwd=directory, env=environment,
        stdin=DEVNULL, stdout=PIPE, stderr=STDOUT,
    )  # fmt: skip


class Service:
    def __init__(self, name: str, process: asyncio.subprocess.Process) -> None:
        self._name, self.process = name, process
        self._lines: deque[dict[str, Any]] = deque(maxlen=200)
        self.reader = asyncio.create_task(self._read())

    async def _read(self) -> None:
        assert self.process.stdout
        async for line in self.process.stdout:
            try:
                self._lines.append(json.loads(line))
            except ValueError:
                self._lines.append({"event": line.decode(errors="replace").strip()})

    async def logged(self, words: str, times: int = 1) -> dict[str, Any]:
        """Wait for a log line."""
        for _ in range(int(_PATIENCE / 0.02)):
            found = [line for line in self._lines if words in line["event"]]
            if len(found) >= times:
                return found[times - 1]
            if self.reader.done():
                break
            await asyncio.sleep(0.02)
        last = self._lines[-1]["event"] if self._lines else "nothing"
        raise SetupError(
            "demo_failed", f"`{self._name}` never got to {words!r}; it last said: {last}"
        )


class Processes:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._started: list[Service] = []

    async def _start(self, *words: str) -> Service:
        service = Service(" ".join(words[:2]), await _spawn(self._directory, *words))
        self._started.append(service)
        return service

    async def serve(self, *words: str) -> Service:
        return await self._start(*words, "--log-format", "json")

    async def run(self, *words: str) -> None:
        """Without a time limit, since the command may make a key."""
        command = await self._start(*words)
        await asyncio.shield(command.reader)
        if await command.process.wait():
            await command.logged("its end")

    async def stop(self) -> None:
        for service in reversed(self._started):
            with contextlib.suppress(ProcessLookupError):
                service.process.terminate()
                try:
                    await asyncio.wait_for(service.process.wait(), 10)
                except TimeoutError:
                    service.process.kill()
                    await service.process.wait()
