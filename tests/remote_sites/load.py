"""Masters that keep numbered writes outstanding, judged by the soak's ledger."""

import contextlib
import struct
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from time import monotonic

from tests.remote_sites.plant import eventually
from tests.soak.ledger import OK, Ledger
from tests.support.master import adu, failure, write

LAG = 1.0
"""Ages are measured from outside, so they include the time that busy processes wait to run."""


class Load:
    """One master for each of `depths`, with that many writes outstanding at a register of its own.

    Each waits for `pause` seconds after a reply.
    """

    def __init__(self, plant, depths, pause=0.05):
        self._ledger, self._device, self._pause = Ledger(), plant.device, pause
        self._masters = [(plant.master(), depth) for depth in depths]
        self._stop = Event()
        self.waits = []
        """Of each acknowledged write, in seconds."""

    def __enter__(self):
        self._pool = ThreadPoolExecutor(len(self._masters))
        self._running = [
            self._pool.submit(self._run, index, *each) for index, each in enumerate(self._masters)
        ]
        return self

    def __exit__(self, *_):
        self._stop.set()
        with contextlib.ExitStack() as results, self._pool:
            for running in self._running:
                results.callback(running.result)

    def _run(self, index, master, depth):
        waiting = deque()
        while not self._stop.is_set() or waiting:
            while len(waiting) < depth and not self._stop.is_set():
                number = self._ledger.sent(index, now := monotonic())
                waiting.append((number, now, master.send(write(index, number))))
            if not waiting:
                return
            reply, (number, sent, transaction) = master.receive(), waiting.popleft()
            request = write(index, number)
            if reply == adu(transaction, 1, request):
                self._ledger.replied(index, number, OK)
                self.waits.append(monotonic() - sent)
            else:
                assert reply == adu(transaction, 1, failure(request, reply[-1]))
                self._ledger.replied(index, number, reply[-1])
            self._stop.wait(self._pause)

    def wait_for_more(self, seconds):
        """Until each master has had more writes acknowledged than it has outstanding now."""
        done = self._ledger.acknowledged
        goals = {n: done[n] + depth for n, (_, depth) in enumerate(self._masters)}
        eventually(lambda: all(done[n] > goals[n] for n in goals), seconds, "acknowledged writes")

    def outcomes(self):
        return self._ledger.outcomes()

    def violations(self, timeout):
        """By the device's own record. Ask once, when nothing is on its way any more."""
        for heard in self._device.heard:
            if heard.pdu[0] == 6:
                self._ledger.delivered(*struct.unpack("!xHH", heard.pdu), heard.time)
        return self._ledger.violations(timeout + LAG)
