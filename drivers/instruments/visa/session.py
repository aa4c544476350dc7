"""A SCPI conversation in which no reply can answer the wrong query."""

import contextlib
import logging
import re
import time
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from drivers.errors import DeviceError
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.port import ReplyTimeout, VisaPort

_log = logging.getLogger(__name__)
_NOT_A_NUMBER = 9e37  # SCPI sends 9.91E37 for NaN and ±9.9E37 for infinity
_PROBE_SHARE_OF_TIMEOUT = 0.1
_LONGEST_ERROR_QUEUE = 32
_IDENTITY = re.compile(r"[A-Za-z][^,]*,[^,]+,.*")
_ERROR_CODE = re.compile(r"([+-]?\d+)\s*(,.*|\s\D.*)?")


class ScpiSession:
    """Instruments answer in order. So after an exchange has been cut short, by a timeout or by Ctrl-C, the next query
    first sends `*IDN?` and throws away everything that comes before the identity."""

    def __init__(self, name: str, settings: InstrumentSettings) -> None:
        self.identity = ""
        self.error_query = ""
        self._name = name
        self._settings = settings
        self._answers: dict[str, bool] = {}
        self._port = VisaPort(name, settings)
        self.place = self._port.place
        try:
            self.synchronise()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._port.close()

    def reconnect(self) -> None:
        self._port.close()
        self._in_step = False
        self._port = VisaPort(self._name, self._settings)

    def fault(self, what: str) -> DeviceError:
        return DeviceError(f"{self.place} {what}")

    def pace(self, pause_s: float) -> None:
        self._port.pause_s = pause_s

    def write(self, command: str) -> None:
        self._port.write(command)

    def synchronise(self, commands: Sequence[str] = (), busy_s: float = 0.0) -> bool:
        """Send `commands`, and return once no reply is outstanding. True if one had to be thrown away."""
        self._in_step = False
        self._port.write(*commands, "*IDN?")
        deadline_s = time.monotonic() + self._settings.timeout_s + busy_s
        line = self._port.read("*IDN?", self._settings.timeout_s + busy_s)
        discarded = not self._is_identity(line)
        while not self._is_identity(line):
            unexpected = self._rubbish("*IDN?", line)
            if time.monotonic() > deadline_s:
                raise unexpected
            try:
                line = self._port.read("*IDN?", deadline_s - time.monotonic())
            except ReplyTimeout:
                raise unexpected from None
        self.identity, self._in_step = line, True
        return discarded

    def deliver(self, command: str, busy_s: float = 0.0) -> None:
        """Send a command whose reply, if it has one, is of no use."""
        if "?" not in command:
            self.synchronise([command], busy_s)
            return
        with contextlib.suppress(ReplyTimeout):  # on a bus, a reply that is left unread is an error
            self.ask(command, busy_s)
        self.synchronise()

    def ask(self, query: str, busy_s: float = 0.0) -> str:
        """`busy_s` is how long the instrument may rightly take, on top of the timeout."""
        return self._exchange(query, self._settings.timeout_s + busy_s)

    def answers(self, query: str) -> bool:
        """Whether the instrument has this query, which must change nothing. Having none, it stays silent."""
        if query and query not in self._answers:
            answered = self._probe(query) or self._probe(query)
            if not answered:
                _log.warning("%s does not answer %s; going on without it.", self.place, query)
            self._answers[query] = answered
        return self._answers.get(query, False)

    def numbers(self, query: str, reply: str) -> NDArray[np.float64]:
        try:
            values = np.array(reply.rstrip(", ").split(","), dtype=float)
        except ValueError:
            raise self._rubbish(query, reply) from None
        if not np.all(np.abs(values) < _NOT_A_NUMBER):
            raise self.fault(
                f"has no valid value for {query} (it sent 9.91E37 or the like). Check its range and input."
            )
        return values

    def number(self, query: str, busy_s: float = 0.0) -> float:
        return float(self.numbers(query, self.ask(query, busy_s))[0])

    def is_on(self, header: str) -> bool:
        reply = self.ask(f"{header}?")
        if reply.upper() not in ("0", "+0", "OFF", "1", "+1", "ON"):
            raise self._rubbish(f"{header}?", reply)
        return reply.upper() in ("1", "+1", "ON")

    def set_number(self, header: str, value: float) -> float:
        """Returns what the instrument made of the value."""
        self.command(f"{header} {value:.12g}")
        return self.number(f"{header}?")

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
        if errors := self.errors(commands):
            raise self.fault(
                f"reports {errors} after {after}. Check that setting, and that the dialect suits the model."
            )

    def errors(self, commands: Sequence[str] = ()) -> str:
        """Send `commands` and empty the error queue. Even where there is none, they are known to have arrived."""
        if not self.error_query or any("?" in command for command in commands):
            for command in commands:
                self.deliver(command)
            commands = ()
        found = []
        for _ in range(_LONGEST_ERROR_QUEUE if self.error_query else 0):
            reply, commands = self._exchange(self.error_query, self._settings.timeout_s, commands), ()
            match = _ERROR_CODE.fullmatch(reply)
            if "no error" in reply.lower() or (match and int(match[1]) == 0):
                break
            if not match:
                raise self._rubbish(self.error_query, reply)
            found.append(ascii(reply)[1:-1])
        return "; ".join(dict.fromkeys(found))

    def _probe(self, query: str) -> bool:
        self.synchronise()
        try:
            self._exchange(query, _PROBE_SHARE_OF_TIMEOUT * self._settings.timeout_s)
        except ReplyTimeout:
            return self.synchronise(["*CLS"])  # a late reply is an answer too
        return True

    def _exchange(self, query: str, timeout_s: float, commands: Sequence[str] = ()) -> str:
        if not self._in_step:
            self.synchronise()
        self._in_step = False
        self._port.write(*commands, query)
        deadline_s = time.monotonic() + timeout_s
        reply = self._port.read(query, timeout_s)
        while reply in ("", self.identity):  # a block's last line end, or the answer to an earlier `synchronise`
            if time.monotonic() > deadline_s:
                raise self._rubbish(query, reply)
            reply = self._port.read(query, timeout_s)
        self._in_step = True
        return reply

    def _is_identity(self, line: str) -> bool:
        if self.identity:
            return line == self.identity
        return line.isascii() and line.isprintable() and _IDENTITY.fullmatch(line) is not None

    def _rubbish(self, query: str, reply: str) -> DeviceError:
        self._in_step = False
        return self.fault(
            f"answered {query} with {reply[:40]!a}, which makes no sense. "
            "Check that this is its SCPI port, that the dialect suits the model, and that no other program uses it."
        )
