"""A run folder's alarms. Each stays in the summary until a later sitting has made that very device safe."""

from dataclasses import dataclass

from controller.bench.bench import Bench
from controller.bench.places import BOARD, addresses_of, alarm_for, is_hazard, places_of
from controller.runs.folder import KILLED_ALARM, RunFolder
from controller.runs.summary import Summary
from drivers.errors import BusyError
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)


@dataclass(frozen=True)
class _Suspect:
    """A device that an earlier sitting may have left unsafe. What that sitting did not note is None."""

    place: str
    address: str | None
    identity: str | None


def inherit_alarms(summary: Summary, abandoned: Summary) -> None:
    """Copy an abandoned attempt's alarms to the job that is begun anew in its folder, which must answer for them."""
    summary.not_made_safe, summary.unsafe_devices = abandoned.not_made_safe, abandoned.unsafe_devices
    summary.held_devices = abandoned.held_devices
    summary.devices = {place: said for place, said in abandoned.devices.items() if place in abandoned.held_devices}


class Alarms:
    """One sitting's account of the devices that can do harm.

    A device is written into `held_devices` before it is used, so that even a sitting that is killed has named it.
    """

    def __init__(self, folder: RunFolder, summary: Summary, dry_run: bool) -> None:
        self._folder, self._summary = folder, summary
        self._earlier = list(summary.not_made_safe) if not dry_run else []  # a dry run's twins ended with it
        places = [*summary.unsafe_devices, *summary.held_devices] if self._earlier else []
        self._suspects = [
            _Suspect(place, summary.held_devices.get(place), summary.devices.get(place))
            for place in dict.fromkeys(places)
        ]
        was_killed = KILLED_ALARM in self._earlier
        self._names_none = not summary.held_devices if was_killed else bool(self._earlier and not places)
        """It was killed while it opened the bench, or under a release that named no devices. So all are suspect."""
        self._cleared: set[str] = set()
        self._adopted: set[str] = set()

    def watch(self, bench: Bench) -> None:
        """Make the suspects safe on the open bench, before anything is measured, and note each device from now on."""
        opened = set(bench.devices.identities)
        causes = bench.devices.make_safe_now(self._to_adopt(bench) - opened)
        self._cleared = {place for place, cause in causes.items() if cause is None}
        for place in bench.devices.hazards:
            self._note(bench, place)

        def note_and_save(place: str) -> None:
            if self._note(bench, place):
                self._folder.save_summary(self._summary)

        bench.devices.on_new_hazard = note_and_save

    def adopt(self, bench: Bench, failure: BaseException | None) -> None:
        """Have the bench answer for the suspects too when it shuts down, unless it is another process's."""
        if not isinstance(failure, BusyError):
            self._adopted = self._to_adopt(bench)
            bench.devices.adopt(self._adopted - self._cleared)

    def settle(self, bench: Bench) -> None:
        """Leave in the summary the alarms that still stand after the bench has shut down."""
        summary, alarms = self._summary, dict(bench.alarms)
        held = {place: _address(bench, place) for place in alarms}
        tried = {*bench.made_safe, *bench.alarms, *self._adopted}
        for suspect in self._suspects:
            if tried.isdisjoint(self._places_now(bench, suspect)):
                where = f" at {suspect.address}" if suspect.address else ""
                cause = f"An earlier sitting may have left the device{where} unsafe, and this one has not reached it."
                alarms[suspect.place] = alarm_for(suspect.place, cause)
                held.pop(suspect.place, None)
                held |= {suspect.place: suspect.address} if suspect.address else {}
                summary.devices |= {suspect.place: suspect.identity} if suspect.identity else {}
                _log.error(alarms[suspect.place])
        unnamed = [KILLED_ALARM] if self._names_none and not self._adopted else []
        summary.not_made_safe = list(dict.fromkeys([*bench.alarms.values(), *alarms.values(), *unnamed]))
        summary.unsafe_devices, summary.held_devices = list(alarms), held

    def _note(self, bench: Bench, place: str) -> bool:
        """Note a device's address in the summary, and return whether it is new. A suspect's is never written over."""
        if place in self._summary.held_devices:
            return False
        self._summary.held_devices[place] = _address(bench, place)
        return True

    def _to_adopt(self, bench: Bench) -> set[str]:
        places = {place for suspect in self._suspects for place in self._places_now(bench, suspect)}
        if self._names_none:
            places |= set(places_of(bench.lab))
        return {place for place in places if is_hazard(bench.lab, place)}

    def _places_now(self, bench: Bench, suspect: _Suspect) -> set[str]:
        """Where the lab file has this device now, perhaps under another name or at another address.

        Only an instrument that tells its serial number can be followed to a new address.
        """
        table, found = suspect.place.partition(".")[0], set()
        for place in places_of(bench.lab):
            if place.partition(".")[0] != table:
                continue
            identity = bench.devices.identities.get(place)
            is_there = place == suspect.place if suspect.address is None else _address(bench, place) == suspect.address
            if table == "instruments" and identity and suspect.identity:
                is_same = identity == suspect.identity and (is_there or _has_serial_number(identity))
            else:
                is_same = is_there or place == BOARD  # a board's port can change each time that it is plugged in
            if is_same:
                found.add(place)
        return found


def _has_serial_number(identity: str) -> bool:
    """Whether a device's identity tells it from others of its model.

    The reply to `*IDN?` is maker, model, serial number and version, with 0 for a number that is not known.
    """
    fields = identity.split(",")
    return len(fields) >= 4 and bool(fields[2].strip(" 0"))


def _address(bench: Bench, place: str) -> str:
    return ", ".join(addresses_of(bench.lab, place))
