"""RS-485 direction control, as far as the ioctl. No port here has a driver for it."""

import fcntl
import struct
import subprocess

import pytest

from modware.endpoints import rs485
from modware.endpoints.url import EndpointUrl
from tests.support.errors import fails_with
from tests.support.serial import Cable
from tests.support.tools import need

PROGRAM = """
#include <linux/serial.h>
#include <stdio.h>
#include <sys/ioctl.h>
int main(void) {
    unsigned numbers[] = {TIOCGRS485, TIOCSRS485};
    struct serial_rs485 wanted = {
        .flags = SER_RS485_ENABLED | SER_RS485_TERMINATE_BUS | POLARITY,
        .delay_rts_before_send = 2, .delay_rts_after_send = 3};
    fwrite(numbers, sizeof numbers, 1, stdout);
    fwrite(&wanted, sizeof wanted, 1, stdout);
}
"""


def options(query):
    return EndpointUrl(f"rtu:///dev/ttyS0?rs485=true&{query}").line.rs485


@pytest.mark.parametrize(("rts", "flag"), [("high", "RTS_ON_SEND"), ("low", "RTS_AFTER_SEND")])
def test_the_kernel_gets_what_its_own_header_would_give_it(tmp_path, monkeypatch, rts, flag):
    program = tmp_path / "rs485"
    command = [need("gcc"), f"-DPOLARITY=SER_RS485_{flag}", "-xc", "-", "-o", program]
    subprocess.run(command, input=PROGRAM, text=True, check=True)
    printed, calls = subprocess.check_output([program]), []
    get, put = struct.unpack_from("II", printed)

    def ioctl(_, number, argument):
        calls.append((number, argument))
        return struct.pack("I28x", 0x26) if number == get else argument

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    rs485.enable(0, options(f"rts={rts}&rts_before_ms=2&rts_after_ms=3"))
    assert calls == [(get, bytes(32)), (put, printed[8:])]


def test_a_driver_that_quietly_drops_a_setting_is_noticed(monkeypatch):
    monkeypatch.setattr(fcntl, "ioctl", lambda *_: struct.pack("I28x", 3))
    rs485.enable(0, options(""))
    for query in ("rts=low", "rts_after_ms=1"):
        with fails_with("unreachable", "lacks that RS-485 polarity or delay"):
            rs485.enable(0, options(query))


def test_a_real_port_without_it_is_not_used_and_the_log_says_why(local, tmp_path):
    cable = Cable(tmp_path / "ttyS0")
    local.cleanup.callback(cable.close)
    local.enroll_pair()
    local.start_server(f"rtu://{cable.path}?rs485=true")
    assert "its driver lacks it; remove rs485=true" in local.logged("device_unreachable")["event"]


@pytest.mark.parametrize(
    ("url", "fix"),
    [
        ("rtu:///dev/ttyS0?rts=low", "add rs485=true"),
        ("rtu:///dev/ttyS0?rs485=true&rts_after_ms=101", "0 to 100 milliseconds"),
        ("rtu+tcp://192.0.2.7?rs485=true", "set it in the converter"),
    ],
)
def test_options_that_cannot_work_are_refused(url, fix):
    with pytest.raises(ValueError, match=fix):
        EndpointUrl(url)
