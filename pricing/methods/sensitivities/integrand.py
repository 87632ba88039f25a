"""The reverse passes of a block of paths, and the pilots that tune them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.tape import Smoothing, tape_of
from pricing.contracts.script.widths import smoothing_for
from pricing.estimation.run import Run, Task
from pricing.estimation.simulation import power_of_two
from pricing.estimation.tally import Tally
from pricing.methods.integrands import Prices
from pricing.models.reverse import Reverse, TableReverse
from pricing.models.simulator import Simulator, simulation_dates
from pricing.paths import Paths, Seeds
from pricing.reduction.integrand import Tuning
from pricing.reduction.path_pricer import Valued
from pricing.risk import roulette
from pricing.risk.adjoint import RowMaker, Rows
from pricing.risk.hedge_equation import HedgeEquation, grid_for
from pricing.risk.scores import Scores, control_count
from pricing.risk.static_hedge import MOST_DATES, StaticHedge, fitted_hedge
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

_PILOT_STREAM = 8
_MOST_PILOT_PATHS, _MOST_HEDGE_PATHS, _PILOT_NUMBERS = 512, 16_384, 2_000_000
_LEAST_BLOCK, _LONGEST_BLOCK_NANOSECONDS = 512, 4e8
# Of a valuation: a script's forward and backward passes and its branches, and the model's steps back.
_REVERSE_VALUATIONS = 2.0
# Widths are as widths.py sets them at this many paths. With a bias of fourth order the best shrink as the ninth root of
# the paths (Silverman, 1986, section 3.6).
USUAL_PATHS = 262_144


@dataclass(frozen=True, eq=False)
class Adjoints(Prices):
    """The tally's sums have the `rows` after its own columns. Those are the price's on the base level, and else 0."""

    rows: Rows = Rows(())  # noqa: RUF009
    smoothing: Smoothing | None = None
    hedges: tuple[StaticHedge, ...] = ()
    centre: float | None = None
    """About the price, if scores are to be control variates."""
    checks: bool = False
    """Whether it only measures the bias of the smoothing."""

    @property
    def walks(self) -> bool:
        return False

    @property
    def has_price(self) -> bool:
        return not (self.is_correction or self.checks)

    @property
    def valuations(self) -> float:
        return super().valuations + _REVERSE_VALUATIONS

    @property
    def tile(self) -> int:
        """It takes far more calls from Python than a price does."""
        return 2 * super().tile

    @property
    def block_nanoseconds(self) -> float:
        """Its blocks' results are hundreds of times larger than a price's, and slower to send and to merge."""
        return 2 * super().block_nanoseconds

    @property
    def least_block(self) -> int:
        """Turning a block's slopes into rows costs about as much as a hundred paths."""
        return power_of_two(_LONGEST_BLOCK_NANOSECONDS / self.path_nanoseconds, REPLICATES, _LEAST_BLOCK)

    def payment_times(self, grid: int) -> Vector:
        """Those of the seeds on one of `plans`."""
        program = self.plan.problem.reversible
        return self.plans[grid].grid.marks if program is None else program.payment_times

    def seeds(self, paths: Paths, weights: Vector) -> Seeds:
        problem = self.plan.problem
        if self.smoothing is None or problem.reversible is None:
            return problem.contract.seeds(paths, weights)
        return tape_of(problem.reversible, self.smoothing.tied).seeds(paths, weights, self.smoothing, self.checks)

    @cached_property
    def _passes(self) -> list[tuple[Reverse, RowMaker]]:
        problem = self.plan.problem
        reverses = [Reverse(pricer.simulator, problem.scheme) for pricer in self.pricers]
        return [
            (reverse, RowMaker(self.rows, problem.model, reverse, self.payment_times(grid)))
            for grid, reverse in enumerate(reverses)
        ]

    @cached_property
    def _scores(self) -> list[Scores]:
        return [Scores(plan.problem.model, plan.grid) for plan in self.plans] if self.controls else []

    @property
    def has_switches(self) -> bool:
        return self.smoothing is not None and bool(self.smoothing.widths.any())

    @cached_property
    def _thins(self) -> bool:
        """A correction must keep every path, or its two grids would not agree on which."""
        is_dear = not self.plan.problem.traits.is_scale_free and self.plan.grid.steps >= roulette.FEWEST_STEPS
        return is_dear and self.has_switches and not self.is_correction

    @cached_property
    def controls(self) -> int:
        """How many of the last rows are those of scores.py."""
        return control_count(self.plan.problem.model) if self.has_switches and self.centre is not None else 0

    def __call__(self, part: range) -> Tally:
        passes, controls = self._passes, np.zeros((self.controls, REPLICATES))
        by_model = [reverse.no_slopes() for reverse, _ in passes]
        by_discounts = [np.zeros((self.payment_times(grid).size, REPLICATES)) for grid in range(len(passes))]

        def evaluate(normals: Matrix) -> Matrix:
            (all_draws, ratios), own = self.tilted(normals, self.plan.is_single), np.zeros((1, normals.shape[1]))
            for grid, share, draws in self.terms(all_draws):
                weights = np.full(own.shape[1], share / self.source.paths_a_sample) * (
                    1.0 if ratios is None else ratios
                )
                seeds = self.seeds(paths := self.pricers[grid].paths(draws), weights)
                for hedge in self.hedges:
                    hedge.take_from(seeds.by_logs, paths, weights)
                if self._thins:
                    roulette.thin(seeds.by_logs, normals[-1])
                by_shocks = passes[grid][0].add(by_model[grid], paths, draws, seeds)
                by_discounts[grid] += seeds.by_log_discounts
                if self._scores and self.centre is not None:
                    values = weights * (seeds.values - self.centre) * (not self.checks)
                    controls[:] += self._scores[grid].controls(by_shocks, draws.brownian, values)
                own = self.reduced(grid, Valued(seeds.values, paths, paths), draws, ratios) if self.has_price else own
            return own

        tally, by_grid = self.tallied(part, evaluate), zip(passes, by_model, by_discounts, strict=True)
        rows = sum(make_rows(reverse.settled(own), others) for (reverse, make_rows), own, others in by_grid)
        return Tally(tally.moments, np.vstack([tally.sums, rows, controls]))


