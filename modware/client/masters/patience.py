"""Notices a master that gives up on a request before we do.

Such a master takes our late exception for the reply to its next request, and then stays one reply
behind for good. Talking to the device itself it would have heard nothing, so that is what it gets.
"""

_BURST = 0.05  # requests this close together come from a master that pipelines
_SLOW = 0.9  # most masters wait for at least a second
_HOLD = 0.25


class Patience:
    __slots__ = ("pipelines", "gives_up", "_may_be_behind")

    def __init__(self) -> None:
        self.pipelines = False
        """It keeps several requests going, and waits for each."""
        self.gives_up = False
        self._may_be_behind = False

    def overtaken(self, waited: float) -> bool:
        """It has sent a request this long after one that has no reply yet. Whether it gave up."""
        if waited >= _SLOW or (self._may_be_behind and waited >= _BURST):
            self.gives_up = True
        elif waited < _BURST and not self.gives_up:
            self.pipelines = True
        return self.gives_up

    def hold_for(self, waited: float) -> float:
        """How long to keep an exception back, to see whether the master has just moved on."""
        return _HOLD if waited >= _SLOW and not (self.pipelines or self.gives_up) else 0.0

    def misses(self, waited: float, overtaken: bool) -> bool:
        """Whether an exception that is about to go out would come too late."""
        late = (overtaken or waited >= _SLOW) and not self.pipelines
        self._may_be_behind |= late
        return late and self.gives_up
