"""A run of reverse passes: on the price's paths, on finer grids for the step bias, and with wider smoothing for its."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.tape import Smoothing, tape_of
from pricing.contracts.script.widths import smoothing_for
from pricing.estimation.levels import Levels
from pricing.estimation.replicates import Figures
from pricing.estimation.run import Run, Task
from pricing.estimation.simulation import Simulation, grow, power_of_two
from pricing.estimation.tally import HIGHEST, LOWEST, Tally
from pricing.market.dividends import ALIVE
from pricing.methods.integrands import CORRECTION_STREAMS, Prices
from pricing.models.reverse import Reverse
from pricing.paths import Paths
from pricing.reduction.integrand import Tuning
from pricing.risk.adjoint import RowMaker, Rows
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

_PILOT_STREAM, _CHECK_STREAM = 8, 9
_MOST_PILOT_PATHS, _PILOT_NUMBERS = 512, 2_000_000
# Of a valuation: a script's forward and backward passes and its branches, and the model's steps back.
_REVERSE_VALUATIONS = 2.5
# A width is this share of its margin's noise at that many paths, where the bias of a digital is about half its error.
# The best width shrinks as the fifth root of the paths (Silverman, 1986, section 3.3).
_WIDTH, _WIDTH_PATHS, _WIDEST = 0.3, 65_536, 0.5
# Twice the width has four times the bias if all is smooth, but only twice where two conditions lie within one width.
_SMOOTH_EXCESS, _ROUGH_EXCESS = 3.0, 1.5
# Widths are cut when their bias is proven to exceed both the noise and this share of a figure; by more if it is gross.
_SLIGHT_BIAS, _GROSS_BIAS, _NARROWING, _GROSS_NARROWING, _MOST_NARROWINGS = 0.003, 0.1, 2.5, 10.0, 3


@dataclass(frozen=True, eq=False)
class Adjoints(Prices):
    """The tally's sums have the `rows` after its own columns. Those are the price's on the base level, and else 0."""

    rows: Rows = Rows(())  # noqa: RUF009
    smoothing: Smoothing | None = None
    checks: bool = False
    """Whether it only measures the bias of the smoothing."""

    @property
    def has_price(self) -> bool:
        return not (self.is_correction or self.checks)

    @property
    def valuations(self) -> float:
        return super().valuations + _REVERSE_VALUATIONS

    @property
    def payment_times(self) -> Vector:
        assert self.plan.problem.reversible is not None
        return self.plan.problem.reversible.payment_times

    def seeds(self, paths: Paths, weights: Vector) -> tuple[Matrix, Matrix]:
        """The slopes in `paths.logs`, and in the log of the discount to each of the `payment_times` by replicate."""
        assert self.smoothing and self.plan.problem.reversible
        return tape_of(self.plan.problem.reversible, self.smoothing.tied).slopes(
            paths, weights, self.smoothing, self.checks
        )

    @cached_property
    def _passes(self) -> list[tuple[Reverse, RowMaker]]:
        problem = self.plan.problem
        reverses = [Reverse(pricer.simulator, problem.scheme) for pricer in self.pricers]
        return [(reverse, RowMaker(self.rows, problem.model, reverse, self.payment_times)) for reverse in reverses]

    def __call__(self, part: range) -> Tally:
        slopes = [(reverse.no_slopes(), np.zeros((self.payment_times.size, REPLICATES))) for reverse, _ in self._passes]

        def evaluate(normals: Matrix) -> Matrix:
            (draws, ratios), own = self.tilted(normals), np.zeros((1, normals.shape[1]))
            weights = np.full(normals.shape[1], 1 / self.source.paths_a_sample) * (1.0 if ratios is None else ratios)
            for grid, share, on_grid in self.terms(draws):
                paths, (by_model, by_discounts) = self.pricers[grid].paths(on_grid), slopes[grid]
                seeds, more = self.seeds(paths, share * weights)
                self._passes[grid][0].add(by_model, paths, on_grid, seeds)
                by_discounts += more
                own = self.on_paths(grid, paths, on_grid, ratios) if self.has_price else own
            return own

        tally = self.tallied(part, evaluate)
        rows = sum(make_rows(*found) for (_, make_rows), found in zip(self._passes, slopes, strict=True))
        return Tally(tally.moments, np.vstack([tally.sums, rows]))


@dataclass(frozen=True, eq=False)
class _SmoothingPilot(Task):
    prices: Prices

    def __call__(self, paths: float) -> list[Smoothing | None]:
        prices, program = self.prices, self.prices.plan.problem.reversible
        assert program is not None
        if not (tape := tape_of(program, None)).is_sound:
            return [None]
        count = power_of_two(
            _PILOT_NUMBERS / (prices.numbers_a_path + len(tape.switches)), REPLICATES, _MOST_PILOT_PATHS
        )
        with np.errstate(all="ignore"):
            sample = prices.pricers[0].paths(prices.tilted(prices.sampler.normals(0, count))[0])
            found = smoothing_for(program, sample, min(_WIDTH * (_WIDTH_PATHS / paths) ** 0.2, _WIDEST))
        # A spot that has reached 0 can tie with a level of 0, and no switch of the script shows the way there.
        return [None if found.tied and sample.logs.min() < ALIVE else found]


def smoothing_of(plan: Plan, tuning: Tuning, paths: float, run: Run) -> Smoothing | None:
    """For a run of about this many paths. None if the payoff has jumps that no smoothing would find."""
    prices = Prices(replace(plan.source(_PILOT_STREAM), sampling="pseudo"), plan, Tuning(tuning.tilt))
    return run.gather(_SmoothingPilot(prices), [paths])[0]


def _replicates(simulation: Simulation) -> Matrix:
    """[row, replicate]: their means."""
    tally = simulation.tally
    if not np.isfinite(rows := tally.sums[len(tally.moments) :]).all():
        raise OverflowError
    return np.asarray(rows * (REPLICATES / tally.count))


class AdjointRun:
    def __init__(self, base: Adjoints, confidence: float, run: Run) -> None:
        self._confidence, self._run, self.narrowings = confidence, run, 0
        self._indices, self._order, self._extrapolates = range(0), None, True
        self._begin(base)

    def _begin(self, base: Adjoints) -> None:
        self.integrand, self.base = base, Simulation(base, self._confidence)
        check = replace(base, source=base.plan.source(_CHECK_STREAM), tuning=Tuning(base.tuning.tilt), checks=True)
        self._check = Simulation(check, self._confidence) if base.smoothing and base.smoothing.widths.any() else None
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
        """With these corrections."""
        self._indices, self._extrapolates = indices, extrapolates
        self.levels = self._levels()
        grow({simulation: simulation.fewest for simulation in self.simulations}, self._run)

    @property
    def simulations(self) -> list[Simulation]:
        return [*self.levels.simulations, *filter(None, [self._check])]

    def read(self, convert: Callable[[Matrix], Matrix] | None = None) -> tuple[Figures, dict[Simulation, Vector]]:
        """Each row, or what `convert` makes of them, and the standard error that each simulation's noise adds."""
        found = np.hstack([_replicates(simulation) for simulation in self.simulations])
        terms = [Figures.of(own) for own in np.hsplit(convert(found) if convert else found, len(self.simulations))]
        check = terms.pop() if self._check else None
        means, bias, noises = self.levels.read_many(terms)
        if self._check and check:
            noises[self._check] = check.errors / _SMOOTH_EXCESS
            bias = np.hypot(bias, np.maximum(check.likely_sizes / _SMOOTH_EXCESS, check.proven_sizes / _ROUGH_EXCESS))
        return Figures(means, np.sqrt(bias**2 + np.square(list(noises.values())).sum(axis=0))), noises

    @property
    def unseen(self) -> float:
        """What paths of a kind that has not come up could do to the price over a typical move, as a standard error.

        What the price on these paths has not seen, its slopes have not seen either. And one path more counts for more
        near a switch, by as much as the width is narrow.
        """
        plan, tally = self.integrand.plan, self.base.tally
        price, narrowness = (
            self.integrand.price_of(self.base),
            _NARROWING**self.narrowings / _WIDTH if self._check else 1.0,
        )
        extent = 0.0 if plan.problem.is_certain else float(tally.moments[0, HIGHEST] - tally.moments[0, LOWEST])
        return price.allowance / 2 + extent * narrowness / tally.count

    def narrowing(self) -> Callable[[], None] | None:
        """What starts again with narrower widths, if their bias calls for that."""
        if not self._check or not (smoothing := self.integrand.smoothing) or self.narrowings == _MOST_NARROWINGS:
            return None
        base, check = Figures.of(_replicates(self.base)), Figures.of(_replicates(self._check))
        biases = (check.proven_sizes - check.errors) / _SMOOTH_EXCESS
        # The worse of two rows cannot be told by their shares, as one may be all but 0. So most must be gross.
        if not (are_biased := biases > np.maximum(base.errors, _SLIGHT_BIAS * abs(base.means))).any():
            return None
        is_gross = np.median(biases[are_biased] / abs(base.means[are_biased]).clip(1e-300)) > _GROSS_BIAS

        def narrow() -> None:
            self.narrowings += 1
            widths = smoothing.widths / (_GROSS_NARROWING if is_gross else _NARROWING)
            self._begin(replace(self.integrand, smoothing=replace(smoothing, widths=widths)))
            self.start(self._indices, self._extrapolates)

        return narrow


def expected_paths(paths: int, shortfall: float) -> float:
    """Of a run whose first `paths` leave it this many times too wide. Sobol points gain a little on the square."""
    return paths * math.pow(min(max(shortfall, 1.0), 1e4), 1.7)
