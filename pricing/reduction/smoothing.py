"""Blurring a program's comparisons in the corrections that measure the step bias of a fine grid.

A fine path and its coarse twin now and then lie on opposite sides of a level, and those few pairs make most of a
correction's variance. A blurred comparison spreads that difference over all the pairs near the level. The price itself
is never blurred.

The step bias is an error in the paths' density (Bally and Talay, 1996). So a blurred correction is wrong by what the
blur does to the price, times the density's relative error. On a fine grid that error is small, and a trial checks that
the change in price is small too. The change is not small for a range that is narrower than the blur.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pricing.arrays import Vector
from pricing.contracts.script.merging import joined
from pricing.contracts.script.program import Program
from pricing.estimation.run import Run, Task
from pricing.models.base import Model
from pricing.reduction.integrand import Tuning
from pricing.reduction.walking import WalkingIntegrand
from pricing.request import Method
from pricing.simulation.walker import Walker, walked_totals
from pricing.valuation.plan import Plan

_STREAM, _TRIAL_PATHS = 12, 1_024
# A width is at most this share of the log-spot's deviation from today, so the density is nearly straight across it.
_SHARE_OF_DEVIATION = 0.1
# A width is also at most so many deviations of the move since the comparison before, so that few dates blur one
# crossing.
_DEVIATIONS_BETWEEN_DATES = 2.0
# The blur may move the price by this many tolerances. A density that is 1% out then leaves a tenth of a tolerance.
_MOST_TOLERANCES = 10.0
# The trial may take this share of the time allowed.
_SHARE_OF_TIME = 0.05


def correction_widths(program: Program, model: Model) -> Vector:
    """[occurrence]: the blur's widths, in logs and by the calmest asset, or 0 if the program cannot be blurred."""
    variances = model.total_variance(program.times.clip(0))
    since_before = variances - np.vstack([variances, 0 * variances[:1]])[program.predecessors]
    squares = np.minimum(_SHARE_OF_DEVIATION**2 * variances, _DEVIATIONS_BETWEEN_DATES**2 * since_before)
    return np.asarray(np.sqrt(squares.min(axis=1).clip(0)) * program.can_blur)


@dataclass(frozen=True, eq=False)
class _BlurTrial(Task):
    tolerances: Sequence[tuple[Method, float]]

    def __call__(self, plan: Plan) -> list[Vector | None]:
        problem, trial = plan.problem, WalkingIntegrand(plan.source(_STREAM), plan, Tuning())
        simulator, programs = problem.simulator(plan.grid), problem.walked_programs
        widths, program = [correction_widths(program, problem.model) for program in programs], joined(programs)
        walkers = [
            Walker(simulator, [program], plan.stretch_ends, widths=[by_occurrence], marks_faults=len(programs) > 1)
            for by_occurrence in (None, program.in_merged_order(np.concatenate(widths)))
        ]
        with np.errstate(all="ignore"):
            noises = (trial.layout.noise(trial.sampler.normals(*tile)) for tile in trial.tiles(range(_TRIAL_PATHS)))
            tiles = [walked_totals(walkers, noise, lambda draws: [draws, draws], plan.is_single) for noise in noises]
            plain, blurred = np.concatenate(tiles, axis=2)
            most_changes = abs((blurred - plain).mean(axis=1)) + 2 * (blurred - plain).std(axis=1) / _TRIAL_PATHS**0.5
        # If no path has come near a level, the trial shows nothing.
        return [
            by_occurrence if 0 < change < _MOST_TOLERANCES * method.tolerance(price, scale) else None
            for by_occurrence, change, price, (method, scale) in zip(
                widths, most_changes, plain.mean(axis=1), self.tolerances, strict=True
            )
        ]


def widths_for_corrections(plan: Plan, tolerances: Sequence[tuple[Method, float]], run: Run) -> list[Vector | None]:
    """Return the widths for each of the plan's programs, or None for a program that is not to be blurred.

    `tolerances` has each program's method and `Problem.scale`. Multilevel shows the mean of each level, so its payoffs
    stay as they are.
    """
    problem, method = plan.problem, tolerances[0][0]
    if method.type == "monte_carlo" and problem.bias_order and problem.has_fine_dates and plan.can_walk:
        seconds = 2e-9 * _TRIAL_PATHS * WalkingIntegrand(plan.source(_STREAM), plan, Tuning()).path_nanoseconds
        can_blur = any(program.can_blur for program in problem.walked_programs)
        if can_blur and seconds < _SHARE_OF_TIME * method.max_seconds:
            return list(run.gather(_BlurTrial(tolerances), [plan]))
    return [None] * len(tolerances)
