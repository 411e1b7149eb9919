"""Small asyncio helpers."""

import asyncio
import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

# Its own pool, so that a stuck disk or name lookup cannot starve the handshakes.
_key_threads = ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "keys")


def in_key_thread(operation: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
    """Run a private-key operation."""
    return asyncio.get_running_loop().run_in_executor(_key_threads, operation, *arguments)


class _OwnThread(Executor):
    def __init__(self, daemon: bool) -> None:
        self._daemon = daemon

    def submit(self, operation: Callable[..., T], /, *arguments: Any, **named: Any) -> Future[T]:
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(operation(*arguments, **named))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, name="key-maker", daemon=self._daemon).start()
        return future


def in_key_maker(
    operation: Callable[..., T], *arguments: Any, in_token: bool = False
) -> asyncio.Future[T]:
    """Run an operation that may make a key, which takes a small computer minutes.

    It holds up no other work, and the process may exit in the middle of it. The exit does wait
    for a token, which would otherwise be left with a key that no file names.
    """
    executor = _OwnThread(daemon=not in_token)
    return asyncio.get_running_loop().run_in_executor(executor, operation, *arguments)


async def cancel(tasks: Iterable[asyncio.Task[Any] | None]) -> None:
    running = [task for task in tasks if task is not None]
    for task in running:
        task.cancel()
    await asyncio.gather(*running, return_exceptions=True)


async def wait(event: asyncio.Event, seconds: float | None) -> None:
    """Until the event is set or the time is up. Clears the event."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    event.clear()


class Alarm:
    """One timer for many deadlines.

    It only ever moves earlier, so a request that is answered in time costs no timer operation.
    The callback must look at the clock, and set the alarm again for whatever is not yet due.
    """

    __slots__ = ("at", "_callback", "_handle")

    def __init__(self, callback: Callable[[], None]) -> None:
        self.at = math.inf
        self._callback = callback
        self._handle: asyncio.Handle | None = None

    def set(self, when: float) -> None:
        if when < self.at:
            self.cancel()
            self.at = when
            delay = max(when - time.monotonic(), 0.001)  # uvloop's timers count milliseconds
            self._handle = asyncio.get_running_loop().call_later(delay, self._ring)

    def cancel(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
        self.at, self._handle = math.inf, None

    def _ring(self) -> None:
        self.at, self._handle = math.inf, None
        self._callback()


class Background:
    """Tasks that nobody awaits, held so that they can all be cancelled."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def cancel(self) -> None:
        await cancel(self._tasks)
