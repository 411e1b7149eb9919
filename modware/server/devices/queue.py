"""Requests that wait for a device."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

import msgspec


class Owner(Protocol):
    name: str

    def finish(self, job: "Job", outcome: int, payload: bytes) -> None:
        """Called exactly once per job, with the reply's PDU or a reason code."""


class Job(msgspec.Struct, eq=False):  # quicker to make than a class with __init__
    owner: Owner
    number: int
    master: int
    unit: int
    pdu: bytes
    deadline: float
    device: Any = None
    proof: Any = None
    origin: str | None = None
    """The master's address. Reads that are known to be allowed go without."""
    sent_at: float = 0.0
    arrived: float = math.inf
    generation: object = None
    """These two are for sharing.py."""
    hides_write: bool = False
    """A TCP device that lacks its function would find a forbidden write in its body."""

    def __repr__(self) -> str:
        return f"Job({self.number})"  # a vendor's PDU may hold a password


class FairQueue:
    """First in, first out for each client, and clients take turns."""

    __slots__ = ("clients",)

    def __init__(self) -> None:
        self.clients: dict[str, deque[Job]] = {}
        """Only those with work, next in turn first."""

    def __len__(self) -> int:
        return sum(map(len, self.clients.values()))

    def add(self, job: Job, limit: int) -> bool:
        jobs = self.clients.get(job.owner.name)
        if jobs is None:
            self.clients[job.owner.name] = deque((job,))
        elif len(jobs) < limit:
            jobs.append(job)
        else:
            return False
        return True

    def put_back(self, job: Job) -> None:
        """As the very next, so that its client keeps the turn."""
        jobs = self.clients.pop(job.owner.name, deque())
        jobs.appendleft(job)
        self.clients = {job.owner.name: jobs, **self.clients}

    def pop(self, blocked: Callable[[Job], bool] | None = None) -> Job | None:
        """A blocked job holds up the later jobs of its own master, and no others."""
        for client, jobs in self.clients.items():
            index = 0 if blocked is None else _first_free(jobs, blocked)
            if index is not None:
                job = jobs[index]
                del jobs[index], self.clients[client]
                if jobs:
                    self.clients[client] = jobs
                return job
        return None

    def take(self, chosen: Callable[[Job], bool]) -> list[Job]:
        taken: list[Job] = []
        for client, jobs in list(self.clients.items()):
            kept: deque[Job] = deque()
            for job in jobs:
                (taken if chosen(job) else kept).append(job)
            if kept:
                self.clients[client] = kept
            else:
                del self.clients[client]
        return taken

    def deadlines(self) -> list[float]:
        return [job.deadline for jobs in self.clients.values() for job in jobs]


def _first_free(jobs: deque[Job], blocked: Callable[[Job], bool]) -> int | None:
    held = set()
    for index, job in enumerate(jobs):
        master = (job.owner, job.master)
        if master not in held and not blocked(job):
            return index
        held.add(master)
    return None
