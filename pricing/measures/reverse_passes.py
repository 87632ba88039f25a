"""The reverse passes of a block of paths, and the pilots that tune them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.contracts.script.tape import Smoothing, Tape, tape_of
from pricing.contracts.script.widths import smoothing_for
from pricing.estimation.run import Run, Task
from pricing.estimation.simulation import power_of_two
from pricing.estimation.tally import Tally
from pricing.measures.integrands import Prices
from pricing.models.base import Model
from pricing.models.local_vol import local_model
from pricing.models.reverse import ModelSlopes, Reverse, TableReverse
from pricing.models.segments import Segment, segments_of
from pricing.models.simulator import Simulator, simulation_dates
from pricing.models.stepping import Scheme
from pricing.paths import Paths, PayoffAdjoints
from pricing.reduction.integrand import Tuning
from pricing.reduction.path_pricer import Valued
from pricing.risk import roulette
from pricing.risk.adjoint import RowMaker, Rows
from pricing.risk.hedge_equation import HedgeEquation, grid_for
from pricing.risk.scores import Scores, control_count
from pricing.risk.soundness import is_levered
from pricing.risk.static_hedge import MOST_DATES, StaticHedge, fitted_hedge
from pricing.sampling.nets import REPLICATES
from pricing.simulation.recording import RecordingWalk
from pricing.simulation.walker import can_drop_paths, walk
from pricing.valuation.plan import Plan

_PILOT_STREAM = 8
_MOST_PILOT_PATHS, _MOST_HEDGE_PATHS, _PILOT_NUMBERS = 512, 16_384, 2_000_000
_LEAST_BLOCK, _LONGEST_BLOCK_NANOSECONDS = 512, 4e8
# A reverse pass costs this many valuations more: a script's forward and backward passes and its branches, and the
# model's steps back.
_REVERSE_VALUATIONS = 2.0
# The smoothing's widths are as widths.py sets them at this many paths. With a bias of fourth order the best widths
# shrink as the ninth root of the paths (Silverman, 1986, section 3.6).
USUAL_PATHS = 262_144
# For each step of an asset, a recording walk keeps a log-spot, a spot, an adjoint, and two normals that may be float32.
_KEPT_A_STEP = 4
# A recording walk keeps this many numbers at most, 100 MB if no path stops. On fewer paths than the fewest, its
# function calls from Python would cost more than dropping paths saves.
_MOST_KEPT, _FEWEST_WALKED, _MOST_WALKED = 12e6, 256, 4_096


class _AdjointStart(NamedTuple):
    """One valuation of a tile, with its payoff run backwards."""

    grid: int
    weights: Vector
    values: Vector
    segments: list[Segment]
    log_discount_adjoints: Matrix
    columns: Matrix
    """[column, path]: the price's samples, or zeros if the integrand has no price."""


