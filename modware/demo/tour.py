"""What the demo does and says. Every figure and byte that it shows was observed in this run."""

import asyncio
import contextlib
import shlex
import shutil
import statistics
import struct
import sys
import time
from collections.abc import AsyncIterator
from importlib.util import find_spec
from pathlib import Path

import click

from modware.demo.capture import Capture
from modware.demo.plc import Plc, PlcConnection
from modware.demo.processes import Processes, free_port
from modware.demo.tap import Tap
from modware.endpoints.url import EndpointUrl
from modware.errors import SetupError, os_reason, printable
from modware.modbus import mbap
from modware.protocol.frames import Kind
from modware.protocol.records import HEADER_SIZE, TAG_SIZE
from modware.transport import sockets
from modware.transport.address import DEFAULT_PORT, Address

_HOST = "127.0.0.1"
_READ = struct.pack("!BHH", 3, 0, 4)
_SAMPLES, _SAMPLE_TIME = 500, 1.0
_KEY_LOG = "keylog"
_CONSOLE_PORT = 5080


class _Master:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self.sent = b""

    async def ask(self, request: bytes) -> bytes:
        self.sent = mbap.frame(1, 1, request)
        self._writer.write(self.sent)
        async with asyncio.timeout(5):
            length = mbap.HEADER.unpack(await self._reader.readexactly(7))[2]
            return await self._reader.readexactly(max(length - 1, 2))

    async def round_trip(self) -> tuple[float, int]:
        """The median in milliseconds, and of how many reads."""
        times: list[float] = []
        while len(times) < _SAMPLES and sum(times) < _SAMPLE_TIME:
            start = time.perf_counter()
            _expect((await self.ask(_READ))[:2] not in (b"\x83\x0a", b"\x83\x0b"), "a read failed")
            times.append(time.perf_counter() - start)
        return statistics.median(times) * 1000, len(times)


@contextlib.asynccontextmanager
async def _master(address: Address) -> AsyncIterator[_Master]:
    try:
        async with asyncio.timeout(5):
            reader, writer = await asyncio.open_connection(address.host, address.port)
        with contextlib.closing(writer):
            yield _Master(reader, writer)
    except (OSError, EOFError) as error:
        why = os_reason(error) if isinstance(error, OSError) else "it closed the connection"
        raise SetupError(
            "demo_failed", f"no Modbus answer from {address}: {why}; check that the PLC is running"
        ) from None


def _expect(holds: bool, what: str) -> None:
    if not holds:
        raise SetupError("demo_failed", f"{what}; run the demo again, and report it if it persists")


def _say(title: str, *lines: str) -> None:
    for line in lines:
        click.echo(click.style(f"{title:<12}", bold=True) + line)
        title = ""


def _quoted(word: object) -> str:
    """As the user's shell wants it."""
    text = printable(str(word))
    return f'"{text}"' if sys.platform == "win32" else shlex.quote(text)


def _command() -> str:
    """As the user can type it: `make demo` does not put it on the PATH."""
    return "modware" if shutil.which("modware") else shlex.join([sys.executable, "-m", "modware"])


def _values(reply: bytes) -> str:
    if reply[0] & 0x80:
        return f"the device's exception {reply[1]:02X}"
    return " ".join(str(int.from_bytes(reply[at : at + 2])) for at in range(2, len(reply), 2))


