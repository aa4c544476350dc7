"""The driver of Hamlib's rotctld, which serves some fifty kinds of antenna rotator over TCP.

Commands go in the extended form, with a leading +, so that every reply names its command and ends in `RPRT n`. A
rotator whose own firmware serves the port may know only the plain `p`, `P` and `S`, and is then sent those. `P` is
answered when it is accepted, not when the rotator arrives, and closing the connection does not stop a move.
"""

import contextlib
import re

from drivers.errors import DeviceError, LastingError, SettingsError
from drivers.positioners.connection import LineConnection, split_address
from drivers.positioners.driver import PositionerDriver
from drivers.positioners.interface import UNLIMITED
from drivers.positioners.settings import PositionerSettings

DEFAULT_PORT = 4533
_AZIMUTH, _ELEVATION = "azimuth_deg", "elevation_deg"
_LABELS = {_AZIMUTH: "Azimuth", _ELEVATION: "Elevation"}
_HEADINGS = {"_": "get_info", "\\dump_state": "dump_state", "p": "get_pos", "P": "set_pos", "S": "stop"}
_STATE_LABELS = (
    "rotctld Protocol Ver",
    "Rotor Model",
    "Minimum Azimuth",
    "Maximum Azimuth",
    "Minimum Elevation",
    "Maximum Elevation",
)
_NUMBER = r"[-+]?\d+(?:[.,]\d*)?"
_GS232_MODELS = range(600, 700)  # they offer -180°, but add 360 to a negative azimuth and go the long way round
_SPID_MODELS = range(900, 1000)  # they cut a target down to their step, which is 1° at most
_PROBE_S = 1.0  # how long to wait for a reply that a server of the plain form may never give
_TURN_DEG = 360
_MAX_DEG_PER_POLL = 30
_LACKING = dict.fromkeys(("-4", "-11"), "a command that this rotator lacks")
_REFUSALS = {"-1": "an invalid value", "-21": "a position beyond the rotator's limits", **_LACKING}
_FAULTS = {
    "-5": "the rotator did not answer rotctld",
    "-6": "an I/O error on the rotator's port",
    "-8": "a protocol error with the rotator",
    "-9": "the rotator rejected it",
}
_ADVICE = "Check that rotctld is running there, and that its rotator is connected and powered."


