"""A service whose event loop stands still once the file `hang` is in its directory."""

import asyncio
import sys
import time
from pathlib import Path

from modware.daemon import process
from modware.daemon.windows import host
from modware.runtime.events import Events


class Hanging:
    def __init__(self, keys):
        self.events, self._keys = Events(), keys

    async def start(self):
        self._task = asyncio.create_task(self._hang())

    async def _hang(self):
        while not (self._keys / "hang").exists():
            await asyncio.sleep(0.1)
        host.HUNG = 3
        time.sleep(600)

    async def stop(self):
        self._task.cancel()

    def status(self):
        return {"role": "test", "problems": []}


if __name__ == "__main__":
    keys = Path(sys.argv[1])
    process.run(process.serve(Hanging(keys), keys=keys))
