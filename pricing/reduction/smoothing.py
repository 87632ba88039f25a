"""Blurring a program's comparisons in the corrections that measure the step bias of a fine grid.

A fine path and its coarse twin now and then lie on opposite sides of a level, and those few pairs make most of a
correction's variance. A blurred comparison spreads that difference over all the pairs near the level. The price itself
is never blurred.

The step bias is an error in the paths' density (Bally and Talay, 1996). So a blurred correction is wrong by what the
blur does to the price, times the density's relative error. On a fine grid that error is small, and a trial checks that
the change in price is small too. It is not for a range that is narrower than the blur.
"""

from dataclasses import dataclass

import numpy as np

from pricing.arrays import Vector
from pricing.estimation.run import Run, Task
from pricing.models.simulator import Simulator
from pricing.reduction.integrand import Tuning
from pricing.reduction.walking import WalkingIntegrand
from pricing.request import Method
from pricing.simulation.walker import Walker, walked_totals
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem

_STREAM, _TRIAL_PATHS = 12, 1_024
# A width is at most this share of the log-spot's deviation from today, so the density is nearly straight across it.
_SHARE_OF_DEVIATION = 0.1
# It is also at most so many deviations of the move since the comparison before, so that few dates blur one crossing.
_DEVIATIONS_BETWEEN_DATES = 2.0
# The blur may move the price by this many tolerances. A density that is 1% out then leaves a tenth of one.
_MOST_TOLERANCES = 10.0
# The trial may take this share of the time allowed.
_SHARE_OF_TIME = 0.05


def correction_widths(problem: Problem) -> Vector:
    """[call], in logs and by the calmest asset."""
    [program] = problem.walked_programs
    variances = problem.model.total_variance(program.times.clip(0))
    since_before = variances - np.vstack([variances, 0 * variances[:1]])[program.predecessors]
    squares = np.minimum(_SHARE_OF_DEVIATION**2 * variances, _DEVIATIONS_BETWEEN_DATES**2 * since_before)
    return np.asarray(np.sqrt(squares.min(axis=1).clip(0)))


@dataclass(frozen=True, eq=False)
class _BlurTrial(Task):
    method: Method

    def __call__(self, plan: Plan) -> list[Vector | None]:
        problem, trial = plan.problem, WalkingIntegrand(plan.source(_STREAM), plan, Tuning())
        simulator, widths = Simulator(problem.model, plan.grid, problem.scheme), correction_widths(problem)
        walkers = [
            Walker(simulator, problem.walked_programs, plan.stretch_ends, widths=[own]) for own in (None, widths)
        ]
        with np.errstate(all="ignore"):
            noises = (trial.layout.noise(trial.sampler.normals(*tile)) for tile in trial.tiles(range(_TRIAL_PATHS)))
            tiles = [
                np.vstack(walked_totals(walkers, noise, lambda draws: [draws, draws], plan.is_single))
                for noise in noises
            ]
            plain, blurred = np.hstack(tiles)
            most_change = abs(np.mean(blurred - plain)) + 2 * np.std(blurred - plain) / _TRIAL_PATHS**0.5
        # If no path has come near a level, the trial shows nothing.
        is_slight = 0 < most_change < _MOST_TOLERANCES * self.method.tolerance(plain.mean(), problem.scale)
        return [widths if is_slight else None]


def widths_for_corrections(plan: Plan, method: Method, run: Run) -> Vector | None:
    """None if they are not to be blurred. Multilevel shows each level's own mean, so its payoffs stay as they are."""
    problem = plan.problem
    if not (method.type == "monte_carlo" and problem.bias_order and problem.has_fine_dates and plan.can_walk):
        return None
    seconds = 2e-9 * _TRIAL_PATHS * WalkingIntegrand(plan.source(_STREAM), plan, Tuning()).path_nanoseconds
    is_worthwhile = problem.walked_programs[0].can_blur and seconds < _SHARE_OF_TIME * method.max_seconds
    return run.gather(_BlurTrial(method), [plan])[0] if is_worthwhile else None
