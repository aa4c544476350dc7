"""A whole scan, during which somebody throws the switch or changes the meter."""

import contextlib
from functools import partial

import numpy as np
import pytest

import controller
from drivers.errors import LastingError
from drivers.twins.families.scpi import ScpiTwin
from tests.support.labs import GENERATOR, results, small_lab, true_gain_db

LINKS = {f"wet/{sensor}": {"commands": [f"ROUT:CLOS (@{sensor})"]} for sensor in (1, 2)}


@pytest.mark.parametrize(("name", "command"), [("switch", "ROUT:CLOS (@2)"), ("probe", "CORR:OFFS:STAT ON")])
def test_every_row_is_right(tmp_path, monkeypatch, name, command):
    twins, fetches, interpret = {}, [], ScpiTwin.interpret

    def meddle(twin, message):
        twins[twin.name] = twin
        if message == "INIT:IMM":
            fetches.append(message)
            if len(fetches) == 4:
                twins[name].interpret(command)
        return interpret(twin, message)

    monkeypatch.setattr(ScpiTwin, "interpret", meddle)
    instruments = {"generator": GENERATOR, "probe": {"kind": "power-sensor"}, "switch": {"kind": "switch"}}
    lab = small_lab(instruments=instruments, links=LINKS, simulation={"reading_noise_db": 0, "noise_floor_dbm": -150})
    patterns = np.random.default_rng(0).integers(0, 4, (6, 12))
    summary = controller.scan(lab, patterns, tmp_path, dry_run=True, report=False)
    truth_db = [true_gain_db(lab, "wet/1", codes) for codes in patterns]
    assert [float(row["gain_db"]) for row in results(tmp_path)][-6:] == pytest.approx(truth_db, abs=0.05)
    assert any(f"{name!r}" in warning and "has been changed" in warning for warning in summary.warnings)


@pytest.mark.parametrize("goes_on_by", ["resuming", "reading on"])
def test_a_calibration_that_was_switched_must_be_put_back(tmp_path, monkeypatch, goes_on_by):
    correction, traces, interpret = ["1"], [], ScpiTwin.interpret

    def meddle(twin, message):
        if "CALC" in message and "DATA?" in message:
            traces.append(message)
        if twin.name == "vna":
            twin.state["correction"] = correction[0] == "1" or len(traces) < 3
        return interpret(twin, message)

    monkeypatch.setattr(ScpiTwin, "interpret", meddle)
    lab = small_lab(instruments={"vna": {"kind": "vna", "max_level_dbm": 10}}, bench={"capture": False})
    patterns = np.random.default_rng(0).integers(0, 4, (6, 12))
    with contextlib.ExitStack() as stack:
        if goes_on_by == "resuming":
            go_on = partial(controller.scan, lab, patterns, tmp_path, dry_run=True, report=False, resume=True)
        else:
            go_on = partial(stack.enter_context(controller.open_bench(lab, dry_run=True)).read, patterns)
        correction[0] = "0"
        with pytest.raises(LastingError, match="has been changed: "):
            go_on()
        with pytest.raises(LastingError, match=r"since the earlier readings: SENS1:CORR:STAT\? now gives '0', not '1'"):
            go_on()
        correction[0] = "1"
        outcome = go_on()
    assert outcome.status == "complete" if goes_on_by == "resuming" else len(outcome) == 6
