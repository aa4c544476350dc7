"""A SCPI conversation in which no reply can answer the wrong query."""

import contextlib
import re
import time
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from drivers.errors import DeviceError
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa import replies
from drivers.instruments.visa.gpib_adapter import GpibPort, is_behind_adapter
from drivers.instruments.visa.port import ReplyTimeout, VisaPort
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
_NOT_A_NUMBER = 1e30  # SCPI sends 9.91E37 for NaN and ±9.9E37 for infinity
_PROBE_SHARE_OF_TIMEOUT = 0.1
_LONGEST_ERROR_QUEUE = 32
_ERROR_CODE = re.compile(r"([+-]?\d+)\s*(,.*|\s\D.*)?")
_OVERLOAD = re.compile(r"over ?(load|range)", re.IGNORECASE)


class NoValidValue(DeviceError):
    """The instrument sent SCPI's "not a number" or "infinity", as a meter does when it is overloaded."""


class ScpiSession:
    """A SCPI conversation with one instrument, which keeps replies in step with their queries.

    Instruments answer in order. So after an exchange has been cut short, by a timeout or by Ctrl-C, the next query
    first sends `*IDN?` and throws away everything that comes before the identity.
    """

    def __init__(self, name: str, settings: InstrumentSettings) -> None:
        """Connect, and send nothing."""
        self.identity = ""
        self.error_query = ""
        self.positive_codes_warn = False
        self._name = name
        self._settings = settings
        self._short_wait_s = _PROBE_SHARE_OF_TIMEOUT * settings.timeout_s
        self._answers: dict[str, bool] = {}
        self._notices: set[str] = set()
        self._in_step = False
        self._sent: list[str] = []
        """Since the last reply."""
        self.port = self._connect()
        self.place = self.port.place

    def close(self) -> None:
        self.port.close()

    def reconnect(self) -> None:
        self.port.close()
        self._in_step = False
        pause_s, self.port = self.port.pause_s, self._connect()
        self.port.pause_s = pause_s

    def fault(self, what: str) -> DeviceError:
        return DeviceError(f"{self.place} {what}")

    def write(self, *messages: str) -> None:
        self._sent += messages
        self.port.write(*messages)

    def synchronise(self, commands: Sequence[str] = (), busy_s: float = 0.0) -> bool:
        """Send `commands`, and return once no reply is outstanding. True if one had to be thrown away."""
        self._in_step = False
        self.write(*commands, "*IDN?")
        deadline_s = time.perf_counter() + self._settings.timeout_s + busy_s
        line = self._read("*IDN?", self._settings.timeout_s + busy_s)
        discarded = not self._is_identity(line)
        while not self._is_identity(line):
            unexpected = self._rubbish("*IDN?", line)
            if (wait_s := deadline_s - time.perf_counter()) <= 0:
                raise unexpected
            try:
                line = self._read("*IDN?", wait_s if self.identity else self._short_wait_s)
            except ReplyTimeout:
                if self.identity:
                    raise unexpected from None
                line = self.identity = self._odd_identity(line)
        self.identity, self._in_step = line, True
        return discarded

    def go_on_unidentified(self) -> None:
        """Drop what the instrument sends until it is silent. That lets one with no usable identity be switched off."""
        self.port.clear()
        deadline_s = time.perf_counter() + self._settings.timeout_s
        with contextlib.suppress(ReplyTimeout):
            while time.perf_counter() < deadline_s:
                self.port.read("*IDN?", self._short_wait_s)
            raise self.fault("never stops sending. Check that this is its SCPI port.")
        self._in_step = True

    def deliver(self, command: str, busy_s: float = 0.0) -> None:
        """Send a command whose reply, if it has one, is of no use."""
        if "?" not in command:
            self.synchronise([command], busy_s)
            return
        with contextlib.suppress(ReplyTimeout):  # on a bus, a reply that is left unread is an error
            self.ask(command, busy_s)
        self.synchronise()

    def ask(self, query: str, busy_s: float = 0.0) -> str:
        """Send a query, and return its reply.

        `busy_s` is how long the instrument may rightly take, on top of the timeout.
        """
        return self._exchange(query, self._settings.timeout_s + busy_s)

    def answers(self, query: str, warns: bool = True) -> bool:
        """Whether the instrument has this query, which must change nothing. Having none, it stays silent."""
        if query and query not in self._answers:
            answered = self._probe(query) or self._probe(query)
            if warns and not answered:
                _log.warning("%s does not answer %s; going on without it.", self.place, query)
            self._answers[query] = answered
        return self._answers.get(query, False)

    def word(self, query: str) -> str:
        """Send a query, and return its reply as a `value_text`."""
        reply = self.ask(query)
        text = replies.value_text(query, reply)
        if not (text.isascii() and text.isprintable()):  # noise on the line, which says nothing of the setting
            raise self._rubbish(query, reply)
        return text

    def numbers(self, query: str, reply: str) -> NDArray[np.float64]:
        """The list of numbers in `reply`."""
        try:
            values = np.array(replies.value_text(query, reply).rstrip(", ").split(","), dtype=float)
        except ValueError:
            raise self._rubbish(query, reply) from None
        self._check_valid(query, np.abs(values).max())
        return values

    def number(self, query: str, unit: str = "", busy_s: float = 0.0) -> float:
        """Send a query, and return the first number of its reply, which may carry `unit` (in capitals) and no other."""
        return self.number_in(query, self.ask(query, busy_s), unit)

    def number_in(self, query: str, reply: str, unit: str = "") -> float:
        """The first number in a reply that has already been read."""
        try:
            value = replies.first_number(replies.value_text(query, reply), unit)
        except ValueError:
            raise self._rubbish(query, reply) from None
        self._check_valid(query, abs(value))
        return value

    def is_on(self, query: str) -> bool:
        """Send a query whose reply is ON or OFF, and return which."""
        reply = self.ask(query)
        try:
            return replies.switch_state(replies.value_text(query, reply))
        except ValueError:
            raise self._rubbish(query, reply) from None

    def run(self, commands: Iterable[str]) -> None:
        for command in commands:
            self.command(command)

    def command(self, command: str) -> None:
        """Send a command and see that it was accepted. With a "-" before it, a rejection is only a warning."""
        text = command.removeprefix("-")
        if text == command:
            self.check(text, [text])
        elif errors := self.errors([text]):
            _log.warning("%s rejected %s (%s); going on without it.", self.place, text, errors)

    def check(self, after: str, commands: Sequence[str] = ()) -> None:
        """Send `commands`, and raise if the error queue holds anything. `after` names the step for the message."""
        if errors := self.errors(commands):
            raise self.fault(
                f"reports {errors} after {after}. Check that setting, and that the dialect suits the model."
            )

    def errors(self, commands: Sequence[str] = ()) -> str:
        """Send `commands`, and return what the error queue then holds.

        Even where there is no queue, they are known to have arrived.
        """
        if not self.error_query or any("?" in command for command in commands):
            for command in commands:
                self.deliver(command)
            commands = ()
        found = []
        for _ in range(_LONGEST_ERROR_QUEUE if self.error_query else 0):
            reply, commands = self._exchange(self.error_query, self._settings.timeout_s, commands), ()
            match = _ERROR_CODE.fullmatch(replies.value_text(self.error_query, reply))
            if "no error" in reply.lower() or (match and int(match[1]) == 0):
                break
            if not match:
                raise self._rubbish(self.error_query, reply)
            shown = ascii(reply)[1:-1]
            if not (self.positive_codes_warn and int(match[1]) > 0) or _OVERLOAD.search(reply):
                found.append(shown)
            elif shown not in self._notices:
                self._notices.add(shown)
                _log.warning("%s reports the condition %s.", self.place, shown)
        return "; ".join(dict.fromkeys(found))

    def _connect(self) -> VisaPort | GpibPort:
        return (GpibPort if is_behind_adapter(self._settings) else VisaPort)(self._name, self._settings)

    def _probe(self, query: str) -> bool:
        self.synchronise()
        try:
            self._exchange(query, self._short_wait_s)
        except ReplyTimeout:
            return self.synchronise(["*CLS"])  # a late reply is an answer too
        return True

    def _exchange(self, query: str, timeout_s: float, commands: Sequence[str] = ()) -> str:
        if not self._in_step:
            self.synchronise()
        self._in_step = False
        self.write(*commands, query)
        reply = self._read(query, timeout_s, ignored=self.identity)  # the answer to an earlier `synchronise`
        self._in_step = True
        return reply

    def _read(self, query: str, timeout_s: float, ignored: str = "") -> str:
        """The next line that is neither empty, nor the echo of what was sent, nor a command's "OK"."""
        deadline_s = time.perf_counter() + timeout_s
        sent, self._sent = self._sent, []
        acknowledgements = sum("?" not in message for message in sent)
        while True:
            line = self.port.read(query, timeout_s)
            if line.upper() == "OK" and acknowledgements:
                acknowledgements -= 1
            elif line not in ("", ignored, query, *sent):
                return line
            if time.perf_counter() > deadline_s:
                raise self._rubbish(query, line)

    def _is_identity(self, line: str) -> bool:
        return line == self.identity if self.identity else replies.is_standard_identity(line)

    def _odd_identity(self, last_line: str) -> str:
        """The instrument fell silent after a line of no standard form. That is its identity if it says so again."""
        self.write("*IDN?")
        try:
            line = self._read("*IDN?", self._settings.timeout_s)
        except ReplyTimeout:
            raise self._rubbish("*IDN?", last_line) from None
        if replies.is_standard_identity(line):  # it was only slow, so the second answer is still to come
            with contextlib.suppress(ReplyTimeout):
                self._read("*IDN?", self._short_wait_s)
        elif line != last_line or not replies.could_be_identity(line):
            raise self._rubbish("*IDN?", line)
        return line

    def _check_valid(self, query: str, magnitude: float) -> None:
        if not magnitude < _NOT_A_NUMBER:
            raise NoValidValue(
                f"{self.place} has no valid value for {query} (it sent 9.91E37 or the like). Check its range and input."
            )

    def _rubbish(self, query: str, reply: str) -> DeviceError:
        self._in_step = False
        route = "baud and framing are the instrument's" if self.port.is_serial else "this is its SCPI port"
        return self.fault(
            f"answered {query} with {reply[:40]!a}, which makes no sense. "
            f"Check that {route}, that the dialect suits the model, and that no other program uses it."
        )
