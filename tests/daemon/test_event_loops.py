"""What differs without uvloop, as on Windows."""

import asyncio
import socket
import subprocess
import sys

from tests.support.local import LocalPlant
from tests.support.master import read, registers, write


def test_all_three_services_work_on_a_loop_that_delivers_bytearrays(tmp_path, device, monkeypatch):
    receive = socket.socket.recv
    monkeypatch.setattr(socket.socket, "recv", lambda *asked: bytearray(receive(*asked)))
    with LocalPlant(tmp_path, asyncio.SelectorEventLoop) as local:
        master = local.start_all({"url": device.url, "timeout": 20}, {"timeout": 20})
        assert [master.ask(pdu) for pdu in (write(0, 7), read(), read())][1:] == [registers(7)] * 2


_WITHOUT_UVLOOP = """
import sys
sys.modules["uvloop"] = None
from modware.daemon import process
async def main():
    raise KeyError("ours")
process.run(main())
"""


def test_without_uvloop_a_traceback_does_not_begin_with_its_absence():
    errors = subprocess.run([sys.executable, "-c", _WITHOUT_UVLOOP], capture_output=True).stderr
    assert b"KeyError: 'ours'" in errors and b"uvloop" not in errors
