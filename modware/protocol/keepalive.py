"""When a session sends a heartbeat, and when it takes its peer for dead.

Each end waits as long as it has been told to. But it sends less often only once the peer has stated
times of its own, since an older peer would end a quiet session. From then on only the initiator
starts a heartbeat, and the responder answers each at once.
"""

import math

from modware.errors import LinkError
from modware.protocol import limits
from modware.protocol.times import DEFAULT_TIMES, LinkTimes, larger


class Keepalive:
    def __init__(self, heartbeat: float, silence: float, now: float) -> None:
        self._least = LinkTimes(heartbeat, silence - heartbeat)
        self.own = self.declared = DEFAULT_TIMES
        self._theirs = DEFAULT_TIMES
        self.agreed = False
        """The peer has stated its times."""
        self.heartbeat, self.patience = self._least.heartbeat, self._least.patience
        self.at_least_every = math.inf
        """A shorter interval, for an initiator that needs to hear from its peer more often."""
        self.arriving = now
        """When bytes last came, whether or not they made a whole record."""
        self.asked: tuple[int, float] | None = None
        """The clock in the heartbeat that waits for its answer, and when that was sent."""
        self._spared_until = 0.0

    def set_own(self, times: LinkTimes, now: float) -> None:
        self.own = times
        self._combine(now)

    def set_theirs(self, times: LinkTimes, now: float) -> None:
        self._theirs, self.agreed = times, True
        self._combine(now)

    def _combine(self, now: float) -> None:
        self.declared = larger(self.own, self._theirs)
        times = larger(self._least, self.declared)
        heartbeat = times.heartbeat if self.agreed else self._least.heartbeat
        if heartbeat < self.heartbeat or times.patience < self.patience:
            self._spared_until = now + heartbeat + self.patience  # until the peer has heard of it
        self.heartbeat, self.patience = heartbeat, times.patience

    @property
    def silence(self) -> float:
        return self.heartbeat + self.patience

    def check(self, now: float, heard: float, initiator: bool) -> None:
        """Raises if the peer is dead. `heard` is the time of its last good record."""
        life = heard
        if self.declared.patience:
            bound = heard + self.heartbeat + (limits.PATIENT_STEPS - 1) * self.patience
            life = max(heard, min(self.arriving, bound))
        if initiator and self.agreed:
            dead = self.asked is not None and now - max(self.asked[1], life) > self.patience
        else:
            dead = now - life > self.silence
        if dead and now >= self._spared_until:
            raise LinkError("silent", f"nothing heard for {now - life:.0f} s")

    def is_due(self, unsent: float, quiet: float, unanswered: float, tick: float) -> bool:
        """At an initiator that has agreed times: whether to send a heartbeat.

        `unsent` is how long we have sent nothing, `quiet` how long either direction has been idle,
        and `unanswered` how long requests have waited without a word from the peer.
        """
        if self.asked:  # its answer may be behind a long message, and the peer must still hear us
            return unsent >= self.heartbeat + self.patience / 4
        interval = min(self.heartbeat, self.at_least_every)
        return quiet >= interval - tick / 2 or unanswered >= self.patience / 2
