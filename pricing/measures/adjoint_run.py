"""A run of reverse passes.

They are taken on the price's paths, on finer grids to measure the step bias, and with wider smoothing to measure the
smoothing's bias.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.branches import WIDER
from pricing.estimation.estimate import Estimate, controlled
from pricing.estimation.interval import ERRORS_IN_A_BOUND
from pricing.estimation.levels import Levels
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation, grow
from pricing.estimation.tally import HIGHEST, LOWEST
from pricing.measures.integrands import CORRECTION_STREAMS
from pricing.measures.reverse_passes import Adjoints
from pricing.reduction.integrand import Tuning
from pricing.risk.through_leverages import ThroughLeverages
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

_CHECK_STREAM = 9
# What wider smoothing adds to the smoothing's bias, as a multiple of that bias. The bias is of fourth order if all is
# smooth, but of first where two conditions lie within one width. First order is believed only once the bias is proven,
# and as a bound it counts as two errors.
_SMOOTH_EXCESS, _ROUGH_EXCESS = WIDER**4 - 1, 2 * (WIDER - 1)
# Widths are cut when their bias is proven to exceed both the noise and this share of a figure; by more if it is gross.
_SLIGHT_BIAS, _GROSS_BIAS, _NARROWING, _GROSS_NARROWING, _MOST_NARROWINGS = 0.003, 0.1, 2.5, 10.0, 3


def _replicates(simulation: Simulation) -> Matrix:
    """[row, replicate]: each replicate's mean of each row of slopes."""
    tally = simulation.tally
    if not np.isfinite(rows := tally.sums[len(tally.moments) :]).all():
        raise OverflowError
    return np.asarray(rows * (REPLICATES / tally.count))


class Reading(NamedTuple):
    values: Vector
    deviations: Matrix
    noises: dict[Simulation, Vector]
    """The standard errors that each simulation adds."""
    biases: Vector
    """The biases of the steps, of the smoothing and of the hedges' mesh together, as standard errors."""
    proven_biases: Vector
    """What the step biases are at least."""


