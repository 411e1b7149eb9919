import contextlib
import os
import re
import shlex
import signal
import stat
import subprocess
import urllib.request

import psutil
import pytest

from tests.support.master import Master, failure, write
from tests.support.plant import command
from tests.support.tools import HOST, need, reserve_port, until
from tests.support.wireshark import dissect, warnings


class Demo:
    """In a process group and with a temporary directory of its own, as in a terminal."""

    def __init__(self, path, *flags):
        self.temporary, self._output = path / "tmp", path / "output"
        self.temporary.mkdir()
        with self._output.open("wb") as output:
            self.popen = subprocess.Popen(
                command("modware", "demo", *flags), stdout=output, stderr=output, cwd=path,
                env={**os.environ, "TMPDIR": str(self.temporary)}, start_new_session=True,
            )  # fmt: skip

    @property
    def screen(self):
        return self._output.read_text()

    def wait_for(self, words):
        until(lambda: words in self.screen or self.popen.poll() is not None, 150, words)
        assert words in self.screen

    def processes(self):
        def ours(pid):
            with contextlib.suppress(OSError, psutil.Error):
                running = psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
                return running and os.getsid(pid) == self.popen.pid

        return list(filter(ours, psutil.pids()))

    def end(self):
        """The exit status, once it is certain that nothing was left behind."""
        status = self.popen.wait(150)
        assert "Traceback" not in self.screen, self.screen
        assert not self.processes()
        assert not list(self.temporary.iterdir())
        return status


@pytest.fixture
def start(tmp_path):
    demos = []

    def start(*flags):
        demos.append(Demo(tmp_path, *flags))
        return demos[-1]

    yield start
    for demo in demos:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(demo.popen.pid, signal.SIGKILL)
        demo.popen.wait()


def test_the_demo_fits_one_screen_and_leaves_only_a_capture_that_opens(start, tmp_path):
    demo = start("--capture", "my files")
    assert demo.end() == 0, demo.screen
    lines = demo.screen.splitlines()
    assert len(lines) < 24 and max(map(len, lines)) <= 100
    for words in ("VerifyHost", "registers 0-3: 1234 0 0 0", "exception 01", "through Modware"):
        assert words in demo.screen

    _, _, option, name = shlex.split(next(line for line in lines if "wireshark -o" in line))
    keys = tmp_path / option.removeprefix("modware.key_log:")
    assert stat.S_IMODE(keys.stat().st_mode) == 0o600
    checksums = ["ip.checksum.status", "tcp.checksum.status"]
    packets = dissect(
        tmp_path / name, "-otcp.check_checksum:TRUE", "-oip.check_checksum:TRUE", keys=keys,
        fields=[*checksums, "tcp.analysis.flags", "modware.ciphertext"],
    )  # fmt: skip
    assert packets.numbers("modbus.func_code") == [6, 6, 3, 3, 6]
    assert packets.having("modbus.func_code", 3).numbers("modbus.regval_uint16") == [1234, 0, 0, 0]
    assert packets.having("modbus.func_code").all("modware.ciphertext")[0] in demo.screen
    assert {value for field in checksums for value in packets.all(field)} == {"1"}
    assert not warnings(packets) and not packets.all("tcp.analysis.flags")


def test_an_earlier_capture_is_never_overwritten(start, tmp_path):
    (tmp_path / "modware.pcap").write_text("mine")
    demo = start("--capture", ".")
    assert demo.end() == 1
    assert demo.screen == "error: modware.pcap exists; remove it, or choose another directory\n"
    assert (tmp_path / "modware.pcap").read_text() == "mine"


def test_keep_serves_the_printed_mbpoll_command_until_ctrl_c(start):
    mbpoll = need("mbpoll")
    demo = start("--keep")
    demo.wait_for("Ctrl-C stops")
    words = re.search("mbpoll (.*)", demo.screen)[1].split()
    polled = subprocess.run([mbpoll, *words], capture_output=True, text=True, timeout=60)
    assert re.search(r"\[0\]:\s+1234", polled.stdout), polled
    assert len(demo.processes()) == 5
    with urllib.request.urlopen(re.search(r"open (http\S+)", demo.screen)[1], timeout=60) as page:
        assert b"2 of 2 proxies online" in page.read()
    os.killpg(demo.popen.pid, signal.SIGINT)
    assert demo.end() == 0


def test_with_a_device_it_reads_and_lets_nobody_write_until_sigterm(start, device):
    device.memory.update({0: 11, 3: 44})
    demo = start("--device", device.url, "--keep")
    demo.wait_for("Ctrl-C stops")
    assert "registers 0-3: 11 0 0 44" in demo.screen
    with Master(int(re.search(r"-p (\d+)", demo.screen)[1])) as master:
        assert master.ask(write(0, 1)) == failure(write(0, 1), 1)
    demo.popen.terminate()
    assert demo.end() == 0
    assert {heard.pdu[0] for heard in device.heard} == {3}


@pytest.mark.parametrize(
    ("send", "number", "children"),
    [(os.killpg, signal.SIGINT, 1), (os.kill, signal.SIGTERM, 2)],
    ids=["ctrl-c", "sigterm"],
)
def test_stopping_it_half_way_leaves_nothing(start, send, number, children):
    demo = start()
    until(lambda: len(demo.processes()) > children, 150)
    send(demo.popen.pid, number)
    assert demo.end() == 130


def test_an_unreachable_device_gets_one_line(start):
    address = f"{HOST}:{reserve_port()}"
    demo = start("--device", f"tcp://{address}")
    assert demo.end() == 1
    assert demo.screen == (
        f"error: no Modbus answer from {address}: Connection refused; "
        "check that the PLC is running\n"
    )
