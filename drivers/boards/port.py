"""Finding a serial port, and holding it against every other process."""

import contextlib
import errno
import os
import re
import socket
import sys
import time
from urllib.parse import urlsplit

import serial
from serial.tools import list_ports
from serial.urlhandler import protocol_socket

from drivers.boards.settings import PortSettings
from drivers.errors import BusyError, DeviceError, SettingsError
from drivers.locks import BUSY_ADVICE, claimed

if sys.platform == "win32":
    _TerminalError = OSError
else:
    from termios import error as _TerminalError

MAX_READ_S = 0.01
"""How long one read of a port waits for a byte."""
_SHORTEST_WRITE_TIMEOUT_S = 1.0  # pyserial fails a write that went through, if the thread was held up for longer
_HANG_UP_S = 0.25
_WINDOWS_ERROR = re.compile(r"\w+Error\(\d+, (['\"])(?P<words>.*?)\.?\1(?:, None, (?P<number>\d+))?\)")
_WINDOWS_IN_USE = ("5", "32")  # access is denied, and a sharing violation
_WINDOWS_TIMEOUT = ", 1460)"  # pyserial gives Windows's errors only as text


class _SocketSerial(protocol_socket.Serial):
    """pyserial's socket:// port, without its delayed packets, its byte-wise reads and its sleep on closing."""

    _socket: socket.socket

    def open(self) -> None:
        super().open()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @property
    def in_waiting(self) -> int:
        try:
            return len(self._socket.recv(4096, socket.MSG_PEEK))
        except BlockingIOError:
            return 0

    def hang_up(self) -> None:
        """Stop sending, and read until the server has finished too.

        Closing with a reply unread resets the connection, which a simple server such as OpenRIS's does not survive.
        """
        deadline_s = time.perf_counter() + _HANG_UP_S
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
            while (left_s := deadline_s - time.perf_counter()) > 0:
                self._socket.settimeout(left_s)
                if not self._socket.recv(4096):
                    break

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._socket.close()


class _ComPort(serial.Serial):
    """A COM port. Wine fails a read that times out, where Windows returns no bytes."""

    def read(self, size: int = 1) -> bytes:
        try:
            return super().read(size)
        except serial.SerialException as error:
            if size == 1 and _WINDOWS_TIMEOUT in str(error):  # a longer read could have lost some
                return b""
            raise


class Port:
    """An open port. `line` is pyserial's object; its reads wait for a small part of `timeout_s`."""

    def __init__(self, connection: PortSettings, baud: int, timeout_s: float) -> None:
        self.name = locate(connection)
        self.has_reset_line = not is_socket(self.name)
        self._line_settings = baud, timeout_s, connection.rts, connection.dtr
        with contextlib.ExitStack() as held:
            held.enter_context(claimed(self.name))
            self.line = open_line(self.name, *self._line_settings)
            held.callback(self._close_line)
            self._held = held.pop_all()

    def reopen(self) -> None:
        """Connect afresh, and keep the lock meanwhile."""
        with contextlib.suppress(OSError):
            self._close_line()
        self.line = open_line(self.name, *self._line_settings)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._held.close()

    def _close_line(self) -> None:
        try:
            if isinstance(self.line, _SocketSerial):
                self.line.hang_up()
        finally:
            self.line.close()


def is_socket(name: str) -> bool:
    return name.lower().startswith("socket://")


def locate(connection: PortSettings) -> str:
    """The name of a connection's port, looked up by its USB serial number if need be. Nothing is opened."""
    if connection.port:
        return connection.port
    if not connection.usb_serial:
        raise SettingsError(f"[board] needs a port or a usb_serial, except in a dry run. {ports_present()}")
    wanted = connection.usb_serial.upper()
    # Windows appends the channel letter to the serial number of an FTDI chip.
    forms = {wanted, wanted + "A", wanted.removesuffix("A")}
    numbered = [(port.device, port.serial_number.upper()) for port in list_ports.comports() if port.serial_number]
    found = [device for device, number in numbered if number == wanted]
    found = found or [device for device, number in numbered if number in forms]
    if not found:
        raise DeviceError(f"No USB port has the serial number {connection.usb_serial}. {ports_present()}")
    if len(found) > 1:
        raise DeviceError(
            f"{' and '.join(found)} share the serial number {connection.usb_serial}. Give a port instead."
        )
    return found[0]


def ports_present() -> str:
    ports = [
        f"{port.device} (usb_serial {port.serial_number})" if port.serial_number else port.device
        for port in list_ports.comports()
        if port.vid is not None
    ]
    return f"USB ports here: {', '.join(ports)}." if ports else "No USB serial port is plugged in: check the cable."


def open_line(name: str, baud: int, timeout_s: float, rts: bool = True, dtr: bool = True) -> serial.Serial:
    """Open a port, with no claim on it, and with its control lines raised or not."""
    try:
        if is_socket(name):
            if not urlsplit(name).port:
                raise ValueError("write it as socket://host:port")
            line: serial.Serial = _SocketSerial()  # type: ignore[assignment]
            line.port = name
        elif os.name == "nt" and "://" not in name:
            line = _ComPort()
            line.port = name
        else:
            line = serial.serial_for_url(name, do_not_open=True, exclusive=True)
        line.baudrate, line.timeout = baud, min(timeout_s / 20, MAX_READ_S)
        if not name.lower().startswith("rfc2217://"):  # which has no write timeout
            line.write_timeout = max(timeout_s, _SHORTEST_WRITE_TIMEOUT_S)
        line.rts, line.dtr = rts, dtr
        line.open()
    except (ValueError, NotImplementedError) as error:
        raise SettingsError(f"[board] port {name} cannot be used at {baud} baud: {error}") from error
    except OSError as error:
        if _is_in_use(error):
            raise BusyError(f"{name} {BUSY_ADVICE}") from error
        raise DeviceError(f"{name} {_explain(error, name)}") from error
    except _TerminalError as error:  # pyserial lets these through when a device refuses its settings
        raise DeviceError(f"{name} {_explain(OSError(*error.args), name)}") from error
    with contextlib.suppress(AttributeError, NotImplementedError, ValueError):
        line.set_low_latency_mode(True)  # on Linux, FTDI chips otherwise hold each reply back for 16 ms
    return line


def _is_in_use(error: OSError) -> bool:
    """Whether another program holds the port. Python calls many of Windows's errors a PermissionError."""
    if found := _WINDOWS_ERROR.search(str(error)):
        return found[0].startswith("PermissionError") and found["number"] in (*_WINDOWS_IN_USE, None)
    return error.errno in (errno.EBUSY, errno.EAGAIN)


def _explain(error: OSError, name: str) -> str:
    if error.errno == errno.EACCES:
        return "may not be opened by this user. On Linux, join the dialout group and log in again."
    cause = os.strerror(error.errno) if error.errno else error.__context__ or error
    if "FileNotFoundError(2" in str(error):  # on Windows
        cause = "there is no such port"
    elif found := _WINDOWS_ERROR.search(str(error)):
        number = f" (error {found['number']})" if found["number"] else ""
        return (
            f'cannot be opened: Windows says "{found["words"]}"{number}. Check the USB adapter\'s driver, cable and '
            "power, and that it can run at this baud rate."
        )
    advice = "Check the address, and that its server is running." if "://" in name else ports_present()
    return f"cannot be opened ({cause}). {advice}"
