"""`modware audit show`."""

import csv
import io
import json
import tracemalloc
from datetime import datetime

import pytest
from click.testing import CliRunner
from pymodbus.client import ModbusTcpClient

from modware.audit import chain
from modware.audit.position import Position
from modware.cli.main import modware
from modware.protocol import limits
from modware.protocol.control import MasterOrigin
from tests.support.master import write
from tests.support.peer import RawPeer
from tests.support.tools import HOST, until

NOON = datetime.fromisoformat("2026-03-01T12:00").timestamp()


def show(*words, status=0):
    result = CliRunner().invoke(
        modware, ["audit", "show", *map(str, words)], catch_exceptions=False
    )
    assert result.exit_code == status, result.output
    return result


def rows(*words, **options):
    return json.loads(show(*words, "--json", **options).stdout)


def entry(pdu, /, **fields):
    base = {"event": "write", "client": "hmi", "device": "pump", "unit": 1, "outcome": "ok"}
    return base | {"function": pdu[0], "pdu": pdu.hex()} | fields


def log_of(directory, entries, server="plc1", start=NOON):
    """One entry a minute."""
    directory.mkdir(exist_ok=True)
    position = Position(directory / chain.file_name(1))
    position.add({"event": "file", "server": server, "kept_from": 1})
    with position.path.open("wb") as file:
        for minute, each in enumerate(entries):
            position.add(each, at=start + 60 * minute)
            file.write(position.lines)
            position.lines = b""
    return directory


def test_who_changed_the_setpoint(local, device):
    local.enroll_pair(None)
    local.allow(addresses=["0-199"])
    other = local.start_all(device.url)
    with ModbusTcpClient(HOST, port=local.ports["hmi"]) as workstation:
        place = "{}:{}".format(*workstation.socket.getsockname())
        workstation.write_registers(100, [11, 22, 33, 44])
        workstation.write_coils(101, [True, False, True])
        workstation.mask_write_register(address=102, and_mask=0x00F2, or_mask=0x0025)
        workstation.readwrite_registers(read_address=102, read_count=1, write_address=7, values=[9])
        workstation.read_holding_registers(500)
    other.send(write(102, 65535))
    until(lambda: device.memory[102] == 65535)
    other.close()
    until(lambda: len(local.audit(event="write")) == 5)
    found = rows(local.path / "plc1", "--address", 102)
    assert [row["what"] for row in found] == [
        "register 102 = 33, in registers 100-103",
        "coil 102 = 0, in coils 101-103",
        "register 102 = AND 0x00f2 OR 0x0025",
        "register 102 = 65535",
    ]
    assert found[0]["values"] == {str(n): device.memory[n] for n in (100, 101, 103)} | {"102": 33}
    assert [row["master"] == place for row in found] == [True, True, True, False]
    assert found[3]["master"].startswith(HOST) and found[1]["outcome"] == "exception 01"
    lines = [" ".join(line.split()) for line in show(local.path / "plc1").stdout.splitlines()]
    assert lines[1].endswith(f"hmi {place} plc1/default 1 ok registers 100-103 = 11 22 33 44")
    assert lines[4].endswith("register 7 = 9")
    assert lines[5].endswith(f"{place} plc1/default 1 refused read register 500 (no_rule)")


def test_a_server_remembers_only_so_many_masters(local, device):
    local.start_all(device.url)
    with RawPeer(local.ports["plc1"]) as peer:
        peer.handshake()
        for master in range(1, limits.MAX_ORIGINS + 2):
            peer.tell(MasterOrigin(master, "somewhere"))
        peer.ask(write(0, 1))
    assert "master" not in until(lambda: local.audit(event="write"))[0]