@dataclass(frozen=True, eq=False)
class Adjoints(Prices):
    """The integrand of a reverse pass. Its tally's sums have the `rows` of slopes after the tally's columns.

    Those columns are the price's on the base level, and else 0.
    """

    rows: Rows = Rows(())  # noqa: RUF009
    smoothing: Smoothing | None = None
    hedges: tuple[StaticHedge, ...] = ()
    centre: float | None = None
    """A rough value of the price, if scores are to be control variates."""
    checks: bool = False
    """Whether this integrand only measures the bias of the smoothing."""

    @cached_property
    def _tape(self) -> Tape:
        assert self.plan.problem.reversible is not None and self.smoothing is not None
        return tape_of(self.plan.problem.reversible, self.smoothing.tied)

    @property
    def _walked_tile(self) -> float:
        """How many paths a recording walk can keep in memory at once."""
        by_grid = (_KEPT_A_STEP * plan.grid.steps * plan.problem.assets for plan in self.plans)
        return _MOST_KEPT / (
            (sum(by_grid) + len(self.plans) * self._tape.numbers_a_path) * (1 + self.has_antithetic_twins)
        )

    @cached_property
    def walks(self) -> bool:
        """Whether the paths are walked.

        A reverse pass keeps all their steps, so a walk gains only by dropping paths.
        """
        plan = self.plan
        if self.smoothing is None or self.hedges or not plan.can_walk or plan.problem.needs.watches:
            return False
        can_drop = can_drop_paths(plan.problem.walked_programs) and plan.stretch_ends.size > 2
        return can_drop and self._walked_tile >= _FEWEST_WALKED

    @property
    def has_price(self) -> bool:
        return not (self.is_correction or self.checks)

    @property
    def valuations(self) -> float:
        return super().valuations + _REVERSE_VALUATIONS

    @property
    def tile(self) -> int:
        """The paths in a tile.

        They are many, as a reverse pass takes far more function calls from Python than a price.
        """
        return power_of_two(self._walked_tile, _FEWEST_WALKED, _MOST_WALKED) if self.walks else 2 * super().tile

    @property
    def tile_nanoseconds(self) -> float:
        return (1 + _REVERSE_VALUATIONS) * super().tile_nanoseconds

    @property
    def block_nanoseconds(self) -> float:
        """Blocks are long, as their results are hundreds of times a price's in size, and slow to send and merge."""
        return 2 * super().block_nanoseconds

    @property
    def least_block(self) -> int:
        """The fewest paths in a block. Turning a block's slopes into rows costs about as much as a hundred paths."""
        return power_of_two(
            _LONGEST_BLOCK_NANOSECONDS / self.path_nanoseconds, REPLICATES, self.tile if self.walks else _LEAST_BLOCK
        )

    def payment_times(self, grid: int) -> Vector:
        """The times of the discount factors that the payoff has adjoints in, on one of the `plans`."""
        program = self.plan.problem.reversible
        return self.plans[grid].grid.marks if program is None else program.payment_times

    def payoff_adjoints(self, paths: Paths, weights: Vector) -> PayoffAdjoints:
        problem = self.plan.problem
        if self.smoothing is None or problem.reversible is None:
            return problem.contract.payoff_adjoints(paths, weights)
        return self._tape.payoff_adjoints(paths, weights, self.smoothing, self.checks)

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
        """Whether Russian roulette thins the paths.

        A correction must keep every path, or its two grids would not agree on which to keep.
        """
        is_dear = not self.plan.problem.traits.is_scale_free and self.plan.grid.steps >= roulette.FEWEST_STEPS
        return is_dear and self.has_switches and not (self.is_correction or self.plan.problem.needs.watches)

    @cached_property
    def controls(self) -> int:
        """How many of the last rows are the control variates of scores.py."""
        return control_count(self.plan.problem.model) if self.has_switches and self.centre is not None else 0

    def _weights(self, share: float, ratios: Vector | None, count: int) -> Vector:
        return np.full(count, share / self.source.paths_a_sample) * (1.0 if ratios is None else ratios)

    def _start_from_whole_paths(self, normals: Matrix) -> Iterator[_AdjointStart]:
        (all_draws, ratios), columns = self.tilted(normals, self.plan.is_single), np.zeros((1, normals.shape[1]))
        for grid, share, draws in self.terms(all_draws):
            paths, weights = self.pricers[grid].paths(draws), self._weights(share, ratios, normals.shape[1])
            payoff_adjoints = self.payoff_adjoints(paths, weights)
            for hedge in self.hedges:
                hedge.take_from(payoff_adjoints.log_spot_adjoints, paths, weights)
            if self.has_price:
                columns = self.reduced(grid, Valued(payoff_adjoints.values, paths, paths), draws, ratios)
            segments = segments_of(self.pricers[grid].simulator, paths, draws, payoff_adjoints)
            yield _AdjointStart(
                grid, weights, payoff_adjoints.values, segments, payoff_adjoints.log_discount_adjoints, columns
            )

    def _start_from_walks(self, normals: Matrix) -> Iterator[_AdjointStart]:
        assert self.smoothing is not None
        (noise, ratios), count = self.tilted_noise(normals), normals.shape[1]
        walks = [
            RecordingWalk(walker, self._tape.record(count, self.smoothing, self.checks)) for walker in self._walkers
        ]
        walk(walks, noise, self.draws_of_terms, self.plan.is_single)
        if any(finished.record.has_fault for finished in walks):  # A plain walk raises the error that says where.
            self.walked(self._walkers, noise, ratios)
        for (grid, share), finished in zip(self.term_weights, walks, strict=True):
            weights, values = self._weights(share, ratios, count), finished.record.values
            columns = self.has_price * values[None] * (1.0 if ratios is None else ratios)
            yield _AdjointStart(grid, weights, values, *finished.unwound(weights), columns)

    def _take_back(self, adjoint_start: _AdjointStart, slopes: ModelSlopes, controls: Matrix) -> None:
        """Add to the model's `slopes`, and to the sums of the `controls`."""
        centred = adjoint_start.weights * (adjoint_start.values - (self.centre or 0.0)) * (not self.checks)

        def add_controls(segment: Segment, shock_adjoints: Cube) -> None:
            controls[:] += self._scores[adjoint_start.grid].controls(segment, shock_adjoints, centred)

        self._passes[adjoint_start.grid][0].add(slopes, adjoint_start.segments, add_controls if self.controls else None)

    def __call__(self, part: range) -> Tally:
        passes, controls = self._passes, np.zeros((self.controls, REPLICATES))
        model_slopes = [reverse.zero_slopes() for reverse, _ in passes]
        discount_adjoints = [np.zeros((self.payment_times(grid).size, REPLICATES)) for grid in range(len(passes))]

        def evaluate(normals: Matrix) -> Matrix:
            for adjoint_start in (self._start_from_walks if self.walks else self._start_from_whole_paths)(normals):
                if self._thins:
                    roulette.thin(adjoint_start.segments, normals[-1])
                self._take_back(adjoint_start, model_slopes[adjoint_start.grid], controls)
                discount_adjoints[adjoint_start.grid] += adjoint_start.log_discount_adjoints
            return adjoint_start.columns

        tally, by_grid = self.tallied(part, evaluate), zip(passes, model_slopes, discount_adjoints, strict=True)
        rows = sum(make_rows(reverse.settled(slopes), discounts) for (reverse, make_rows), slopes, discounts in by_grid)
        return Tally(tally.moments, np.vstack([tally.sums, rows, controls]))


