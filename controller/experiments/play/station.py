"""The energy station: which link feeds it, at what level, and what the sensors lack if that is below the plan's."""

from dataclasses import replace

import numpy as np

from controller.bench.bench import Bench
from controller.bench.routes import level_for
from controller.bench.setpoint import Setpoint
from controller.checking.delivery import slot_gains
from controller.model.errors import InputError
from controller.model.link_id import parse_link, sensor_links
from controller.model.plan import Plan
from controller.model.units import from_db, w_to_dbm
from controller.runs.prediction import sensor_results
from controller.runs.summary import NEGLIGIBLE_DB, PlayResult, SensorResult
from drivers.warning_log import WarningLog

_log = WarningLog(__name__)


def station_links(plan: Plan) -> list[str]:
    """One link for each of the station's antennas."""
    return sensor_links("wet", 1, plan.problem.channels.antennas("wet"))


def planned_dbm(plan: Plan) -> float:
    """The station's power that the plan was made for, in dBm."""
    return round(float(w_to_dbm(plan.problem.network.source_power_w)), 6)


class StationSource:
    """The source of the WET links. `asked_dbm` is its level, by default the plan's power within the source's cap."""

    def __init__(self, bench: Bench, plan: Plan, asked_dbm: float | None) -> None:
        self._bench, self._asked_dbm, self._planned_dbm = bench, asked_dbm, planned_dbm(plan)
        self.link = station_links(plan)[0]
        self.aim(plan)

    def aim(self, plan: Plan) -> None:
        """Choose the antenna that carries most of the plan's energy."""
        beams = [(slot.duration_s, np.abs(slot.beam) ** 2) for slot in plan.slots if slot.beam is not None]
        if beams:
            energies = np.sum([duration_s * shares for duration_s, shares in beams], axis=0)
            self.link = station_links(plan)[int(energies.argmax())]
            if np.count_nonzero(energies) > 1:
                _log.warning(
                    "the plan sends from several antennas, but play switches on only the source of %s and sets no "
                    "beam. The sensors get what is planned only if the station forms each slot's beam itself.",
                    self.link,
                )
            elif self.link in self._bench.moved_by_hand:
                _log.warning("the plan needs the source on the station's antenna %d", parse_link(self.link).antenna)

    def feeds(self, link: str) -> bool:
        """Whether the station radiates as it should while the bench is at this link."""
        routes = self._bench.routes
        is_same_antenna = parse_link(link).kind == "wet" and parse_link(link).antenna == parse_link(self.link).antenna
        return is_same_antenna and routes[link].source == routes[self.link].source

    def setpoint(self, link: str) -> Setpoint:
        """Where to play or probe a link. One that the station feeds stays at the level that is played."""
        route, lab = self._bench.routes[link], self._bench.lab
        if not self.feeds(link):
            return Setpoint(link)
        if route.source is None:
            if self._asked_dbm is not None:
                raise InputError(f"{lab.path} has no source for {link}, so --level-dbm cannot be set")
            return Setpoint(link)
        if self._asked_dbm is not None:
            return Setpoint(link, level_dbm=level_for(lab, route.source, self._asked_dbm))
        cap_dbm = lab.settings.instruments[route.source].max_level_dbm
        return Setpoint(link, level_dbm=min(self._planned_dbm - self._amplifier_db, cap_dbm))

    def note_level(self, result: PlayResult) -> None:
        """Note the station's level and its shortfall in `result`. The bench must be at the station's link."""
        result.level_dbm = level_dbm = self._bench.source_dbm
        result.shortfall_db = None if level_dbm is None else self._planned_dbm - level_dbm - self._amplifier_db

    def warn_of_shortfall(self, result: PlayResult, plan: Plan) -> None:
        """Warn if the station sends less than planned. Needs `result.sensors`."""
        source = self._bench.routes[self.link].source
        if result.level_dbm is None or result.shortfall_db is None:
            _log.warning("the station's level is not known, and the plan needs %g dBm", self._planned_dbm)
            return
        if not result.is_short:
            return
        cause = ""
        if source and result.level_dbm >= self._bench.lab.settings.instruments[source].max_level_dbm - NEGLIGIBLE_DB:
            cause = f", which is the cap max_level_dbm of [instruments.{source}]"
        lacks = [
            f"sensor {each.sensor} will lack {(each.needed_j - each.harvested_j) * 1e6:.4g} of the "
            f"{each.needed_j * 1e6:.4g} uJ that it needs a block"
            for each in result.sensors
            if each.harvested_j < each.needed_j
        ]
        if any(slot.kind == "harvest" for slot in plan.slots):
            lacks.append(f"the surface harvests {100 * from_db(-result.shortfall_db):.3g} % of what is planned")
        _log.warning(
            "the station sends %g dBm%s. That is %.1f dB below the plan's power, so the first plan's channels "
            "predict that %s.",
            result.level_dbm,
            cause,
            result.shortfall_db,
            "; ".join(lacks) or "the sensors harvest less than planned",
        )

    @property
    def _amplifier_db(self) -> float:
        """The gain before the antenna. All negative loss counts as such, so that no more than planned is radiated."""
        return max(0.0, -self._bench.lab.settings.link(self.link).loss_db)


def played_sensors(plan: Plan, shortfall_db: float | None) -> list[SensorResult]:
    """What a block gives each sensor when the station is so far below the plan's power; none if that is unknown."""
    if shortfall_db is None:
        return []
    network = plan.problem.network
    weaker = replace(network, source_power_w=network.source_power_w * float(from_db(-shortfall_db)))
    return sensor_results(replace(plan, problem=replace(plan.problem, network=weaker)), slot_gains(plan))
