"""The serial line to a pocket instrument: bytes out, and bytes in by count or up to a mark."""

import contextlib
import re
import time

from drivers.boards.port import open_line
from drivers.errors import DeviceError, LastingError, SettingsError
from drivers.instruments.settings import InstrumentSettings

_DEFAULT_BAUD = 115_200  # USB ignores it
_MAX_BYTES = 1 << 18
_VISA_SERIAL = re.compile(r"ASRL(.+?)(::INSTR)?", re.IGNORECASE)


def port_name(name: str, settings: InstrumentSettings) -> str:
    """The pyserial port that `resource` names. VISA's way to write a serial port is taken too."""
    if visa := _VISA_SERIAL.fullmatch(settings.resource):
        return f"COM{visa[1]}" if visa[1].isdigit() else visa[1]
    if "::" in settings.resource:
        raise SettingsError(
            f"[instruments.{name}]: driver {settings.driver!r} needs a serial port as its resource, such as "
            f'"COM4" or "/dev/ttyACM0", and not {settings.resource!r}.'
        )
    return settings.resource


def portions(count: int, most: int) -> list[int]:
    """The sizes of the requests that fetch `count` points, at most `most` at a time."""
    return [min(most, count - first) for first in range(0, count, most)]


class PocketLine:
    """An open port. Each wait ends at the deadline that the last `send` set."""

    def __init__(self, name: str, settings: InstrumentSettings) -> None:
        port = port_name(name, settings)
        self.place = f"[instruments.{name}] at {port}"
        self._timeout_s = settings.timeout_s
        self._unread = b""
        self._deadline_s = 0.0
        try:
            self._serial = open_line(port, settings.baud or _DEFAULT_BAUD, settings.timeout_s)
        except (DeviceError, SettingsError) as error:
            raise type(error)(f"[instruments.{name}]: {str(error).removeprefix('[board] ')}") from error

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._serial.close()

    def fault(self, text: str) -> DeviceError:
        return DeviceError(f"{self.place} {text}")

    def refusal(self, text: str) -> LastingError:
        return LastingError(f"{self.place} {text}")

    def send(self, data: bytes, busy_s: float = 0.0) -> None:
        """Send bytes, and set the deadline for their answer. The answer may take `busy_s` on top of the timeout."""
        try:
            self._serial.write(data)
        except OSError as error:
            raise self._gone(error) from error
        self._deadline_s = time.perf_counter() + busy_s + self._timeout_s

    def allow(self, busy_s: float) -> None:
        """Give the rest of the answer this much longer."""
        self._deadline_s += busy_s

    def read(self, count: int) -> bytes:
        data = self.peek(count)
        self._unread = self._unread[count:]
        return data

    def peek(self, count: int) -> bytes:
        """The next bytes, which stay unread."""
        while len(self._unread) < count:
            self._receive()
        return self._unread[:count]

    def read_until(self, *marks: bytes) -> bytes:
        """Read up to the end of whichever mark comes first."""
        pattern = re.compile(b"|".join(map(re.escape, marks)))
        while not (found := pattern.search(self._unread)):
            self._receive()
        return self.read(found.end())

    def _receive(self) -> None:
        """Add what has arrived to the unread bytes, or raise if the answer is overdue.

        What has arrived is taken even past the deadline: it may be the host that was held up.
        """
        late = time.perf_counter() > self._deadline_s
        try:
            data = self._serial.read(max(self._serial.in_waiting, 1))
        except OSError as error:
            raise self._gone(error) from error
        self._unread += data
        if len(self._unread) > _MAX_BYTES or (late and (not data or time.perf_counter() > self._deadline_s + 1)):
            heard, self._unread = self._unread, b""
            what = f"sent {heard[:40]!r}, which is not a whole answer" if heard else "does not answer"
            raise self.fault(
                f"{what}. Check that this is its port, that it is switched on, and that no menu or other program "
                "holds it."
            )

    def _gone(self, error: OSError) -> DeviceError:
        return self.fault(f"has gone ({error}). Check its USB cable and its battery.")
