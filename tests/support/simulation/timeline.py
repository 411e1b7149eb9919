"""Virtual time: one queue of everything that is due, in all simulated processes."""

import contextlib
import heapq
import itertools
import math

DAY = 86400.0
_EPOCH = 1_900_000_000.0
# A real timer is never early. Without this, rounding could wake a task just before its deadline.
_LATE = 1e-6


class Timeline:
    def __init__(self):
        self.now = 1000.0
        """Monotonic time."""
        self.wall_offset = _EPOCH
        self.slack = 0.0
        """If set, timers ring at the next multiple of this, as under a kernel that saves power."""
        self._queue = []
        self._order = itertools.count()

    def schedule(self, when, loop, handle):
        # Ties go by process, so that the order in which one walks a set cannot reorder the others.
        heapq.heappush(self._queue, (when, loop.number, next(self._order), loop, handle))

    def schedule_timer(self, when, loop, handle):
        when = max(when, self.now) + _LATE
        if self.slack:
            when = math.ceil(when / self.slack) * self.slack
        self.schedule(when, loop, handle)

    def run(self, seconds, until=None):
        """Stop early, and return True, once `until()` holds."""
        end, queue = self.now + seconds, self._queue
        while not (until and until()):
            if not queue or queue[0][0] > end:
                self.now = end
                return False
            when, _, _, loop, handle = heapq.heappop(queue)
            if not handle.cancelled():
                self.now = when
                loop.dispatch(handle)
        return True

    @contextlib.contextmanager
    def alone_with(self, loop):
        """Run one loop to its end, while time stands still for all the others."""
        now, queue = self.now, self._queue
        self._queue = sorted(entry for entry in queue if entry[3] is loop)
        try:
            yield
        finally:
            self.now = now
            self._queue = sorted(entry for entry in queue if entry[3] is not loop)
