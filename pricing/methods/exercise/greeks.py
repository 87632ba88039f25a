"""Greeks of an exercise policy. An optimal policy need not move with the market, to first order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pricing.errors import Notice
from pricing.methods.exercise.interval import value_today
from pricing.methods.exercise.solution import Survey
from pricing.methods.exercise.stages import Stages
from pricing.methods.greeks import axes_of, stencils_of
from pricing.methods.reading import Reading
from pricing.methods.stencils import Stencils
from pricing.request import GreekName, Method


def _distance_to_boundary(stages: Stages, survey: Survey) -> tuple[float, float]:
    """In the log-spot, at the first date; and the deviation of the step to that date."""
    first = stages.all[1].time
    step = float(stages.model.spread(first).max())
    if not survey.boundary or survey.boundary[0].time != first:
        return math.inf, step
    return abs(math.log(survey.boundary[0].spot / stages.model.spots[0])), step


def plan_greeks(
    stages: Stages, survey: Survey, names: Sequence[GreekName], method: Method, noisy: bool
) -> Stencils | None:
    """A regression's cash flows are `noisy` at the boundary, which wider differences average out."""
    if not names:
        return None
    problem, (distance, step) = stages.problem, _distance_to_boundary(stages, survey)
    axes = axes_of(problem, problem.horizon, bump=0.25 if noisy else 0.08, first_date=stages.all[1].time)
    # The price bends sharply at the boundary, so the spot must not be moved across it.
    spots = tuple(replace(axis, bend=min(axis.bend, max(2 * distance, 2 * step))) for axis in axes.spots)
    # Early exercise sets in as the rate passes 0 or the yield, so its price bends over a few percent.
    rate = replace(axes.rate, bend=min(axes.rate.bend, 0.03))
    time = replace(axes.time, bend=min(axes.time.bend, 8 * stages.all[1].time))
    return stencils_of(dict.fromkeys(names, "bump"), replace(axes, spots=spots, time=time, rate=rate), method)


def of_exercise_today(stages: Stages, stencils: Stencils) -> list[Reading]:
    today = value_today(stages)
    samples = stencils.samples(np.array([today]), lambda point: np.array([value_today(stages.shifted(point.shift))]))
    return stencils.readings(lambda column: Reading(round(samples[column, 0], 9)), today)


def boundary_notices(stages: Stages, survey: Survey) -> Iterator[Notice]:
    distance, step = _distance_to_boundary(stages, survey)
    if stages.is_american and distance < 2 * step:
        message = "The spot is within two steps of the exercise boundary, where gamma and theta jump."
        yield Notice(
            "near_boundary", f"{message} The Greeks are smoothed across it; more `exercise.dates` sharpen them."
        )