class AdjointRun:
    def __init__(self, base: Adjoints, known: Matrix | None, confidence: float, run: Run) -> None:
        """`known` is what the base's static hedges add to each row, as `with_hedges` returns it."""
        self._known, self._confidence, self._run = known, confidence, run
        self._indices, self._extrapolates, self._narrowings = range(0), True, 0
        self._to_knots = ThroughLeverages.of(base.rows, base.plan.problem, run)
        self._begin(base)

    def _begin(self, base: Adjoints) -> None:
        self.integrand, self.base = base, Simulation(base, self._confidence)
        check = replace(
            base, source=base.plan.source(_CHECK_STREAM), tuning=Tuning(base.tuning.tilt), hedges=(), checks=True
        )
        self._check = Simulation(check, self._confidence) if base.has_switches else None
        self.levels = self._levels()

    def _levels(self) -> Levels:
        def correction(k: int) -> Simulation | None:
            plan, tuning = self.integrand.plan.refined(k), Tuning(self.integrand.tuning.tilt)
            changes = replace(
                self.integrand, source=plan.source(CORRECTION_STREAMS + k), plan=plan, tuning=tuning, is_correction=True
            )
            return Simulation(changes, self._confidence) if plan.fits else None

        return Levels(self.base, self.integrand.plan.problem.bias_order, correction, self._indices, self._extrapolates)

    def start(self, indices: range, extrapolates: bool = True) -> None:
        """Take the first samples of the base, of the corrections with these indices, and of any smoothing check."""
        self._indices, self._extrapolates = indices, extrapolates
        self.levels = self._levels()
        grow({simulation: simulation.fewest for simulation in self.simulations}, self._run)

    @property
    def simulations(self) -> list[Simulation]:
        return [*self.levels.simulations, *filter(None, [self._check])]

    def refine(self) -> None:
        self.levels.refine(self._run)
        self._indices = range(self._indices.start, self._indices.stop + 1)

    def _terms(self, convert: Callable[[Matrix], Matrix]) -> tuple[list[Estimate], Vector, Vector]:
        """Each simulation's estimate; what the static hedges add; and how much that changed from a coarser mesh."""
        replicates = np.hstack([self._to_knots(_replicates(simulation)) for simulation in self.simulations])
        rows, controls = np.split(replicates, [len(replicates) - self.integrand.controls])
        known, count = np.zeros((len(rows), 2)) if self._known is None else self._known, len(self.simulations)
        weights = np.repeat(np.pad(self.levels.weights, (0, bool(self._check))), REPLICATES) / REPLICATES
        rows = convert(np.column_stack([rows @ weights + known[:, 0], known, rows]))
        return controlled(np.hsplit(rows[:, 3:], count), np.hsplit(controls, count)), rows[:, 1], rows[:, 2]

    def read(self, convert: Callable[[Matrix], Matrix] | None = None) -> Reading:
        """The figure of each row, or what `convert` makes of the rows.

        `convert` must be linear. The first column that it is given is the estimate.
        """
        terms, known, mesh_error = self._terms(convert or (lambda rows: rows))
        check = terms.pop() if self._check else None
        levels, doubts = self.levels, self.levels.doubts_of(terms)
        by_level = zip(levels.simulations, terms, levels.weights.tolist(), levels.noise_weights.tolist(), strict=True)
        total, noises = Estimate.zeros(known.size), dict[Simulation, Vector]()
        for simulation, term, weight, noise_weight in by_level:
            total, noises[simulation] = total + term * weight, noise_weight * term.errors
        # The finer mesh errs by a third of the change, or by all of it where the order is only 1.
        biases = np.hypot(doubts.bounds, mesh_error) / ERRORS_IN_A_BOUND
        if self._check and check is not None:
            noises[self._check] = check.errors / _SMOOTH_EXCESS
            biases = np.hypot(
                biases, np.maximum(check.likely_sizes / _SMOOTH_EXCESS, check.proven_sizes / _ROUGH_EXCESS)
            )
        return Reading(total.means + known, total.deviations, noises, biases, doubts.proven)

    @property
    def unseen(self) -> float:
        """What paths of a kind that has not come up could do to the price over a typical move, as a standard error.

        What the price on these paths has not seen, its slopes have not seen either. And one path more counts for more
        near a switch, by as much as the width is narrow.
        """
        smoothing, tally = self.integrand.smoothing, self.base.tally
        extent = float(tally.moments[0, HIGHEST] - tally.moments[0, LOWEST])
        one_path = 0.0 if self.integrand.plan.problem.is_certain else extent / tally.count
        share = smoothing.least_share if smoothing and self._check else 1.0
        return self.integrand.price_of(self.base).allowance / ERRORS_IN_A_BOUND + one_path / share

    def narrowing(self, allowed: Vector | float = 0.0) -> Callable[[], None] | None:
        """An action that starts again with narrower widths, or None if their bias is slight or `allowed`."""
        if not self._check or not (smoothing := self.integrand.smoothing) or self._narrowings == _MOST_NARROWINGS:
            return None
        (base, *_, check), known, _ = self._terms(lambda rows: rows)
        sizes = abs(base.means + known)
        biases = (check.proven_sizes - check.errors) / _SMOOTH_EXCESS
        if not (are_biased := biases > np.maximum(np.maximum(base.errors, _SLIGHT_BIAS * sizes), allowed)).any():
            return None
        # A row that is all but 0 has a gross bias by chance, so most must have one.
        is_gross = np.median(biases[are_biased] / sizes[are_biased].clip(1e-300)) > _GROSS_BIAS

        def narrow() -> None:
            self._narrowings += 1
            sharer, narrower = self.base.shares_with, smoothing.narrowed(_GROSS_NARROWING if is_gross else _NARROWING)
            self._begin(replace(self.integrand, smoothing=narrower))
            self.base.shares_with = sharer
            self.start(self._indices, self._extrapolates)

        return narrow


def expected_paths(paths: int, shortfall: float) -> float:
    """The paths that a run will need if its first `paths` leave it `shortfall` times too wide.

    Sobol points need a little less than the square of the shortfall.
    """
    return paths * float(min(max(shortfall, 1.0), 1e4) ** 1.7)


def without_needless_last(corrections: range, plan: Plan) -> range:
    """The price's corrections, without the last where the dates alone make a fine grid.

    It would add only noise to slopes.
    """
    is_needless = corrections.start == 1 < len(corrections) and plan.steps >= plan.problem.single_grid_steps
    return corrections[:-1] if is_needless else corrections