class Rotctld(PositionerDriver):
    """The driver of an antenna rotator behind Hamlib's rotctld."""

    limits = dict.fromkeys(_LABELS, UNLIMITED)

    def __init__(self, settings: PositionerSettings) -> None:
        super().__init__(settings)
        address = split_address(settings.resource or "", DEFAULT_PORT)
        self._connection = LineConnection(address, settings.timeout_s, "rotctld", _ADVICE)
        self._targets: dict[str, float] = {}
        self._last_azimuth_deg: float | None = None
        self._gives_position = True
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self.close)
            info = self._probe("_")
            self._is_plain = not info and self._answers_plain_form() and not self._probe("\\dump_state")
            if self._is_plain:
                self.identity = "a rotator with rotctld's plain commands"
            else:
                name = _field(info or self._request("_"), "Info")  # many rotators have none
                self.identity = f"rotctld, {name}" if name and name != "None" else "rotctld"
                self._take_state(_state(self._request("\\dump_state")))
            on_failure.pop_all()

    def move(self, position: dict[str, float]) -> None:
        """Send `P`, which takes both axes. The other goes to its last target, so that reading errors do not add up."""
        if len(self._targets | position) < len(_LABELS) or not self._targets:
            self._targets = self._within_limits(self.read() or self._assumed_position(position))
        self._targets |= position
        self._go_to(self._targets)

    def read(self) -> dict[str, float] | None:
        lines = self._request("p")
        if _code(lines) in _LACKING:
            self._gives_position = False
            return None
        self._check("p", lines)
        texts = " ".join(lines).split() if self._is_plain else [_field(lines, label) for label in _LABELS.values()]
        if len(texts) != len(_LABELS) or not all(re.fullmatch(_NUMBER, text) for text in texts):
            raise self._connection.failure(f"it gave no position, but {' '.join(lines)!r}")
        azimuth_deg, elevation_deg = map(_number, texts)
        self._last_azimuth_deg = self._unwrapped(azimuth_deg)
        return {_AZIMUTH: self._last_azimuth_deg, _ELEVATION: elevation_deg}

    def stop(self) -> None:
        """Send `S`. A rotator that lacks it is sent to where it is."""
        try:
            lines = self._request("S")
            if _code(lines) not in _REFUSALS:
                self._check("S", lines)
        except DeviceError:
            lines = self._request("S")  # on a new connection, if the old one had died
        if _code(lines) not in _REFUSALS:
            self._check("S", lines)
        elif here := self.read():
            self._go_to(self._within_limits(here))
        else:
            raise LastingError(f"{self._connection.name}: this rotator can neither be stopped nor tell its position.")
        if self._gives_position:
            self._targets = {}

    def close(self) -> None:
        self._connection.close()

    def _take_state(self, state: dict[str, float]) -> None:
        """Take the limits, and the ways of the model. With no limits, rotctld still refuses what is beyond its own."""
        limits = {
            axis: (state.get(f"Minimum {label}", UNLIMITED[0]), state.get(f"Maximum {label}", UNLIMITED[1]))
            for axis, label in _LABELS.items()
        }
        model = int(state.get("Rotor Model", 0))
        if model in _GS232_MODELS:
            limits[_AZIMUTH] = max(limits[_AZIMUTH][0], 0.0), limits[_AZIMUTH][1]
        if model in _SPID_MODELS:
            self.default_tolerances = dict.fromkeys(_LABELS, 1.0)
        self.limits = limits

    def _assumed_position(self, position: dict[str, float]) -> dict[str, float]:
        """The elevation to assume of a rotator that gives no position: as near 0 as it may be."""
        lack = f"{self._connection.name}: this rotator does not tell its position"
        if not self.settings.settle_s:
            raise SettingsError(f"{lack}, so set settle_s in its table to the time that its longest move takes")
        if _AZIMUTH not in position:
            raise SettingsError(f"{lack}, and takes both axes at once, so give {_AZIMUTH} too")
        low, high = self.settings.limits.get(_ELEVATION, UNLIMITED)
        return {_ELEVATION: self.settings.to_device(_ELEVATION, min(max(0.0, low), high))}

    def _unwrapped(self, azimuth_deg: float) -> float:
        """The azimuth without the jump of a whole turn that a rotator's count makes, as from 0 to 359."""
        if self._last_azimuth_deg is None or abs(azimuth_deg - self._targets.get(_AZIMUTH, azimuth_deg)) < 180:
            return azimuth_deg
        for unwrapped_deg in (azimuth_deg - _TURN_DEG, azimuth_deg + _TURN_DEG):
            if abs(unwrapped_deg - self._last_azimuth_deg) <= _MAX_DEG_PER_POLL:
                return unwrapped_deg
        return azimuth_deg

    def _within_limits(self, position: dict[str, float]) -> dict[str, float]:
        return {axis: min(max(value, self.limits[axis][0]), self.limits[axis][1]) for axis, value in position.items()}

    def _go_to(self, position: dict[str, float]) -> None:
        command = f"P {position[_AZIMUTH]:.3f} {position[_ELEVATION]:.3f}"
        self._check(command, self._request(command))

    def _probe(self, command: str) -> list[str]:
        """The reply to a command in the extended form; nothing if the server may not know that form."""
        with contextlib.suppress(DeviceError):
            lines = self._connection.request(f"+{command}", _has_report, min(_PROBE_S, self.settings.timeout_s))
            if len(lines) > 1:
                return lines
        return []

    def _answers_plain_form(self) -> bool:
        return not _has_report(self._connection.request("p", _is_plain_reply))

    def _request(self, command: str) -> list[str]:
        if self._is_plain:
            lines = self._connection.request(command, _is_plain_reply)
            is_in_step = _code(lines) != "0" if command == "p" else _has_report(lines)
        else:
            lines = self._connection.request(f"+{command}", _has_report)
            heading = lines[0].partition(":")[0]
            is_in_step = heading == _HEADINGS[command.split()[0]] or heading not in _HEADINGS.values()
        if not is_in_step:
            self._connection.close()
            raise self._connection.failure(f"it answered {command} with another command's reply, {' '.join(lines)!r}")
        return lines

    def _check(self, command: str, lines: list[str]) -> None:
        code = _code(lines)
        if code in _REFUSALS:
            raise LastingError(f"{self._connection.name} refused {command} as {_REFUSALS[code]} (RPRT {code}).")
        if code not in ("0", None):
            raise self._connection.failure(f"{command} failed with {_FAULTS.get(code, 'an error')} (RPRT {code})")


def _has_report(lines: list[str]) -> bool:
    return lines[-1].startswith("RPRT ")


def _is_plain_reply(lines: list[str]) -> bool:
    """Whether these lines are a whole reply in the plain form: a report, or the two numbers of a position."""
    words = " ".join(lines).split()
    return _has_report(lines) or (len(words) == len(_LABELS) and all(re.fullmatch(_NUMBER, word) for word in words))


def _code(lines: list[str]) -> str | None:
    return lines[-1].removeprefix("RPRT ") if _has_report(lines) else None


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _field(lines: list[str], label: str) -> str:
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(f"{label}:")), "")


def _state(lines: list[str]) -> dict[str, float]:
    """The numbers in a reply to dump_state, by label. Unlabelled ones are bare or `key=value`, in that order."""
    texts = [_field(lines, label) for label in _STATE_LABELS]
    if not any(texts):
        texts = [line.rpartition("=")[2] for line in lines[1:]]
    labelled = zip(_STATE_LABELS, texts, strict=False)
    return {label: _number(text) for label, text in labelled if re.fullmatch(_NUMBER, text)}
