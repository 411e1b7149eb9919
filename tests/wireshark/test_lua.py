"""The parts that need no Wireshark, under the Lua of Wireshark 4.0 and that of later ones."""

import random
import subprocess
from importlib import resources

import msgpack
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from modware import wireshark as dissector
from modware.protocol import limits, records
from modware.protocol.frames import Kind
from tests.support.tools import need

FOLDER = resources.files(dissector)


@pytest.fixture(params=["lua5.2", "lua5.4"])
def lua(request):
    def run(script):
        done = subprocess.run(
            [need(request.param), "-"], input=script, capture_output=True, text=True,
            env={"LUA_PATH": f"{FOLDER}/?.lua"},
        )  # fmt: skip
        assert done.returncode == 0 and not done.stderr, done.stderr
        return done.stdout.splitlines()

    return run


def literal(data):
    return '"' + "".join(f"\\{byte}" for byte in data) + '"'


def test_the_joined_plugin_compiles(lua):
    assert lua(f"print(type(assert(load({literal(dissector.source().encode())}))))") == ["function"]


def test_aes_agrees_with_cryptography_at_any_offset(lua):
    chance, script, expected = random.Random(1), 'local aes = require("aes")\n', []
    for offset in (0, 1, 15, 16, 4090, 2**20 - 3, 2**36 - 5, 2**45 + 7):
        key, data = chance.randbytes(32), chance.randbytes(chance.randrange(1, 200))
        stream = Cipher(algorithms.AES256(key), modes.CTR((offset // 16).to_bytes(16))).encryptor()
        expected.append(list(stream.update(bytes(offset % 16) + data)[offset % 16 :]))
        script += f"print(aes.stream({literal(key)})({offset}, {literal(data)}):byte(1, -1))\n"
    assert [list(map(int, line.split())) for line in lua(script)] == expected


def test_msgpack_reads_what_the_library_writes(lua):
    numbers = [0, 127, 128, 65536, 2**32, 2**53, -1, -33, -129, -40000, -(2**40), 0.1, -2.5e300]
    sizes = [0, 31, 32, 256, 70000]
    script = 'local m = require("msgpack")\nlocal function v(d) return m.map(d, 0).items[2] end\n'

    def show(value, expression, **options):
        data = literal(msgpack.packb({"k": value}, **options))
        return f"print({expression.replace('NODE', f'v({data})')})\n"

    script += "".join(show(n, '("%.17g"):format(NODE.value)') for n in numbers)
    script += show(-1.5, "NODE.value", use_single_float=True)
    script += "".join(show(fill * n, "#NODE.value") for n in sizes for fill in ("x", b"x"))
    script += show([None] * 16, "#NODE.items") + show(dict.fromkeys(range(16)), "#NODE.items")
    script += show(msgpack.ExtType(1, b"1234"), "NODE.size")
    expected = [*numbers, -1.5, *(n for n in sizes for _ in "sb"), 16, 32, 6]
    assert list(map(float, lua(script))) == expected


def test_msgpack_rejects_all_but_one_whole_map(lua):
    whole = msgpack.packb({"a": [1, b"xy"], "b": 1.5})
    bad = [whole[:n] for n in range(len(whole))]
    bad += [whole + b"\0", b"\x90", b"\x81\0\xc1", b"\x81\0" + b"\x91" * 99 + b"\0"]
    script = "".join(f'print(require("msgpack").map({literal(data)}, 0))\n' for data in bad)
    assert lua(script) == ["nil"] * len(bad)


def test_the_plugin_has_the_protocols_types_and_sizes(lua):
    script = f"""
        local frames = require("frames")
        for kind = 0, 255 do if frames.NAMES[kind] then print(kind, frames.NAMES[kind]) end end
        print(frames.HEADER, frames.TAG)
        print((frames.cut({literal(limits.MAX_FRAME.to_bytes(3))} .. "\\16", 0)))
        print((frames.cut({literal((limits.MAX_FRAME + 1).to_bytes(3))} .. "\\16", 0)))
    """
    names = [f"{kind.value}\t{kind.name.title().replace('_', '')}" for kind in Kind]
    assert lua(script) == [*names, f"{records.HEADER_SIZE}\t{records.TAG_SIZE}", "frame", "junk"]


def test_a_key_log_is_followed_as_it_grows_even_by_half_a_line(lua, tmp_path):
    line = f"MODWARE1 {'61' * 32} {'62' * 32} {'63' * 32}"
    script = f"""
        local path = {literal(bytes(tmp_path / "keys.log"))}
        local log = require("keylog").new(path)
        for _, text in ipairs({{ ("#"):rep(999) .. "{line[:150]}", "{line[150:]}", "" }}) do
            local file = io.open(path, "a"); file:write(text); file:close()
            print(log:key(("a"):rep(32), "responder"), #log:keys())
        end
    """
    assert lua(script) == ["nil\t0", *[f"{'c' * 32}\t2"] * 2]


@pytest.mark.parametrize("lost", ["key", "position"])
def test_a_search_stops_when_the_captures_budget_is_spent(lua, lost):
    key, skipped = bytes(range(32)), 700 if lost == "position" else 0
    stream = Cipher(algorithms.AES256(key), modes.CTR(bytes(16))).encryptor()
    heartbeat = stream.update(bytes(skipped) + (5).to_bytes(8))[skipped:]
    script = f"""
        local keys = {{}}
        for n = 1, 30 do keys[n] = string.char(n):rep(32) end
        keys[31] = {literal(key)}
        local log = {{ keys = function() return keys end, key = function() return keys[31] end }}
        for _, budget in ipairs({{ 5000, 500 }}) do
            local cipher = require("cipher").new(
                {{ log = log, budget = budget }}, {{ epoch = 0 }}, "initiator",
                {"'nonce'" if skipped else "nil"}, true)
            cipher:lose({int(bool(skipped))})
            local record = {{ kind = 0x22, time = 0, ciphertext = {literal(heartbeat)} }}
            local read = cipher:decrypt(record)
            print(read and read:byte(8))
        end
    """
    assert lua(script) == ["5", "nil"]
