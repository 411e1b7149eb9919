"""Everything that a simulation replaces, and puts back afterwards.

Only the standard library and dependencies are named here, never a module of the product, so the
product can be rearranged freely.
"""

import asyncio
import contextlib
import functools
import gc
import importlib
import itertools
import logging
import pkgutil
import random
import resource
import socket
import sys
import time
import traceback
from types import SimpleNamespace
from unittest import mock

import psutil
import structlog
import uvloop
from cryptography.hazmat.primitives.asymmetric import rsa

from tests.support.simulation.keypool import pooled_key
from tests.support.simulation.loop import ProcessLoop

_PACKAGES = ("modware", "keyserver")
_RUN_WHEN_IMPORTED = {"__main__", "migrations"}


@functools.cache
def _product_modules():
    """All of them, since one that was first imported later would keep the real clock."""
    for package in _PACKAGES:
        for found in pkgutil.walk_packages(
            importlib.import_module(package).__path__, f"{package}."
        ):
            if not _RUN_WHEN_IMPORTED & set(found.name.split(".")):
                with contextlib.suppress(ImportError):  # an extra is not installed
                    importlib.import_module(found.name)
    return [module for name, module in sys.modules.items() if name.split(".")[0] in _PACKAGES]


class _RandomOfProcess:
    def __getattr__(self, name):
        return getattr(ProcessLoop.current.random, name)


def _clocks_and_chance(timeline):
    """Only the product's references are replaced. pytest and its threads keep real time."""
    clocks = {
        "monotonic": lambda: timeline.now,
        "time": lambda: timeline.now + timeline.wall_offset + ProcessLoop.current.host.clock_error,
        "sleep": timeline.run,  # a command that waits lets the services run
    }
    substitutes = {id(getattr(time, name)): clock for name, clock in clocks.items()}
    substitutes[id(time)] = SimpleNamespace(**vars(time) | clocks)
    substitutes[id(random)] = _RandomOfProcess()
    for module in _product_modules():
        for name, value in list(vars(module).items()):
            if id(value) in substitutes:
                yield module, name, substitutes[id(value)]


def _interfaces():
    host = ProcessLoop.current.host
    pairs = ((socket.AF_INET, host.ip), (psutil.AF_LINK, host.mac))
    return {"eth0": [SimpleNamespace(family=family, address=text) for family, text in pairs]}


def _nothing(*_, **__):
    pass


def _no_real_loop():
    raise AssertionError("the product starts its event loop in a way that is not simulated")


@contextlib.contextmanager
def _logs_to(on_log):
    def take(_logger, level, event):
        if event.pop("exc_info", None):
            event["exception"] = traceback.format_exc()
        on_log(level, event)
        raise structlog.DropEvent

    before = structlog.get_config()
    structlog.configure(processors=[take], wrapper_class=structlog.make_filtering_bound_logger(20))
    try:
        yield
    finally:
        structlog.configure(**before)


@contextlib.contextmanager
def simulated(timeline, run_main, on_log):
    """`run_main` stands for `asyncio.run`. `on_log` takes the level and the fields of each line."""
    serial = itertools.count()
    replacements = [
        *_clocks_and_chance(timeline),
        (asyncio, "run", run_main),
        (asyncio, "Runner", lambda **_: contextlib.nullcontext(SimpleNamespace(run=run_main))),
        (uvloop, "run", run_main),
        (uvloop, "new_event_loop", _no_real_loop),
        (rsa, "generate_private_key", lambda *shape: pooled_key(next(serial), *shape)),
        (psutil, "net_if_addrs", _interfaces),
        # What a command does to its whole process, which here is shared with other tests.
        (structlog, "configure", _nothing),
        (logging, "basicConfig", _nothing),
        (gc, "freeze", _nothing),
        (resource, "setrlimit", _nothing),
    ]
    with _logs_to(on_log), contextlib.ExitStack() as stack:
        for owner, name, value in replacements:
            stack.enter_context(mock.patch.object(owner, name, value))
        yield
