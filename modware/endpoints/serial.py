"""The carrier for a local serial port."""

import asyncio
import errno
import sys
from typing import Any

from modware.endpoints import rs485
from modware.endpoints.carrier import Endpoint, Factory, Listening
from modware.endpoints.url import EndpointUrl
from modware.errors import LinkError, SetupError, os_reason
from modware.protocol import limits
from modware.runtime.events import log

_STALE = 0.05  # what comes this soon after opening was sent before, and may be very old
_ON_THE_WIRE = 1024  # bytes; the longest ASCII frame has 513


def require_support() -> None:
    try:
        import serialx  # noqa: F401
    except ImportError:
        raise SetupError(
            "missing_extra",
            "serial support is not installed; install Modware with the extra [serial]",
        ) from None


async def connect(protocol: asyncio.Protocol, to: Endpoint, timeout: float) -> None:
    import serialx

    transport, url = None, to.url
    pins: dict[str, Any] = {}
    if sys.platform == "win32":
        # The line settings raise both. Raising them again fails on a port without modem lines.
        pins = dict.fromkeys(("dtr_on_open", "rts_on_open"), serialx.PinState.UNDEFINED)
    try:
        transport, _ = await serialx.create_serial_connection(
            asyncio.get_running_loop(),
            lambda: protocol,
            url.path,
            url.line.baud,
            serialx.Parity[url.line.parity.upper()],
            serialx.StopBits(url.line.stop_bits),
            byte_size=url.line.data_bits,
            **pins,
        )
        if sys.platform == "win32" and not transport.is_closing():
            _allow_for_sending(transport)
        if url.line.parity != "none" and not transport.is_closing():
            _check_parity(transport.serial)
        if url.line.rs485 and not transport.is_closing():
            rs485.enable(transport.serial.fileno(), url.line.rs485)
    except Exception as error:  # termios and each platform's back end raise their own kinds
        if transport:
            transport.abort()
        raise LinkError("unreachable", f"cannot open {url.path}: {_explain(error, url)}") from None


class _Opening(asyncio.Protocol):
    """One opening of a port on which we listen."""

    def __init__(self) -> None:
        self.inner = asyncio.Protocol()
        self.transport: asyncio.Transport | None = None
        self.gone = asyncio.Event()

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self.inner.data_received(data)

    def pause_writing(self) -> None:
        self.inner.pause_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self.gone.set()
        self.inner.connection_lost(exc)


async def listen(factory: Factory, at: Endpoint) -> Listening:
    """The port is one master's connection. It is opened again whenever it closes or comes back."""
    tried = asyncio.Event()

    async def serve(opening: _Opening) -> None:
        await connect(opening, at, 0)
        await asyncio.sleep(_STALE)
        if opening.transport and not opening.transport.is_closing():
            if listening.error:
                log.info("the serial port is open", port=at.url.path)
            opening.inner, listening.error = factory(), ""
            opening.inner.connection_made(opening.transport)
        tried.set()
        await opening.gone.wait()

    async def keep_open() -> None:
        while True:
            opening = _Opening()
            try:
                await serve(opening)
            except LinkError as error:
                if listening.error != str(error):
                    log.warning(str(error), reason="port_unavailable")
                listening.error = str(error)
                tried.set()
                await asyncio.sleep(limits.RETRY_WANTED)
            finally:
                if opening.transport:
                    opening.transport.abort()

    task = asyncio.create_task(keep_open())
    listening = Listening(task.cancel)
    await tried.wait()
    return listening


def _allow_for_sending(transport: Any) -> None:
    """Windows counts a frame as buffered until its last bit is sent. Under a limit of zero, which
    is meant to find a port that has stalled, every request would close the port.
    """
    transport.set_write_buffer_limits(_ON_THE_WIRE)
    transport.set_write_buffer_limits = lambda *_, **__: None


def _check_parity(port: Any) -> None:
    """serialx sends parity but does not check it. This turns each damaged byte into a zero, which
    spoils the frame even where the checksum would not have seen the damage.
    """
    if sys.platform == "win32":
        import win32file

        state: Any = win32file.GetCommState(port.fileno())
        state.fParity, state.fErrorChar, state.ErrorChar = 1, 1, "\0"
        win32file.SetCommState(port.fileno(), state)
    else:
        import termios

        attributes = termios.tcgetattr(port.fileno())
        attributes[0] = attributes[0] & ~(termios.IGNPAR | termios.PARMRK) | termios.INPCK
        termios.tcsetattr(port.fileno(), termios.TCSANOW, attributes)


def _explain(error: Exception, url: EndpointUrl) -> str:
    import serialx

    if isinstance(error, LinkError):
        return str(error)
    number = error.args[0] if error.args else None
    reason = os_reason(error) if isinstance(error, OSError) else str(error)
    if number == errno.ENOTTY:
        return "it is not a serial port; check the path"
    if number == errno.EINVAL or isinstance(error, serialx.UnsupportedSetting | ValueError):
        baud, parity, data_bits, stop_bits, _ = url.line
        return (
            f"it refuses baud={baud}, parity={parity}, data_bits={data_bits} and "
            f"stop_bits={stop_bits} ({reason}); give settings that this port has"
        )
    last = "this user is in the group dialout"
    if sys.platform == "win32":
        last = "the Device Manager shows that number"
    return f"{reason}; check that it is plugged in, that nothing else holds it, and that {last}"
