"""The driver of Hamlib's rotctld, which serves some fifty kinds of antenna rotator over TCP.

Commands go in the extended form, with a leading +, so that every reply ends in `RPRT n`. `P` is answered when it is
accepted, not when the rotator arrives, and closing the connection does not stop a move.
"""

import contextlib
import re

from drivers.errors import DeviceError
from drivers.positioners.connection import LineConnection, split_address
from drivers.positioners.driver import PositionerDriver
from drivers.positioners.interface import UNLIMITED
from drivers.positioners.settings import PositionerSettings

DEFAULT_PORT = 4533
_LABELS = {"azimuth_deg": "Azimuth", "elevation_deg": "Elevation"}
_REFUSALS = {
    "-1": "an invalid value",
    "-4": "a command that this rotator lacks",
    "-5": "the rotator did not answer rotctld",
    "-6": "an I/O error on the rotator's port",
    "-8": "a protocol error with the rotator",
    "-9": "the rotator rejected it",
    "-11": "a command that this rotator lacks",
}
_ADVICE = "Check that rotctld is running there, and that its rotator is connected and powered."


class Rotctld(PositionerDriver):
    limits = dict.fromkeys(_LABELS, UNLIMITED)

    def __init__(self, settings: PositionerSettings) -> None:
        super().__init__(settings)
        address = split_address(settings.resource or "", DEFAULT_PORT)
        self._connection = LineConnection(address, settings.timeout_s, "rotctld", _ADVICE)
        self._targets: dict[str, float] = {}
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self.close)
            info = _field(self._request("_"), "Info")  # many rotators have none
            self.identity = f"rotctld, {info}" if info and info != "None" else "rotctld"
            state = self._request("\\dump_state")
            self.limits = {axis: _range(state, label) for axis, label in _LABELS.items()}
            on_failure.pop_all()

    def move(self, position: dict[str, float]) -> None:
        """`P` takes both axes. The other one is sent to its last target, so that reading errors do not add up."""
        if len(self._targets | position) < len(_LABELS):
            for axis, value in self.read().items():
                low, high = self.limits[axis]
                self._targets[axis] = min(max(value, low), high)
        self._targets |= position
        self._command("P {azimuth_deg:.3f} {elevation_deg:.3f}".format(**self._targets))

    def read(self) -> dict[str, float]:
        lines = self._command("p")
        try:
            return {axis: float(_field(lines, label).replace(",", ".")) for axis, label in _LABELS.items()}
        except ValueError:
            raise self._connection.failure(f"it gave no position, but {' '.join(lines)!r}") from None

    def stop(self) -> None:
        self._targets = {}
        try:
            self._command("S")
        except DeviceError:
            self._command("S")  # on a new connection, if the old one had died

    def close(self) -> None:
        self._connection.close()

    def _request(self, command: str) -> list[str]:
        return self._connection.request(f"+{command}", lambda line: line.startswith("RPRT "))

    def _command(self, command: str) -> list[str]:
        lines = self._request(command)
        if (code := lines[-1].removeprefix("RPRT ")) != "0":
            raise self._connection.failure(f"{command} failed with {_REFUSALS.get(code, 'an error')} (RPRT {code})")
        return lines


def _field(lines: list[str], label: str) -> str:
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(f"{label}:")), "")


def _range(state: list[str], label: str) -> tuple[float, float]:
    """An axis's limits in the reply to dump_state. Without them, rotctld still refuses what is beyond its own."""
    ends = [_field(state, f"{end} {label}").replace(",", ".") for end in ("Minimum", "Maximum")]
    if all(re.fullmatch(r"-?\d+(\.\d*)?", end) for end in ends):
        return float(ends[0]), float(ends[1])
    return UNLIMITED
