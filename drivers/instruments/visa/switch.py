"""An RF switch, or anything else that takes the lab's own SCPI commands."""

from collections.abc import Sequence

from drivers.instruments.settings import one_line
from drivers.instruments.visa.instrument import ScpiInstrument


class RfSwitch(ScpiInstrument):
    """An instrument that is only sent commands, each of which it must accept."""

    def send(self, commands: Sequence[str]) -> None:
        session = self._session
        lines = [one_line(command) for command in commands]
        self._set_up()
        for line in lines:
            session.deliver(line)  # some switches acknowledge every command
            session.check(line)
        if session.answers(self._dialect.complete):
            session.number(self._dialect.complete)