def test_each_filter_and_several_logs_in_order_of_time(tmp_path):
    one = log_of(
        tmp_path / "one",
        [
            entry(write(1, 1)),
            entry(write(2, 2), client="laptop"),
            entry(write(3, 3), unit=0, outcome="broadcast"),
            entry(write(4, 4), unit=2, device="fan"),
        ],
    )
    two = log_of(tmp_path / "two", [entry(write(5, 5))], "plc2", NOON + 90)

    def found(*words):
        return [int(*row["values"]) for row in rows(one, two, *words)]

    assert found() == [1, 2, 5, 3, 4]
    assert found("--since", "2026-03-01 12:01", "--until", "2026-03-01T12:02") == [2, 5, 3]
    assert found("--until", "2026-03-01") == found("--since", "99999d") == found()
    assert found("--since", "2h") == found("--until", "2026-02-28") == []
    assert (found("--client", "laptop"), found("--device", "fan")) == ([2], [4])
    assert found("--unit", 2) == [3, 4]
    assert "try --address 3" in show(one, "--address", 40004).stderr
    assert "is not a time" in show(one, "--since", "tuesday", status=2).stderr


def test_what_the_log_cannot_say_is_not_hidden_by_a_filter(tmp_path):
    stream = {"event": "stream", "client": "laptop", "stream": "programming", "outcome": "opened"}
    log_of(tmp_path, [{"event": "gap", "lost": 7}, stream, entry(b"\x5a", pdu="")])
    result = show(tmp_path, "--address", 5)
    assert "7 entries were lost" in result.stdout
    assert "2 streams or other functions could have changed it" in result.stderr


def test_an_enron_register_has_32_bits(tmp_path):
    block = bytes.fromhex("10 1b59 0002 08 00010000 00000002")
    log_of(tmp_path, [entry(block, dialect="enron")])
    assert rows(tmp_path, "--address", 7002)[0]["values"] == {"7001": 65536, "7002": 2}


def test_an_edited_entry_is_marked_and_fails_the_command_even_if_it_is_filtered_out(tmp_path):
    [(_, path)] = chain.log_files(log_of(tmp_path, [entry(write(n, n)) for n in (1, 2, 3)]))
    path.write_text(path.read_text().replace(write(2, 2).hex(), write(2, 9).hex()))
    assert [row["intact"] for row in rows(tmp_path, status=1)] == [True, False, True]
    assert "NOT INTACT: register 2 = 9" in show(tmp_path, status=1).stdout
    assert "entry 3 was edited" in show(tmp_path, "--address", 1, status=1).stderr


@pytest.mark.parametrize(
    "fields",
    [{"pdu": "zz"}, {"pdu": "10"}, {"unit": "x"}, {"time": "0001-01-01T00:00:00Z"}, {"time": 3}],
)
def test_an_entry_of_any_shape_is_shown(tmp_path, fields):
    log_of(tmp_path, [entry(write(1, 1)) | fields])
    assert len(show(tmp_path).stdout.splitlines()) == 2


@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "a;=1", 'a";@b', "a,=1"]
)
def test_a_clients_text_is_no_formula_and_drives_no_terminal(tmp_path, text):
    log_of(tmp_path, [entry(write(1, 1), master=text), entry(write(1, 1), master="\x1b[2J\r\n=1")])
    printed = show(tmp_path, "--csv").stdout
    for delimiter in ",;":
        cells = [
            cell for row in csv.reader(io.StringIO(printed), delimiter=delimiter) for cell in row
        ]
        assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]
    assert next(csv.DictReader(io.StringIO(printed)))["master"].replace("'", "") == text
    assert "\x1b" not in printed + show(tmp_path).stdout


def test_memory_does_not_grow_with_the_log(tmp_path, monkeypatch):
    class Sink(io.TextIOBase):
        write = len

    monkeypatch.setattr("sys.stdout", Sink())
    peaks = []
    for count in (10, 500, 5000):
        log = log_of(tmp_path / str(count), (entry(write(1, n)) for n in range(count)))
        tracemalloc.start()
        with pytest.raises(SystemExit):
            modware.main(["audit", "show", str(log), "--json"])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 200_000
