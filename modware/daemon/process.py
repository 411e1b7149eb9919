"""Runs a service as a process: the event loop, signals, reloading and a clean stop."""

import asyncio
import contextlib
import gc
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

from modware.daemon import systemd
from modware.daemon.monitor import Monitor, Service
from modware.daemon.reloading import Reloader
from modware.runtime import tasks
from modware.runtime.events import log
from modware.transport.address import Address

T = TypeVar("T")


def run(main: Coroutine[Any, Any, T]) -> T:
    """asyncio.run, on uvloop where it is installed."""
    try:
        from uvloop import new_event_loop
    except ImportError:
        new_event_loop = None  # type: ignore[assignment]
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        return runner.run(main)


def _raise_descriptor_limit() -> None:
    """The usual soft limit of 1,024 is below what the listeners' own caps allow."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 65536 if hard == resource.RLIM_INFINITY else min(hard, 65536)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def on_signal(names: tuple[str, ...], callback: Callable[[], object]) -> None:
    loop = asyncio.get_running_loop()
    for name in names:
        if not hasattr(signal, name):
            continue
        if sys.platform == "win32":
            signal.signal(getattr(signal, name), lambda *_: loop.call_soon_threadsafe(callback))
        else:
            loop.add_signal_handler(getattr(signal, name), callback)


async def serve(
    service: Service,
    *,
    keys: Path | None = None,
    metrics: Address | None = None,
    reload: Callable[[], Awaitable[None]] | None = None,
) -> None:
    """Until SIGINT or SIGTERM. `keys` is where `modware status` will look for this process."""
    _raise_descriptor_limit()
    stopping, reloader = asyncio.Event(), Reloader(reload, service.events)
    on_signal(("SIGINT", "SIGTERM"), stopping.set)
    on_signal(("SIGHUP",), reloader.ask)
    monitor = Monitor(service, reloader)
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(service.stop)
        stack.callback(monitor.stop)
        await service.start()
        await monitor.start(keys, metrics)
        chores = [
            asyncio.create_task(systemd.feed_watchdog()),
            asyncio.create_task(reloader.run()),
        ]
        stack.push_async_callback(tasks.cancel, chores)
        gc.freeze()  # a full collection would otherwise walk every imported module
        systemd.notify("READY=1")
        await stopping.wait()
        systemd.notify("STOPPING=1")
    log.info("stopped")
