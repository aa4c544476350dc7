"""Judging what a rectifier delivered, where a link has a DC meter."""

from collections.abc import Mapping, Sequence

import numpy as np

from controller.model.plan import Plan
from controller.model.units import dbm_to_w
from controller.runs.journal import Entry
from controller.runs.summary import DcCheck

_METER_SHARE = 0.005
"""Of the link's highest predicted power: an allowance for the DC meter's own noise and offset."""


def judge_dc(
    plan: Plan, held: Sequence[Entry], windows: Mapping[int, tuple[float, float, float]], coupler_db: float = 0.0
) -> list[DcCheck]:
    """Judge the DC power in each slot against the rectifier's curve.

    `windows` has each slot's lowest, predicted and highest gain, by its number. The rectifier's input is taken to be
    the power at the meter's connector, plus `coupler_db`.
    """
    read = [entry for entry in held if entry.dc_power_w is not None and entry.source_dbm is not None]
    if not read:
        return []
    sent_w = float(dbm_to_w((read[0].source_dbm or 0.0) - read[0].loss_db + coupler_db))
    outputs_w = {slot: plan.problem.network.rectified_w(sent_w * np.array(gains)) for slot, gains in windows.items()}
    slack_w = _METER_SHARE * max(output_w[1] for output_w in outputs_w.values())
    checks = []
    for slot, output_w in outputs_w.items():
        if powers_w := [entry.dc_power_w or 0.0 for entry in read if entry.slot == slot]:
            measured_w, low_w, high_w = float(np.mean(powers_w)), output_w.min() - slack_w, output_w.max() + slack_w
            checks.append(
                DcCheck(
                    link=read[0].link,
                    slot=slot,
                    predicted_w=output_w[1],
                    measured_w=measured_w,
                    low_w=max(low_w, 0.0),
                    high_w=high_w,
                    passed=max(low_w, 0.0) <= max(measured_w, 0.0) <= high_w if output_w[1] > 0 else None,
                )
            )
    return checks


def dc_failure(checks: Sequence[DcCheck]) -> str | None:
    """A sentence on the worst DC check that failed; None if none did."""
    failed = [check for check in checks if check.passed is False]
    if not failed:
        return None
    worst = max(failed, key=lambda check: abs(check.measured_w - check.predicted_w))
    return (
        f"the rectifier on {worst.link} delivers {worst.measured_w * 1e6:.4g} uW in slot {worst.slot}, "
        f"where {worst.predicted_w * 1e6:.4g} uW is predicted"
    )
