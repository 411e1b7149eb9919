"""How quiet and how slow a link may be, as an operator has declared it at the KeyServer."""

from typing import Annotated

from msgspec import Meta

from modware.errors import LinkError, ModwareError, is_timeout
from modware.protocol import limits
from modware.protocol.codec import Message

Seconds = Annotated[float, Meta(ge=0, le=1e9)]  # finite, so that JSON can store it

SUGGESTED_PATIENCE = 30.0


class LinkTimes(Message, frozen=True):
    """0 means the default, which is also the least that takes effect."""

    heartbeat: Seconds = 0.0
    """The longest silence of an idle link."""
    patience: Seconds = 0.0
    """How long an answer may take."""

    def __bool__(self) -> bool:
        return bool(self.heartbeat or self.patience)

    @property
    def longest_retry(self) -> float:
        """A link that is metered when it is up is metered when its peer is down, too."""
        return max(limits.RETRY_IDLE, self.heartbeat / 10)


DEFAULT_TIMES = LinkTimes()


def larger(*declared: LinkTimes | None) -> LinkTimes:
    """A session takes the larger values of its two ends."""
    given = [DEFAULT_TIMES, *filter(None, declared)]
    return LinkTimes(
        min(max(times.heartbeat for times in given), limits.MAX_HEARTBEAT),
        min(max(times.patience for times in given), limits.MAX_PATIENCE),
    )


def suggest_patience(name: str, times: LinkTimes) -> str:
    seconds = min(max(SUGGESTED_PATIENCE, 2 * times.patience), limits.MAX_PATIENCE)
    return f"raise its patience: keyserver set {name} --patience {seconds:g}"


def with_advice(error: ModwareError, name: str, times: LinkTimes) -> ModwareError:
    """For the log. We cannot tell a dead link from one that is too slow."""
    if not is_timeout(error):
        return error
    return LinkError(error.code, f"{error}; if the link is slow, {suggest_patience(name, times)}")


def describe_older(name: str, lacks: str = "link times, several addresses and dialling out") -> str:
    return f"{name} is too old for {lacks}; upgrade {name}"