def pilot_paths(plan: Plan, tuning: Tuning, switches: int = 0) -> Paths:
    """To find the widths on."""
    prices = Prices(replace(plan.source(_PILOT_STREAM), sampling="pseudo"), plan, Tuning(tuning.tilt))
    count = power_of_two(_PILOT_NUMBERS / (prices.numbers_a_path + switches), REPLICATES, _MOST_PILOT_PATHS)
    return prices.pricers[0].paths(prices.tilted(prices.sampler.normals(0, count))[0])


def width_factor(paths: float) -> float:
    return float((USUAL_PATHS / paths) ** (1 / 9))


@dataclass(frozen=True, eq=False)
class _SmoothingPilot(Task):
    plan: Plan
    tuning: Tuning

    def __call__(self, paths: float) -> list[Smoothing | None]:
        program = self.plan.problem.reversible
        assert program is not None
        with np.errstate(all="ignore"):
            sample = pilot_paths(self.plan, self.tuning, len(tape_of(program, None).switches))
            return [smoothing_for(program, sample, width_factor(paths))]


def smoothing_of(plan: Plan, tuning: Tuning, paths: float, run: Run) -> Smoothing | None:
    """For a run of about this many paths. None if the payoff has jumps that no smoothing would find."""
    return run.gather(_SmoothingPilot(plan, tuning), [paths])[0]


@dataclass(frozen=True, eq=False)
class _HedgePilot(Task):
    adjoints: Adjoints

    def _known(self, hedge: StaticHedge, doublings: int) -> Vector:
        """What it adds to each row."""
        adjoints, problem = self.adjoints, self.adjoints.plan.problem
        simulator = Simulator(
            problem.model, grid_for(hedge, simulation_dates(problem.model, problem.needs), doublings), problem.scheme
        )
        slopes = (reverse := Reverse(simulator, problem.scheme)).settled(reverse.no_slopes())
        own = reverse.assets[hedge.asset]
        assert isinstance(own, TableReverse)
        equation = HedgeEquation(hedge, own, simulator.grid, doublings)
        equation.add_slopes(slopes.assets[hedge.asset], list(simulator.dividends))
        return RowMaker(adjoints.rows, problem.model, reverse, np.zeros(0))(slopes, np.zeros((0, REPLICATES)))[:, 0]

    def __call__(self, dates: Vector) -> list[tuple[StaticHedge, Matrix]]:
        adjoints, found = self.adjoints, []
        count = power_of_two(_PILOT_NUMBERS / adjoints.numbers_a_path, REPLICATES, _MOST_HEDGE_PATHS)
        with np.errstate(all="ignore"):
            paths = adjoints.pricers[0].paths(adjoints.tilted(adjoints.sampler.normals(0, count))[0])
            seeds, rows = adjoints.seeds(paths, np.ones(count)).by_logs, paths.rows(dates)
            for asset in adjoints.rows.surfaces:
                if hedge := fitted_hedge(asset, dates, paths.logs[rows, asset], seeds[rows, asset]):
                    coarse, fine = self._known(hedge, 0), self._known(hedge, 1)
                    found.append((hedge, np.column_stack([fine, fine - coarse])))
        return found


def with_hedges(adjoints: Adjoints, run: Run) -> tuple[Adjoints, Matrix | None]:
    """And if any help, what they add to each row: [row, its value | its change from a coarser mesh]."""
    dates = np.unique([date for date in adjoints.plan.problem.needs.dates if date > 0])
    if not adjoints.rows.surfaces or not 0 < dates.size <= MOST_DATES:
        return adjoints, None
    found = run.gather(_HedgePilot(replace(adjoints, source=adjoints.plan.source(_PILOT_STREAM))), [dates])
    if not found:
        return adjoints, None
    hedges, added = zip(*found, strict=True)
    # Hedged slopes are no longer those of the values, so they have no scores.
    return replace(adjoints, hedges=hedges, centre=None), np.sum(added, axis=0)
