"""A policy and a hedge that are linear in basis functions (Longstaff and Schwartz, 2001)."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Array, Cube, Matrix, Vector
from pricing.errors import refuse
from pricing.methods.exercise.features import Features, Observed, OptionFeatures
from pricing.methods.exercise.polynomials import Terms
from pricing.methods.exercise.script_features import ScriptFeatures, Survey
from pricing.methods.exercise.script_stages import ScriptStages
from pricing.methods.exercise.stages import Stages, State
from pricing.request import Basis

_MOST_TERMS = 400
_MOST_HEDGE_COLUMNS = 130
# A script has a fit on each of its dates, however many. So all their equations together get this many entries.
_SCRIPT_ENTRIES = 2.5e6


@dataclass(frozen=True)
class Design:
    """What is regressed on. `auto` fits the time value on the bounded coordinates; the others fit the value."""

    stages: Stages
    basis: Basis
    degree: int
    survey: Survey | None = None
    """What a script's pilot found. It is None for a call or a put."""

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def features_on(self, stages: Stages) -> Features:
        if self.survey and isinstance(stages, ScriptStages):
            return ScriptFeatures(stages, self.survey, self.degree)
        return OptionFeatures(stages)

    @cached_property
    def features(self) -> Features:
        return self.features_on(self.stages)

    @property
    def fits(self) -> int:
        return self.stages.last * self.features.cells

    def within(self, terms: int) -> "Design":
        """Return the design of the highest degree, up to this one's, with at most `terms` terms that fit in memory."""
        most, design = min(terms, int(math.sqrt(_SCRIPT_ENTRIES / self.fits))), self
        while design.degree > 1 and len(Terms.up_to(design.degree, design.features.weights, most)) > most:
            design = replace(design, degree=design.degree - 1)
        return design

    @cached_property
    def terms(self) -> Terms:
        terms = Terms.up_to(self.degree, self.features.weights, _MOST_TERMS)
        if len(terms) > _MOST_TERMS:
            raise refuse("/method/exercise/degree", f"Gives more than {_MOST_TERMS} basis functions. Lower it.")
        return terms

    @cached_property
    def hedge_terms(self) -> tuple[Terms, int]:
        """The monomials that each shock's weight is a sum of: a set of terms, and how many of the first are used."""
        terms = self.terms if self.basis == "auto" else Terms.up_to(5, self.features.weights, _MOST_TERMS)
        columns = _MOST_HEDGE_COLUMNS if self.stages.last <= 16 else 0.7 * _MOST_HEDGE_COLUMNS
        columns = min(columns, math.sqrt(_SCRIPT_ENTRIES / self.fits)) if self.survey else columns
        most_terms = max(int(columns // (1 + self.features.shock_count)), 1)
        first_degree_left_out = terms.totals[most_terms] if most_terms < len(terms) else np.inf
        return terms, int(np.count_nonzero(terms.totals < first_degree_left_out))

    @cached_property
    def floor_terms(self) -> int:
        """How many of the first terms make a script's floor: those up to the second degree."""
        return min(int(np.count_nonzero(self.terms.totals <= 2)), self.hedge_terms[1]) if self.survey else 0

    @cached_property
    def _ranges(self) -> Matrix:
        """[stage, 2]: about where the underlying lies when it is in the money."""
        stages, problem, strike = self.stages, self.stages.problem, self.stages.contract.strike
        deviation = 3 * stages.remaining_deviation(0) * np.sqrt(stages.times / problem.horizon + 1e-4)
        far = problem.level + problem.scale * np.expm1(stages.contract.sign * deviation)
        near = problem.level + problem.scale * np.expm1(-stages.contract.sign * deviation)
        near = np.maximum(near, strike) if stages.contract.sign > 0 else np.minimum(near, strike)
        width = np.maximum(stages.contract.sign * (far - near), 0.3 * deviation * problem.scale)
        return np.column_stack([near + 0.5 * stages.contract.sign * width, 0.5 * width])

    def functions(self, stage: int, state: State, observed: Observed) -> Matrix:
        """[term, path]: the basis functions."""
        if self.basis == "auto":
            return self.terms.monomials(observed.coordinates, len(self.terms))
        stages = self.stages
        if self.basis == "orthonormal_hermite":
            variance = float(stages.model.total_variance(stages.times[stage : stage + 1])[0, 0]) + 1e-300
            mean = math.log(stages.model.spots[0]) + stages.log_growth[stage, 0] - 0.5 * variance
            first = (state.logs[0] - mean) / math.sqrt(variance)
        elif self.basis == "weighted_laguerre":
            first = abs(observed.level) / (abs(stages.contract.strike) or stages.problem.scale)
        else:
            first = (observed.level - self._ranges[stage, 0]) / self._ranges[stage, 1]
        return self.terms.products(self.basis, np.vstack([first, observed.coordinates[1:]]))

    def target(self, values: Vector, payoff: Vector, observed: Observed) -> Vector:
        return (values - payoff) / observed.size if self.basis == "auto" else values

    def holding(self, fitted: Vector, payoff: Vector, observed: Observed, discount_ratio: float = 1.0) -> Vector:
        """Turn the regression's fitted values into values of holding on.

        `discount_ratio` is a shifted discount over the fitted one. The payoff and its size are discounted already.
        """
        return payoff + fitted * observed.size if self.basis == "auto" else discount_ratio * fitted


@dataclass(frozen=True)
class Fit:
    weights: Cube
    """[stage, cell, term]: the policy's regression coefficients."""
    hedges: Array
    """[stage, cell, shock, hedge term]: the hedge's regression coefficients."""
    fitted: Array
    """[stage, cell]: whether enough paths had an offer. If not, the policy holds on."""
    noises: Vector
    """[stage]: the deviation of the fitted paths' hedged values from the fit."""
    ranges: Array
    """[stage, cell, 2, coordinate], for a script: minus the lowest coordinate of the fitted paths, and the highest."""
    floors: Cube
    """[stage, cell, hedge term]: weights whose sum a script's time value is taken to be at least. See training.py."""


class Regression:
    """A Fit put to use. `stages` may be shifted from the stages that it was fitted on, or have more dates."""

    def __init__(self, design: Design, fit: Fit, stages: Stages, keeps_in_range: bool = False) -> None:
        """With `keeps_in_range`, coordinates are clipped to the range of the paths that were fitted."""
        self._keeps_in_range = keeps_in_range
        self._design, self._fit, self._features = design, fit, design.features_on(stages)
        self._stages = stages
        # A date that was not fitted borrows from the last one that was.
        fitted, times = ([stage.time for stage in schedule.all] for schedule in (design.stages, stages))
        self._fitted_stages = range(len(times)) if fitted == times else np.searchsorted(fitted, times, "right") - 1

    def continuation(self, stage: int, state: State, payoff: Vector) -> tuple[Vector, Matrix]:
        design, fit, observed = self._design, self._fit, self._features.observe(stage, state)
        discount_ratio, stage = (
            self._stages.discount_ratios[stage],
            min(self._fitted_stages[stage], design.stages.last - 1),
        )
        holding, memo = payoff.copy(), np.zeros((self._features.shock_count + len(observed.memo), state.count))
        for cell, paths, in_cell in observed.by_cell(self._features.cells):
            if self._keeps_in_range and fit.fitted[stage, cell]:
                below, above = fit.ranges[stage, cell, :, :, None]
                in_cell = replace(in_cell, coordinates=in_cell.coordinates.clip(-below, above))
            weights, is_inline = fit.weights[stage, cell], design.basis == "auto"
            others = np.vstack([fit.floors[stage, cell], fit.hedges[stage, cell]])
            sums = design.hedge_terms[0].combinations(in_cell.coordinates, weights[: weights.size * is_inline], others)
            fitted = sums[0] if is_inline or not stage else weights @ design.functions(stage, state, in_cell)
            fitted = np.maximum(fitted, sums[1]) if design.survey else fitted
            if fit.fitted[stage, cell]:
                holding[paths] = design.holding(fitted, payoff[paths], in_cell, discount_ratio)
            else:
                holding[paths] += 1e-9 * (in_cell.size + abs(payoff[paths]))
            memo[: len(sums) - 2, paths] = sums[2:] * in_cell.size
        memo[self._features.shock_count :] = observed.memo
        return holding, memo

    def increment(self, stage: int, memo: Matrix, state: State, normals: Matrix) -> Vector:
        if not normals.size:
            return np.zeros(state.count)
        count, factors = self._features.shock_count, self._stages.stage_normals(stage, normals)
        return np.asarray(
            np.einsum("kp,kp->p", memo[:count], self._features.shocks(stage, memo[count:], state, factors))
        )
