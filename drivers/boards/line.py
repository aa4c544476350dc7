"""The driver of any board that takes a pattern as a message, which the lab file describes."""

import math
import re
import time

import numpy as np

from drivers.boards.driver import HostTimedBoard, sleep_until
from drivers.boards.line_format import LineFormat, reply_pattern
from drivers.boards.line_options import placeholders
from drivers.boards.port import MAX_READ_S, Port, is_socket
from drivers.boards.reply_times import ReplyTimes
from drivers.boards.settings import BoardSettings, WiringSettings
from drivers.errors import DeviceError, SettingsError
from drivers.interfaces import BoardTiming, Codes, SurfaceLayout
from drivers.warning_log import WarningLog

BAUD = 115_200
_BITS_PER_BYTE = 10
_ARDUINO_BOOT_S = 2.0
_ARDUINO_BUFFER_BYTES = 63
_MAX_SURPLUS_REPLIES = 32
_MAX_BYTES_KEPT = 1 << 22
_ADVICE = "Check its power and cable, baud and timeout_s in [board], and send and expect in [board.options]."
_log = WarningLog(__name__)


class _NoReplyError(DeviceError):
    """The time for a reply ran out, so it may still come."""


class LineBoard(HostTimedBoard):
    """A board that is sent one message at a time, each in one write unless `chunk_bytes` is given.

    Replies bear no number, so a reading stands only if no second reply follows its pattern's: see `reply_times`.
    """

    def __init__(self, settings: BoardSettings, layout: SurfaceLayout) -> None:
        super().__init__(settings, layout)
        self._format = LineFormat(settings, layout)
        self._banner = self._format.options.banner.encode("latin-1").strip(b"\r\n")
        self._patience_s = settings.timeout_s + wire_time_s(settings, self._format, layout)
        self._heard = b""
        self._exchanges: list[tuple[bytes, bytes]] = []
        self._in_step = True
        self._holds_pattern = self._was_reset = False
        self._times = ReplyTimes(self._patience_s)
        self._may_lag = True  # messages from before this connection may be left in the board's queue
        self._is_reading = False  # a pattern is held with RF on
        self._rf_is_on = False
        self._next_write_s = 0.0
        # One reply that echoes the whole pattern can confirm no other.
        self._names_pattern = len(self._format.messages) == 1 and bool(placeholders(self._format.options.expect))
        self._port = Port(settings, settings.baud or BAUD, self._patience_s)
        self.identity = "line board" if self._format.options.expect else "line board, which confirms nothing"
        try:
            self._await_boot()
        except BaseException:
            self.close()
            raise

    @classmethod
    def default_timing(cls, settings: BoardSettings, layout: SurfaceLayout) -> BoardTiming:
        """Estimate the board's timing from the usual allowance for each message, and its time on the wire."""
        usual, line_format = super().default_timing(settings, layout), LineFormat(settings, layout)
        if settings.guard_s is not None:
            return usual
        extra_s = usual.guard_s * (len(line_format.messages) - 1) + wire_time_s(settings, line_format, layout)
        extra_s += _pauses_s(line_format, layout)
        return BoardTiming(round(usual.guard_s + extra_s, 3), round(usual.min_slot_s + extra_s, 3), 0.0)

    @classmethod
    def check(cls, settings: BoardSettings, layout: SurfaceLayout) -> None:
        super().check(settings, layout)
        if settings.panels:
            raise SettingsError("[board] panels: the line driver has one port; give send one message for each tile")
        if settings.wiring != WiringSettings(map=settings.wiring.map):
            raise SettingsError("[board.wiring] is for the bridge; the line driver takes only its map")
        LineFormat(settings, layout)

    def set_pattern(self, codes: Codes, absorb: bool = False) -> None:
        if self._times.is_suspect and self._in_step:
            self._hears_surplus()
        was_reading, retries = self._is_reading, self.retries
        super().set_pattern(codes, absorb)
        if self._times.is_suspect:
            if self._hears_surplus() and was_reading and self.retries == retries:  # a resending explains the surplus
                self._warn_of_last_reading()
            self._report_reset()
        self._is_reading = self._rf_is_on

    def send(self, codes: Codes) -> float:
        sent_s = self._deliver(codes)
        self._is_reading = False
        self._report_reset()
        return sent_s

    def enable_rf(self, on: bool) -> None:
        """Confirm that the pattern stands, as the bridge does before it raises RF-enable. There is no such line.

        The pattern is sent again in two cases. After connecting, that times the board, and so shows how long to listen
        for replies to older messages. And a board prints its banner only some time after a reset: one that is still
        starting does not confirm the pattern, and one that has started prints the banner first.
        """
        was_reading, self._is_reading, self._rf_is_on = self._is_reading, on, on
        if not (on and self._in_step):
            return
        is_shifted = self._hears_surplus()
        can_confirm = self._format.options.expect and self._holds_pattern and self._in_step
        if can_confirm and self._may_lag:
            is_shifted |= self._catches_up()
        elif can_confirm and self._banner:
            self._attempt(self._exchanges)
            self._hears_surplus()
        self._report_reset()
        if is_shifted and was_reading:
            self._may_lag, self._is_reading = True, False
            raise DeviceError(
                f"Board on {self._port.name}: it confirmed a pattern twice, so the first reply may have been an old "
                "one, and the reading was dropped. Check that it answers each message once, and raise timeout_s if it "
                "can be slow."
            )

    def make_safe(self) -> None:
        options, codes = self._format.options, np.full(self.layout.elements, self.settings.safe_code, np.uint8)
        if options.chunk_bytes and not options.expect and not self._in_step:
            self._deliver(codes)  # which may only end a message that was cut off between its chunks
        self._deliver(codes)
        if not options.expect:
            self._listen(None, self.timing.guard_s)  # or closing the port could cut the message off
        self._was_reset = False

    def close(self) -> None:
        self._port.close()

    def _deliver(self, codes: Codes) -> float:
        """Send a pattern, with one retry, and return when the attempt that worked began."""
        exchanges = self._format.encode(codes)
        try:
            return self._attempt(exchanges)
        except DeviceError as error:
            reply_is_owed = isinstance(error, _NoReplyError)
        sent_s = self._attempt(exchanges)
        if reply_is_owed:  # a gateway or a serial line hands it to the new connection, so both replies may come
            self._times.suspect(self._patience_s)
        self.retries += 1
        return sent_s

    def _attempt(self, exchanges: list[tuple[bytes, bytes]]) -> float:
        """Send a pattern's messages, on a new connection if the last attempt failed or was interrupted."""
        afresh, self._in_step = not self._in_step, False
        if afresh:
            self._holds_pattern, self._may_lag = False, True
            self._port.reopen()
            self._await_boot()
        elif self._hears_reply(0):
            self._times.note_surplus(time.perf_counter())
            if self._is_reading:
                self._warn_of_last_reading()
        self._exchanges = exchanges
        sent_s = time.perf_counter()
        for message, reply in exchanges:
            self._exchange(message, reply)
        self._times.note_reply(sent_s, time.perf_counter())
        if afresh:
            self._times.suspect(0.0)
        self._in_step = self._holds_pattern = True
        return sent_s

    def _warn_of_last_reading(self) -> None:
        _log.warning(
            f"the board on {self._port.name} confirmed a pattern a second time, after its reading was taken. "
            "If the first reply was an old one, that one reading is of the pattern before"
        )

    def _exchange(self, message: bytes, reply: bytes) -> None:
        self._listen(None, 0)
        self._heard = b""
        self._write(message)
        if reply and not self._listen(reply_pattern(reply), self._patience_s):
            answer = f"answered {_quoted(self._heard)}" if self._heard else "did not answer"
            raise _NoReplyError(
                f"Board on {self._port.name}: it {answer} when it was sent {_quoted(message)}; {_quoted(reply)} was "
                f"expected within {self.settings.timeout_s:g} s. {_ADVICE}{self._other_causes(message)}"
            )

    def _write(self, message: bytes) -> None:
        options = self._format.options
        size = options.chunk_bytes or len(message)
        for start in range(0, len(message), size):
            sleep_until(self._next_write_s)
            chunk = message[start : start + size]
            try:
                self._port.line.write(chunk)
            except OSError as error:
                raise self._failure(f"the connection was lost ({error})") from error
            if options.chunk_bytes:
                self._next_write_s = time.perf_counter() + _on_wire_s(self.settings, len(chunk)) + options.chunk_pause_s

    def _other_causes(self, message: bytes) -> str:
        """Advice on what else can make a serial board miss this message, as text for an error."""
        causes = ""
        is_serial = self._port.has_reset_line or self.settings.baud
        if is_serial and min(len(message), self._format.options.chunk_bytes or len(message)) > _ARDUINO_BUFFER_BYTES:
            causes += (
                f" A message of {len(message)} bytes can overflow a board's serial buffer, which holds "
                f"{_ARDUINO_BUFFER_BYTES} on an Arduino: chunk_bytes = 32 in [board.options] sends it in pieces."
            )
        if self._port.has_reset_line and not self._heard and self.settings.rts:
            causes += " If the adapter's RTS or DTR line holds the board in reset, set rts = false or dtr = false."
        return causes

    def _catches_up(self) -> bool:
        """Send the pattern again and listen until the board's queue must be empty. Tells whether it held more.

        A board that is behind is busy from one reply to the next, so that gap is at least the time of one message.
        """
        earlier_s = self._times.replied_s
        self._attempt(self._exchanges)
        self._times.suspect(self._times.replied_s - earlier_s)
        if was_behind := self._hears_surplus():
            self._times.forget()
        self._may_lag = False
        return was_behind

    def _hears_surplus(self) -> bool:
        """Listen for as long as another reply could come, and tell whether any did."""
        self._times.is_suspect = False
        for count in range(_MAX_SURPLUS_REPLIES):
            try:
                if not self._hears_reply(self._times.certain_s - time.perf_counter()):
                    return count > 0
            except DeviceError:
                if self._port.has_reset_line or self._banner:
                    raise
                self._in_step = False  # some servers hang up after every reply
                return count > 0
            self._times.note_surplus(time.perf_counter())
        raise self._failure(f"it keeps saying {_quoted(self._exchanges[-1][1])} unasked, so that confirms nothing")

    def _hears_reply(self, patience_s: float) -> bool:
        """Whether the last message's reply comes once more within this time."""
        reply = self._exchanges[-1][1] if self._exchanges else b""
        if not reply or self._names_pattern:
            return self._listen(None, 0)
        pattern = reply_pattern(reply)
        if pattern.search(self._heard):  # it has been counted, and what came with it was in time
            self._heard = b""
        if 0 < patience_s < MAX_READ_S:  # a read that waits would outlast it
            time.sleep(patience_s)
            patience_s = 0
        return self._listen(pattern, patience_s)

    def _await_boot(self) -> None:
        """Wait until the board has started.

        Opening its port resets an Arduino, whose bootloader would take the first message.
        """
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
            self._heard = (self._heard + data)[-_MAX_BYTES_KEPT:]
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
    """How long the longest pattern and its replies take on a serial line."""
    exchanges = _longest_exchanges(line_format, layout)
    return _on_wire_s(settings, sum(len(message) + len(reply) for message, reply in exchanges))


def _on_wire_s(settings: BoardSettings, byte_count: int) -> float:
    """How long bytes take on a serial line. A socket has one only if `baud` says so."""
    if is_socket(settings.port or "") and not settings.baud:
        return 0.0
    return byte_count * _BITS_PER_BYTE / (settings.baud or BAUD)


def _pauses_s(line_format: LineFormat, layout: SurfaceLayout) -> float:
    """The sum of the pauses that go with the chunks of the longest pattern."""
    size, pause_s = line_format.options.chunk_bytes, line_format.options.chunk_pause_s
    if size is None:
        return 0.0
    return pause_s * sum(math.ceil(len(message) / size) for message, _ in _longest_exchanges(line_format, layout))


def _longest_exchanges(line_format: LineFormat, layout: SurfaceLayout) -> list[tuple[bytes, bytes]]:
    longest_code = int(np.argmax([len(text) for text in line_format.code_text]))
    return line_format.encode(np.full(layout.elements, longest_code, np.uint8))


def _quoted(data: bytes) -> str:
    shortened = data if len(data) <= 60 else data[:40] + b"..." + data[-12:]
    return repr(shortened)[1:]
