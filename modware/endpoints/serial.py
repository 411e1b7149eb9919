"""The carrier for a local serial port."""

import asyncio
import errno
import sys
from typing import Any

from modware.endpoints.url import DeviceUrl
from modware.errors import LinkError, SetupError, os_reason


def require_support() -> None:
    try:
        import serialx  # noqa: F401
    except ImportError:
        raise SetupError(
            "missing_extra",
            "serial support is not installed; install Modware with the extra [serial]",
        ) from None


async def connect(protocol: asyncio.Protocol, url: DeviceUrl, timeout: float) -> None:
    import serialx

    transport = None
    try:
        transport, _ = await serialx.create_serial_connection(
            asyncio.get_running_loop(),
            lambda: protocol,
            url.path,
            url.baud,
            serialx.Parity[url.parity.upper()],
            serialx.StopBits(url.stop_bits),
            byte_size=url.data_bits,
        )
        if url.parity != "none" and not transport.is_closing():
            _check_parity(transport.serial)
    except Exception as error:  # termios and each platform's back end raise their own kinds
        if transport:
            transport.abort()
        raise LinkError("unreachable", f"cannot open {url.path}: {_explain(error, url)}") from None


def _check_parity(port: Any) -> None:
    """serialx sends parity but does not check it. This turns each damaged byte into a zero, which
    spoils the frame even where the checksum would not have seen the damage.
    """
    if sys.platform != "win32":
        import termios

        attributes = termios.tcgetattr(port.fileno())
        attributes[0] = attributes[0] & ~(termios.IGNPAR | termios.PARMRK) | termios.INPCK
        termios.tcsetattr(port.fileno(), termios.TCSANOW, attributes)


def _explain(error: Exception, url: DeviceUrl) -> str:
    import serialx

    number = error.args[0] if error.args else None
    reason = os_reason(error) if isinstance(error, OSError) else str(error)
    if number == errno.ENOTTY:
        return "it is not a serial port; check the path"
    if number == errno.EINVAL or isinstance(error, serialx.UnsupportedSetting | ValueError):
        return (
            f"it refuses baud={url.baud}, parity={url.parity}, data_bits={url.data_bits} and "
            f"stop_bits={url.stop_bits} ({reason}); give settings that this port has"
        )
    return (
        f"{reason}; check that it is plugged in, that nothing else holds it, "
        "and that this user is in the group dialout"
    )
