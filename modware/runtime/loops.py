"""Background loops that must outlive a bug."""

import asyncio
from collections.abc import Awaitable, Callable

from modware.protocol import limits
from modware.runtime.events import log


async def restart_on_error(work: Callable[[], Awaitable[None]]) -> None:
    """Start `work` again if it raises. Revocations would otherwise stop arriving, unnoticed."""
    while True:
        try:
            await work()
        except Exception:
            log.exception("internal error")
        await asyncio.sleep(limits.RETRY_IDLE)