def pilot_paths(plan: Plan, tuning: Tuning, switches: int = 0) -> Paths:
    """A small sample of paths, on which the smoothing's widths are found."""
    prices = Prices(replace(plan.source(_PILOT_STREAM), sampling="pseudo"), plan, Tuning(tuning.tilt))
    count = power_of_two(_PILOT_NUMBERS / (prices.numbers_a_whole_path + switches), REPLICATES, _MOST_PILOT_PATHS)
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
    """The smoothing for a run of about this many paths. None if it would miss some of the payoff's discontinuities."""
    return run.gather(_SmoothingPilot(plan, tuning), [paths])[0]


def _slopes_of(hedge: StaticHedge, simulator: Simulator, scheme: Scheme, rows: Rows, doublings: int) -> Vector:
    slopes = (reverse := Reverse(simulator, scheme)).settled(reverse.zero_slopes())
    hedged = reverse.assets[hedge.asset]
    assert isinstance(hedged, TableReverse)
    HedgeEquation(hedge, hedged, simulator.grid, doublings).add_slopes(
        slopes.assets[hedge.asset], list(simulator.dividends)
    )
    return RowMaker(rows, simulator.model, reverse, np.zeros(0))(slopes, np.zeros((0, REPLICATES)))[:, 0]


def _can_be_hedged(model: Model, place: int) -> bool:
    """Whether the asset can have a static hedge.

    A hedge's equation has one asset, which must not drift with another's path or with a random rate.
    """
    asset = model.asset_models[place]
    if is_levered(asset):
        return not model.random_rates or (asset.is_on_quotes and asset.earns_random_rate)
    return not (place in model.path_quantos or model.random_rates or any(map(is_levered, model.asset_models)))


@dataclass(frozen=True, eq=False)
class _HedgePilot(Task):
    adjoints: Adjoints

    def _exact_slopes(self, hedge: StaticHedge, doublings: int) -> Vector:
        """The slope that the hedge adds to each row, by its PDE on a mesh that is doubled so many times."""
        rows, problem = self.adjoints.rows, self.adjoints.plan.problem
        grid = grid_for(hedge, simulation_dates(problem.model, problem.needs), doublings)
        if not is_levered(asset := problem.model.asset_models[hedge.asset]):
            return _slopes_of(hedge, Simulator(problem.model, grid, problem.scheme), problem.scheme, rows, doublings)
        # A leverage keeps the prices of European options, whose slopes are therefore those of the local volatility.
        local = Simulator(local_model(asset), grid, "milstein")
        knot_slopes = _slopes_of(replace(hedge, asset=0), local, "milstein", Rows((), surfaces=(0,)), doublings)
        slopes, first = np.zeros(rows.count(problem.model)), rows.first_knot(problem.model, hedge.asset)
        slopes[first : first + knot_slopes.size] = knot_slopes
        return slopes

    def __call__(self, dates: Vector) -> list[tuple[StaticHedge, Matrix]]:
        adjoints, hedges = self.adjoints, []
        count = power_of_two(_PILOT_NUMBERS / adjoints.numbers_a_whole_path, REPLICATES, _MOST_HEDGE_PATHS)
        with np.errstate(all="ignore"):
            paths = adjoints.pricers[0].paths(adjoints.tilted(adjoints.sampler.normals(0, count))[0])
            payoff_adjoints, rows = adjoints.payoff_adjoints(paths, np.ones(count)).log_spot_adjoints, paths.rows(dates)
            payoff_adjoints = (
                payoff_adjoints[rows]
                if paths.rates is None
                else payoff_adjoints[rows] * np.exp(-paths.rates.log_deflators[rows, None])
            )
            for asset in filter(partial(_can_be_hedged, adjoints.plan.problem.model), adjoints.rows.surfaces):
                if hedge := fitted_hedge(asset, dates, paths.logs[rows, asset], payoff_adjoints[:, asset]):
                    coarse, fine = self._exact_slopes(hedge, 0), self._exact_slopes(hedge, 1)
                    hedges.append((hedge, np.column_stack([fine, fine - coarse])))
        return hedges


def with_hedges(adjoints: Adjoints, run: Run) -> tuple[Adjoints, Matrix | None]:
    """The integrand with any static hedges that help, and what they add to each row.

    What they add is an array [row, its value | its change from a coarser mesh], or None if no hedge helps.
    """
    dates = np.unique([date for date in adjoints.plan.problem.needs.dates if date > 0])
    if not adjoints.rows.surfaces or not 0 < dates.size <= MOST_DATES:
        return adjoints, None
    fitted = run.gather(_HedgePilot(replace(adjoints, source=adjoints.plan.source(_PILOT_STREAM))), [dates])
    if not fitted:
        return adjoints, None
    hedges, added = zip(*fitted, strict=True)
    # Hedged slopes are no longer those of the values, so they have no scores.
    return replace(adjoints, hedges=hedges, centre=None), np.sum(added, axis=0)
