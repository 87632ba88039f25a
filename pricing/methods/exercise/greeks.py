"""Greeks of an exercise policy. An optimal policy need not move with the market, to first order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pricing.errors import Notice
from pricing.estimation.interval import SampleMean
from pricing.methods.exercise.interval import value_today
from pricing.methods.exercise.solution import Survey
from pricing.methods.exercise.stages import Stages
from pricing.request import GreekName, Method
from pricing.risk.greeks import axes_of, stencils_of
from pricing.risk.stencils import Stencils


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
    axes = axes_of(problem, problem.horizon, bump=0.25 if noisy else 0.08, first_date=stages.first_fixed_time)
    # The price bends sharply at the boundary, so the spot must not be moved across it.
    spots = tuple(replace(axis, bend=min(axis.bend, max(2 * distance, 2 * step))) for axis in axes.spots)
    time = replace(axes.time, bend=min(axes.time.bend, 8 * stages.first_fixed_time))
    return stencils_of(dict.fromkeys(names, "bump"), replace(axes, spots=spots, time=time), method)


def of_exercise_today(stages: Stages, stencils: Stencils) -> list[SampleMean]:
    today = value_today(stages)
    samples = stencils.samples(np.array([today]), lambda point: np.array([value_today(stages.shifted(point.shift))]))
    return stencils.readings(lambda column: SampleMean(round(samples[column, 0], 9)), today)


def boundary_doubt(stages: Stages, survey: Survey) -> float:
    """From 0 to 1: how far the dates blur an American's Greeks into those of exercising today."""
    distance, step = _distance_to_boundary(stages, survey)
    return max(1 - distance / (2.5 * step + 1e-300), 0.0) ** 2 if stages.is_american else 0.0


def boundary_notices(stages: Stages, survey: Survey) -> Iterator[Notice]:
    if boundary_doubt(stages, survey):
        message = "The spot is close to the exercise boundary, where gamma and theta jump, so their errors are wide."
        yield Notice("near_boundary", f"{message} More `exercise.dates` narrow them.")
