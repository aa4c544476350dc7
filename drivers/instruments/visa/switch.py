"""An RF switch, or anything else that takes the lab's own SCPI commands."""

import re
from collections.abc import Sequence

from drivers.instruments.settings import one_line
from drivers.instruments.visa import replies
from drivers.instruments.visa.instrument import ScpiInstrument
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)
_CHANNEL_LIST = re.compile(r"([:\w]*(?:CLOSE?|OPEN)) *(\(@.*\))", re.IGNORECASE)
_MINI_CIRCUITS_SPDT = re.compile(r"SET([A-HP])=(\d+)", re.IGNORECASE)
_HEADER_AND_VALUE = re.compile(r"([:\w]+) +(\S.*)|([:\w]+:STATE):(\d+)", re.IGNORECASE)


class RfSwitch(ScpiInstrument):
    """An instrument that is sent a link's commands, and is then asked for what they have set."""

    _has_warned = False

    def send(self, commands: Sequence[str]) -> None:
        lines = [one_line(command) for command in commands]
        parts = [part.strip() for line in lines for part in line.split(";")]
        self._set_up()
        for _ in range(2):  # a reply that is unlike what was sent is another spelling, or somebody's change
            self._throw(lines)
            self._watch.forget()
            self._watch.note(self._dialect.watched)
            shown = [self._note_state(part) for part in parts]
            if False not in shown:
                break
        if shown and shown[-1] is False and _CHANNEL_LIST.fullmatch(parts[-1]):
            raise self._session.fault(f"accepted {parts[-1]}, but says that it has not switched. Check its relays.")
        if not (True in shown or self._dialect.watched or self._has_warned):
            self._has_warned = True
            _log.warning(
                "%s does not tell its state, so a reset or a hand on its panel may go unnoticed. If it has a query "
                "for that, name it as watched in a dialect file.",
                self._session.place,
            )

    def confirm(self) -> None:
        self._watch.check()

    def _throw(self, lines: Sequence[str]) -> None:
        session = self._session
        for line in lines:
            session.deliver(line)  # some switches acknowledge every command
            session.check(line)
        if session.answers(self._dialect.complete):
            session.number(self._dialect.complete)

    def _note_state(self, command: str) -> bool | None:
        """Watch what a command has set. Returns whether the switch shows that; None if it cannot be asked."""
        if channels := _CHANNEL_LIST.fullmatch(command):
            states = self._ask(f"{channels[1]}? {channels[2]}")
            if states is None:  # some only list the channels that are closed
                return True if "(@" in (self._ask(f"{channels[1]}?") or "") else None
            if not re.fullmatch(r"[01, +]+", states) or ("0" in states and channels[1].upper().endswith("OPEN")):
                return None  # a later command may have closed some of those that were opened
            return "0" not in states
        if spdt := _MINI_CIRCUITS_SPDT.fullmatch(command):
            bits = self._ask("SWPORT?")  # one for each switch, from A up; P sets them all
            if bits is None or not bits.isdigit():
                return None
            letter = spdt[1].upper()
            return int(spdt[2]) == (int(bits) if letter == "P" else int(bits) >> (ord(letter) - ord("A")) & 1)
        if setting := _HEADER_AND_VALUE.fullmatch(command):
            state = self._ask(f"{setting[1] or setting[3]}?")
            return None if state is None else replies.same_value(setting[2] or setting[4], state)
        return None

    def _ask(self, query: str) -> str | None:
        return self._watch.note_word(query) if self._session.answers(query, warns=False) else None
