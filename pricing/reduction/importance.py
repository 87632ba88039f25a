"""Importance sampling on a path's leading coordinates, fitted by the cross-entropy method (Rubinstein, 1997)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.jit import kernel
from pricing.sampling.sampler import Sampler
from pricing.sampling.vector_math import exp_array
from pricing.valuation.plan import Plan

_STREAM = 2
# Ever wider laws are tried until a few paths pay; the last reaches 30 deviations out.
_SEARCH_WIDTHS = (1.0, 2.5, 6.0, 15.0)
_REFINEMENTS = 6
# The fit has settled once no coordinate moves by more than this, which changes the variance by a few percent.
_SETTLED = 0.2
_MOST_TERMS_IN_TIME, _MOST_WIDENED_FACTORS, _FEWEST_PAYING_PATHS = 4, 8, 4
_TAMING_STRETCH = 1.5


@dataclass(frozen=True)
class Tilt:
    """The first coordinates are drawn as drift + stretch × normal."""

    drift: Vector
    stretch: Vector

    def first(self, size: int) -> "Tilt":
        return Tilt(self.drift[:size], self.stretch[:size])

    def apply(self, normals: Matrix) -> Vector:
        """Move the normals in place, and return the likelihood ratios."""
        return exp_array(self.apply_in_logs(normals))

    def apply_in_logs(self, normals: Matrix) -> Vector:
        logs = np.full(normals.shape[1], np.log(self.stretch).sum())
        _tilt(logs, normals, self.drift, self.stretch)
        return logs


@kernel
def _tilt(log_ratios: Vector, normals: Matrix, drift: Vector, stretch: Vector) -> None:
    for k in range(drift.size):
        row, row_drift, row_stretch = normals[k], drift[k], stretch[k]
        for p in range(row.size if row_drift or row_stretch != 1.0 else 0):
            moved = row_drift + row_stretch * row[p]
            log_ratios[p] += 0.5 * (row[p] * row[p] - moved * moved)
            row[p] = moved


def widening(plan: Plan, stretch: float) -> Tilt:
    size = min(plan.brownian_normals, 2)
    return Tilt(np.zeros(size), np.full(size, stretch))


def fit_tilt(plan: Plan, payoffs_of: Callable[[Matrix], Vector], paths: int) -> Tilt:
    """Fit the normal law nearest to |payoff| × density: its drift if the payoff has one side, else its width."""
    size = min(plan.skeleton.spans, _MOST_TERMS_IN_TIME if plan.factors <= 2 else 1) * plan.factors
    problem, sampler = plan.problem, Sampler("sobol", plan.seed, _STREAM, plan.dimension)
    # A jump or a regime is another way into the money, which a drift would starve of paths.
    one_sided = problem.contract.pays_on_one_side() and not problem.rare_events
    curvature = problem.contract.dispersion_of_terms() * problem.deviation
    # With one or two quasi-random dimensions, the outermost strata hold nearly all the error; a wider law tames them.
    least_stretch = np.full(size, _TAMING_STRETCH if plan.sampling != "pseudo" and plan.dimension <= 2 else 1.0)

    def improved(tilt: Tilt, trial: int) -> Tilt | None:
        normals = sampler.normals(trial * paths, paths)
        log_ratios = tilt.apply_in_logs(normals)
        leading, payoffs = normals[:size].copy(), np.nan_to_num(abs(payoffs_of(normals)), posinf=0.0)
        if np.count_nonzero(payoffs) < _FEWEST_PAYING_PATHS:
            return None
        weights = exp_array((scores := np.log(payoffs) + log_ratios) - scores.max())
        weights /= weights.sum()
        noise = float(weights @ weights)
        drift = leading @ weights
        # Further out than the radius of the paying region's edge, each term of a sum has a separate way into that
        # region.
        if not one_sided or curvature * np.linalg.norm(drift) > 1:
            variance = float(np.mean(leading[: plan.factors] ** 2 @ weights))
            stretch = np.where(np.arange(size) < plan.factors, math.sqrt(variance), 1.0)
            return Tilt(np.zeros(size), np.maximum(stretch, least_stretch))
        # A coordinate that has not risen clear of the sampling noise is better left alone.
        return Tilt(np.where(abs(drift) > min(2 * math.sqrt(noise), 0.5 * abs(drift).max()), drift, 0.0), least_stretch)

    tilt = Tilt(np.zeros(size), least_stretch)
    for trial, width in enumerate(_SEARCH_WIDTHS if size else ()):
        wide = np.where(
            np.arange(size) < min(plan.factors, _MOST_WIDENED_FACTORS), max(width, plan.problem.deviation), 1.0
        )
        if first_fit := improved(Tilt(np.zeros(size), wide), trial):
            tilt = first_fit
            for refinement in range(_REFINEMENTS):
                before, tilt = tilt, improved(tilt, len(_SEARCH_WIDTHS) + refinement) or tilt
                if abs(tilt.drift - before.drift).max() + abs(tilt.stretch - before.stretch).max() < _SETTLED:
                    break
            break
    return tilt
