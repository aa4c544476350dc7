"""The tuner chips of RTL-SDR dongles. None reports a frequency or a gain that it could not set."""

from dataclasses import dataclass

from drivers.warning_log import WarningLog

_log = WarningLog(__name__)


@dataclass(frozen=True)
class Tuner:
    """A tuner chip, and the frequencies and gains that it has."""

    highest_hz: float
    """No dongle goes above this."""
    bands_mhz: tuple[tuple[float, float], ...]
    """Where dongles can be relied on to lock. Some reach a little further."""
    gains_db: tuple[float, ...] = ()
    """Given any other gain, librtlsdr leaves an E4000 as it was, and takes an FC0012 to its highest. Others round."""


TUNERS = {
    "E4000": Tuner(2.2e9, ((54, 1100), (1250, 2147)), (-1, 1.5, 4, 6.5, 9, 11.5, 14, 16.5, 19, 21.5, 24, 29, 34, 42)),
    "FC0012": Tuner(0.95e9, ((22, 948),), (-9.9, -4, 7.1, 17.9, 19.2)),
    "FC0013": Tuner(1.1e9, ((22, 1100),)),
    "FC2580": Tuner(0.93e9, ((146, 308), (438, 924))),
    "R820T": Tuner(1.8e9, ((24, 1760),)),
    "R828D": Tuner(1.8e9, ((24, 1760),)),
}
"""In the order of librtlsdr's numbers for them, from 1."""


def warn_if_out_of_range(place: str, tuner: str, carrier_hz: float) -> None:
    """Warn if the carrier is outside the tuner's sure range.

    A tuner that has not locked gives noise, which would pass for a weak signal.
    """
    bands_mhz = TUNERS[tuner].bands_mhz if tuner in TUNERS else ()
    if bands_mhz and not any(low <= carrier_hz / 1e6 <= high for low, high in bands_mhz):
        _log.warning(
            "%s may read only noise at %g MHz: the sure range of its %s tuner is %s MHz, and it does not report a "
            "failure to tune. Check that the reading falls when the source goes off.",
            place,
            carrier_hz / 1e6,
            tuner,
            " and ".join(f"{low:g} to {high:g}" for low, high in bands_mhz),
        )
