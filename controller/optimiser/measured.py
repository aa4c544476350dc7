"""What a sounding's measured patterns add to a plan.

Every search weighs a link's measured pattern, at its measured gain, against what the model finds. Where the meter has
overruled the model, the model may not propose patterns at all, since it overrates the very ones that it likes best.
"""

from dataclasses import replace

import numpy as np

from controller.model.arrays import Complex
from controller.model.link_id import parse_link
from controller.model.problem import Problem
from controller.optimiser.scheduler import Scheduler
from controller.patterns.listed import ListedLinks
from controller.patterns.measured import MeasuredLinks


def with_usable_measurements(problem: Problem) -> tuple[Problem, list[str]]:
    """Leave out the measured patterns that the surface cannot show. Returns the problem, and a note for each cause."""
    measured, unfit = problem.channels.measured, dict[str, list[str]]()
    for link, pattern in measured.items():
        if cause := pattern.misfit(problem.surface):
            unfit.setdefault(cause, []).append(link)
    if not unfit:
        return problem, []
    notes = []
    for cause, links in unfit.items():
        note = f"The measured pattern of {', '.join(links)} is not used: {cause}."
        if overruled := [link for link in links if measured[link].overrules_model]:
            note += f" So the plan rests on the model of {', '.join(overruled)}, which the meter contradicted."
        notes.append(f"{note} Sound again with this lab file.")
    usable = {link: pattern for link, pattern in measured.items() if not pattern.misfit(problem.surface)}
    return replace(problem, channels=replace(problem.channels, measured=usable)), notes


def held_to_measurements(scheduler: Scheduler) -> Scheduler:
    """A scheduler whose searches choose no pattern on the word of a model that the meter has overruled."""
    channels, wet, wit = scheduler.problem.channels, scheduler.wet_model, scheduler.wit_model
    if isinstance(wit, MeasuredLinks) and channels.overruled("wit"):
        patterns = wit.strongest_patterns(channels.sensors)
        scheduler = scheduler.with_wit_links(ListedLinks.of(wit, patterns), patterns)
    if isinstance(wet, MeasuredLinks) and channels.overruled("wet"):
        others = np.concatenate([wet.patterns[~wet.overrules], _patterns_for_the_rest(scheduler)])
        patterns = np.concatenate([wet.patterns[wet.overrules], others[~wet.contradicts(others)]])
        scheduler = scheduler.with_wet_list(ListedLinks.of(wet, patterns))
    return scheduler


def _patterns_for_the_rest(scheduler: Scheduler) -> Complex:
    """WET patterns (S, G) for the sensors whose models hold: the best for each alone, and for them all together."""
    channels, groups = scheduler.problem.channels, scheduler.wet.links.groups
    is_overruled = np.isin(
        np.arange(1, channels.sensors + 1), [parse_link(x).sensor for x in channels.overruled("wet")]
    )
    if is_overruled.all():
        return np.empty((0, groups), dtype=complex)
    patterns = scheduler.wet.solo_patterns[~is_overruled]
    budget = scheduler.budget(scheduler.wit_patterns).without(is_overruled)
    budget = replace(budget, min_rates=budget.min_rates * ~is_overruled)
    if budget.wanted.any() and (together := scheduler.relaxed_optimum(budget, patterns[0])):
        patterns = np.concatenate([patterns, together.patterns])
    return patterns[:, :groups]
