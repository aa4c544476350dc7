"""What generators, VNAs and source meters share: an output that must go off, whatever else has failed."""

from drivers.errors import DeviceError, LastingError
from drivers.instruments.visa.dialect import Dialect
from drivers.instruments.visa.instrument import ScpiInstrument


def off_commands(dialect: Dialect) -> tuple[str, ...]:
    """The commands that switch the output off, with no set-up before them."""
    return *(command.removeprefix("-") for command in dialect.before_off), f"{dialect.output} OFF"


class OutputInstrument(ScpiInstrument):
    """An instrument with an output switch."""

    _is_on = False
    _reconnected = False

    def make_safe(self) -> None:
        self._is_on = False
        try:
            self._switch(False)
        except DeviceError as failure:
            self._reconnected = True
            try:
                self._session.reconnect()
            except DeviceError:
                raise failure from None
            self._switch(False)
            self.retries += 1

    def _set_up(self) -> None:
        if not self._is_set_up:
            try:
                super()._set_up()
            finally:
                self.make_safe()  # a lab's own commands, such as a preset, can switch it on

    def _switch_on(self) -> None:
        session, complete = self._session, self._dialect.complete
        self._switch(True)
        session.check("switching the output on")
        if session.answers(complete):
            session.number(complete)
        self._is_on = True

    def _check_connection(self) -> None:
        if self._reconnected:
            raise self._session.fault("lost its connection, and perhaps its settings. Check its power and cable.")

    def _check_still_on(self) -> None:
        if self._is_on and not self._session.is_on(f"{self._dialect.output}?"):
            raise LastingError(
                f"{self._session.place} has switched its output off. Check its protection, and what else controls it."
            )

    def _switch(self, on: bool) -> None:
        session, dialect = self._session, self._dialect
        session.write(*([f"{dialect.output} ON"] if on else off_commands(dialect)))
        if session.is_on(f"{dialect.output}?") != on:
            raise session.fault(f"did not switch its output {'ON' if on else 'OFF'}. Check its front panel.")
