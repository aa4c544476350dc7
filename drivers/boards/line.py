"""The driver of any board that takes a pattern as a message, which the lab file describes."""

import contextlib
import re
import time

import numpy as np

from drivers.boards.driver import HostTimedBoard
from drivers.boards.line_format import LineFormat, reply_pattern
from drivers.boards.port import Port, is_socket
from drivers.boards.settings import BoardSettings, WiringSettings
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import BoardTiming, Codes, SurfaceLayout

BAUD = 115_200
_BITS_PER_BYTE = 10
_ARDUINO_BOOT_S = 2.0
_SECOND_REPLY_S = 0.1
_MOST_BYTES_KEPT = 1 << 22
_ADVICE = "Check its power and cable, baud and timeout_s in [board], and send and expect in [board.options]."


class LineBoard(HostTimedBoard):
    """One message is outstanding at a time, and each leaves in one write."""

    def __init__(self, settings: BoardSettings, layout: SurfaceLayout) -> None:
        super().__init__(settings, layout)
        self._format = LineFormat(settings, layout)
        self._banner = self._format.options.banner.encode("latin-1").strip(b"\r\n")
        self._patience_s = settings.timeout_s + wire_time_s(settings, self._format, layout)
        self._heard = b""
        self._exchanges: list[tuple[bytes, bytes]] = []
        self._in_step = True
        self._holds_pattern = self._was_reset = False
        self._port = Port(settings, settings.baud or BAUD, self._patience_s)
        self.identity = "line board" if self._format.options.expect else "line board, which confirms nothing"
        try:
            self._await_boot()
        except BaseException:
            self.close()
            raise

    @classmethod
    def default_timing(cls, settings: BoardSettings, layout: SurfaceLayout) -> BoardTiming:
        """The usual allowance for each message, and its time on the wire."""
        usual, line_format = super().default_timing(settings, layout), LineFormat(settings, layout)
        if settings.guard_s is not None:
            return usual
        extra_s = usual.guard_s * (len(line_format.messages) - 1) + wire_time_s(settings, line_format, layout)
        return BoardTiming(round(usual.guard_s + extra_s, 3), round(usual.min_slot_s + extra_s, 3), 0.0)

    @classmethod
    def check(cls, settings: BoardSettings, layout: SurfaceLayout) -> None:
        super().check(settings, layout)
        if settings.panels:
            raise SettingsError("[board] panels: the line driver has one port; give send one message for each tile")
        if settings.wiring != WiringSettings(map=settings.wiring.map):
            raise SettingsError("[board.wiring] is for the bridge; the line driver takes only its map")
        LineFormat(settings, layout)

    def send(self, codes: Codes) -> float:
        sent_s = self._deliver(codes)
        self._report_reset()
        return sent_s

    def enable_rf(self, on: bool) -> None:
        """There is no such line. Like the bridge, though, refuse RF if the pattern has been lost.

        A board prints its banner some time after a reset. So the pattern is sent again: a board that is still starting
        does not confirm it, and one that has started prints the banner first.
        """
        if on and self._in_step:
            self._listen(None, 0)
            if self._banner and self._format.options.expect and self._holds_pattern:
                self._attempt(self._exchanges)
            self._report_reset()

    def make_safe(self) -> None:
        self._deliver(np.full(self.layout.elements, self.settings.safe_code, np.uint8))
        if not self._format.options.expect:
            self._listen(None, self.timing.guard_s)  # or closing the port could cut the message off
        self._was_reset = False

    def close(self) -> None:
        self._port.close()

    def _deliver(self, codes: Codes) -> float:
        """Try twice. Returns when the attempt that worked began."""
        exchanges = self._exchanges = self._format.encode(codes)
        with contextlib.suppress(DeviceError):
            return self._attempt(exchanges)
        sent_s = self._attempt(exchanges)
        self.retries += 1
        return sent_s

    def _attempt(self, exchanges: list[tuple[bytes, bytes]]) -> float:
        """Replies bear no number. So after a failure or an interrupt, start afresh: a late one must confirm nothing."""
        afresh, self._in_step = not self._in_step, False
        if afresh:
            self._holds_pattern = False
            self._port.reopen()
            self._await_boot()
        sent_s = time.perf_counter()
        for message, reply in exchanges:
            self._exchange(message, reply)
        if afresh and self._port.has_reset_line:  # a serial line has no connections, so both replies may come
            self._listen(None, max(self.timing.guard_s, _SECOND_REPLY_S))
        self._in_step = self._holds_pattern = True
        return sent_s

    def _exchange(self, message: bytes, reply: bytes) -> None:
        self._listen(None, 0)
        self._heard = b""
        try:
            self._port.line.write(message)
        except OSError as error:
            raise self._failure(f"the connection was lost ({error})") from error
        if reply and not self._listen(reply_pattern(reply), self._patience_s):
            answer = f"answered {_quoted(self._heard)}" if self._heard else "did not answer"
            raise self._failure(
                f"it {answer} when it was sent {_quoted(message)}; {_quoted(reply)} was expected within "
                f"{self.settings.timeout_s:g} s"
            )

    def _await_boot(self) -> None:
        """Opening its port resets an Arduino, whose bootloader would take the first message."""
        boot_s = self._format.options.boot_s
        if boot_s is None:
            boot_s = _ARDUINO_BOOT_S if self._port.has_reset_line else 0.0
        self._heard = b""
        self._listen(re.compile(re.escape(self._banner)) if self._banner else None, boot_s)

    def _listen(self, wanted: re.Pattern[bytes] | None, patience_s: float) -> bool:
        """Read until what is wanted has been heard, or the time is up."""
        deadline_s = time.perf_counter() + patience_s
        while True:
            overdue = time.perf_counter() >= deadline_s  # judged before the read, in case this thread was held up
            try:
                data = self._port.line.read(self._port.line.in_waiting or int(not overdue))
            except OSError as error:
                last_words = f" after it said {_quoted(self._heard)}" if self._heard and wanted else ""
                raise self._failure(f"the connection was lost{last_words} ({error})") from error
            self._heard = (self._heard + data)[-_MOST_BYTES_KEPT:]
            if data and self._banner and self._holds_pattern and self._banner in self._heard:
                self._was_reset, self._holds_pattern = True, False
            if data and wanted and wanted.search(self._heard):
                return True
            if overdue:
                return False

    def _report_reset(self) -> None:
        if self._was_reset:
            self._was_reset = False
            raise DeviceError(f"Board on {self._port.name}: it was reset, and lost its pattern. Check its power.")

    def _failure(self, cause: str) -> DeviceError:
        return DeviceError(f"Board on {self._port.name}: {cause}. {_ADVICE}")


def wire_time_s(settings: BoardSettings, line_format: LineFormat, layout: SurfaceLayout) -> float:
    """How long the longest pattern and its replies take on a serial line. A socket has one only if `baud` says so."""
    if is_socket(settings.port or "") and not settings.baud:
        return 0.0
    longest_code = int(np.argmax([len(text) for text in line_format.code_text]))
    exchanges = line_format.encode(np.full(layout.elements, longest_code, np.uint8))
    return sum(len(message) + len(reply) for message, reply in exchanges) * _BITS_PER_BYTE / (settings.baud or BAUD)


def _quoted(data: bytes) -> str:
    shortened = data if len(data) <= 60 else data[:40] + b"..." + data[-12:]
    return repr(shortened)[1:]