class Tour:
    def __init__(
        self, directory: Path, device: EndpointUrl | None, capture: Capture | None
    ) -> None:
        self._directory, self._device, self._capture = directory, device, capture
        self._processes, self._plc, self._tap = Processes(directory), Plc(), Tap()
        self._closers = contextlib.ExitStack()
        self.finished = self._interrupted = False

    def interrupt(self, main: asyncio.Task[None]) -> None:
        if not self._interrupted:
            self._interrupted = True
            main.cancel()

    async def close(self) -> None:
        await self._processes.stop()
        self._closers.close()

    async def run(self, keep: bool) -> None:
        plc = self._device.address if self._device else None
        if plc is None:
            listener = await sockets.listen(lambda: PlcConnection(self._plc), Address(_HOST, 0))
            self._closers.callback(listener.close)
            plc = sockets.bound(listener)
        async with _master(plc) as master:  # first, in case the PLC takes only one connection
            direct, _ = await master.round_trip()
        entry = await self._start(plc, free_port(DEFAULT_PORT) if keep else 0)
        async with _master(entry) as master:
            await self._show_requests(master)
            if self._capture:
                self._capture.save(self._tap.seen, self._directory / _KEY_LOG)
            # Take the eavesdropper out of the path, or it would be part of the figure.
            await self._keyserver("set", "plc1", "--address", str(self._tap.target))
            await self._client.logged("roster applied", 2)
            self._tap.close()
            await self._client.logged("session opened", 2)
            through, count = await master.round_trip()
        _say(
            "Latency",
            f"{direct:.2f} ms direct, {through:.2f} ms through Modware: "
            f"{through - direct:+.2f} ms (median of {count} reads)",
        )
        if self._capture:
            option = _quoted(f"modware.key_log:{self._capture.keys}")
            _say(
                "Wireshark",
                f"{_command()} dissector --install",
                f"wireshark -o {option} {_quoted(self._capture.packets)}",
            )
        self.finished = True
        if keep:
            _say("Console", await self._start_console())
            _say(
                "Your turn",
                f"point your Modbus TCP master at {entry}, as in",
                f"mbpoll -0 -r 0 -c 4 -1 -p {entry.port} {entry.host}",
                f"{_command()} status --keys {self._directory / 'hmi'}",
                "Ctrl-C stops the demo.",
            )
            await asyncio.Event().wait()

    async def _start_console(self) -> str:
        if not all(map(find_spec, ("aiohttp", "jinja2"))):
            return "not shown; install Modware with the extra [console]"
        listen = f"{_HOST}:{free_port(_CONSOLE_PORT)}"
        console = await self._processes.serve("keyserver", "console", "--listen", listen)
        return f"open {(await console.logged('listening'))['on']} in a browser"

    async def _keyserver(self, *words: str) -> None:
        await self._processes.run("keyserver", *words)

    async def _start(self, plc: Address, port: int) -> Address:
        keyserver, tap = f"{_HOST}:{free_port()}", await self._tap.open()
        self._closers.callback(self._tap.close)
        await self._keyserver("init", "--address", keyserver)
        await asyncio.gather(
            self._keyserver("enroll", "hmi", "--role", "client", "--out", "hmi"),
            self._keyserver(
                "enroll", "plc1", "--role", "server", "--address", str(tap), "--out", "plc1"
            ),
        )
        if self._device:
            await self._keyserver("allow", "hmi", "plc1", "--function", "1-4")
        else:
            await asyncio.gather(
                self._keyserver("allow", "hmi", "plc1"),
                self._keyserver("allow", "hmi", "plc1", "--access", "write", "--range", "0-99"),
            )
        may = "use functions 1-4" if self._device else "read, and write at addresses 0-99"
        _say("Enrolled", f"client hmi and server plc1; hmi may {may}")
        serve = self._processes.serve
        await (await serve("keyserver", "serve", "--listen", keyserver)).logged("listening")
        server = await serve(
            "modware",
            "server",
            "--keys",
            "plc1",
            "--device",
            f"tcp://{plc}",
            "--listen",
            f"{_HOST}:0",
        )
        self._tap.target = Address.parse((await server.logged("listening"))["on"])
        await server.logged("roster applied")
        self._client = await serve(
            "modware", "client", "--keys", "hmi", "--server", "plc1", "--listen", f"{_HOST}:{port}",
            *(("--key-log", _KEY_LOG) if self._capture else ()),
        )  # fmt: skip
        entry = Address.parse((await self._client.logged("listening"))["on"])
        _say(
            "Running",
            f"master -> client :{entry.port} ==> server :{self._tap.target.port} -> PLC {plc}",
            f"with the KeyServer at {keyserver}, off the data path",
        )
        verified = await self._client.logged("VerifyHost passed")
        _say(
            "VerifyHost",
            f"plc1 signed the KeyServer's challenge with key {verified['key']}",
            f"at {verified['ip']}, MAC {verified['mac'] or 'none'}",
        )
        await self._client.logged("session opened")
        return entry

    async def _show_requests(self, master: _Master) -> None:
        if self._device:
            _say("Read", f"registers 0-3: {_values(await master.ask(_READ))}")
            self._show_link(master.sent)
            forbidden, words = b"\x11", "function 17 (report server id)"
        else:
            write = struct.pack("!BHH", 6, 0, 1234)
            _expect(await master.ask(write) == write, "the write failed")
            _say("Write", "register 0 = 1234: acknowledged")
            plain = master.sent
            _say("Read back", f"registers 0-3: {_values(await master.ask(_READ))}")
            self._show_link(plain)
            forbidden, words = struct.pack("!BHH", 6, 500, 1), "write to register 500"
        before = self._plc.requests
        reply = await master.ask(forbidden)
        _expect(reply[1] == 1 and self._plc.requests == before, "a forbidden request got through")
        _say("Refused", f"{words}: exception {reply[1]:02X}, since no rule allows it")

    def _show_link(self, plain: bytes) -> None:
        seen = [each for each in self._tap.seen if each.kind != Kind.HEARTBEAT]
        names = list(dict.fromkeys(Kind(each.kind).name.title().replace("_", "") for each in seen))
        record = next(each.frame for each in seen if each.kind == Kind.REQUEST)
        _say(
            "The link",
            ", ".join(names[:4]) + ",",
            ", ".join(names[4:]),
            f"the master sent  {plain.hex(' ')}",
            f"the link carried {record[:HEADER_SIZE].hex()} header",
            f"{'':17}{record[HEADER_SIZE:-TAG_SIZE].hex()} ciphertext",
            f"{'':17}{record[-TAG_SIZE:].hex()[:37]}... HMAC-SHA256",
        )
