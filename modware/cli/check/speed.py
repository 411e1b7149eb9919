"""What `modware check` says of a link's round trip."""

import contextlib
from collections.abc import AsyncIterator, Callable, Sequence

from modware.cli import output
from modware.errors import LinkError, ModwareError, is_timeout
from modware.protocol import limits
from modware.protocol.times import LinkTimes, suggest_patience
from modware.transport.address import Address
from modware.transport.handshakes import measure_round_trip


def describe(round_trip: float) -> str:
    shown = f"{round_trip:.1f} s" if round_trip >= 1 else output.milliseconds(round_trip)
    return f"round trip {shown}"


def too_slow(round_trip: float, name: str, times: LinkTimes) -> str:
    """Empty unless one lost packet would use up the link's patience."""
    if 3 * round_trip <= max(times.patience, limits.CONNECT_TIMEOUT):
        return ""
    return f"the link is slow, with a {describe(round_trip)}; {suggest_patience(name, times)}"


@contextlib.asynccontextmanager
async def measured_on_timeout(
    addresses: Callable[[], Sequence[Address]], name: str, times: LinkTimes
) -> AsyncIterator[None]:
    """Tells a link that is too slow for its patience from one that is dead."""
    try:
        yield
    except ModwareError as error:
        for address in addresses() if is_timeout(error) else ():
            round_trip = await measure_round_trip(address)
            if round_trip is not None:
                cause = str(error).partition("; ")[0]
                raise LinkError(
                    error.code,
                    f"{cause}, though {address} answers with a {describe(round_trip)}; "
                    f"{suggest_patience(name, times)}",
                ) from None
        raise
