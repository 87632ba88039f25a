"""What scenarios do to a group's value: its paths under each moved market, less the same paths under today's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.levels import Extrapolation, Levels
from pricing.estimation.rule import BIAS_SHARE, Target, converge
from pricing.estimation.run import Run
from pricing.estimation.simulation import grow, power_of_two
from pricing.models.base import Model
from pricing.models.draws import Draws
from pricing.models.joining import factors
from pricing.portfolio import amounts
from pricing.portfolio.shared.bundle import Member
from pricing.portfolio.shared.columns import Columns, levels_of, or_nan, tuning_for
from pricing.reduction.path_pricer import PathPricer
from pricing.request import Method
from pricing.valuation.fitting import fitted_where_possible, unfitted
from pricing.valuation.plan import Plan
from pricing.valuation.problem import WIDE_DEVIATION

TOGETHER = 8
"""Scenarios that share one valuation of today's market."""
# A change is known well enough at the first share of itself, or at the second of what the trades' tolerances add up to.
_OF_ITSELF, _OF_TOLERANCES = 0.01, 0.25
# This much work for a scenario is hardly noticed, and is done whatever they say, up to the prices' own paths.
_FREE_NANOSECONDS = 2e7
# A path whose change is this share of the most that a trade pays is taken to have crossed a level.
_CROSSED = 0.1


@dataclass(frozen=True, eq=False)
class _Changes(Columns):
    models: tuple[Model, ...] = ()

    @property
    def valuations(self) -> float:
        return 1 + len(self.models)

    @property
    def least_block(self) -> int:
        return min(self.tile, 256)

    @cached_property
    def _moved(self) -> list[list[PathPricer]]:
        """[grid][scenario]."""
        return [
            [PathPricer(replace(own, problem=replace(own.problem, model=model))) for model in self.models]
            for own in self.plans
        ]

    def on_grid(self, grid: int, draws: Draws, ratios: Vector | None) -> Matrix:
        def value(pricer: PathPricer) -> Vector:
            return self.plan.problem.contract.payoff(pricer.paths(draws))

        pricers = self.pricers[grid], *self._moved[grid]
        today, *moved = (or_nan(partial(value, pricer), draws.brownian.shape[2]) for pricer in pricers)
        return np.asarray((np.array(moved) - today) * (1.0 if ratios is None else ratios))


def _suits(plan: Plan, model: Model, power: float) -> bool:
    """Whether today's grid and normals serve the moved model, and its tail needs no care of its own."""
    moved = replace(plan.problem, model=model)
    is_tame = moved.deviation * power <= max(plan.problem.deviation * power, WIDE_DEVIATION)
    return not unfitted(model) and factors(model) == plan.factors and is_tame


def _hidden(jumps: Sequence[float], extent: float) -> float:
    """What a path that the move takes across a level might add. `extent` is the largest change so far.

    Until one has crossed, all trades may jump on the same path. After that the sample shows how many do.
    """
    largest = max(jumps, default=0.0)
    return sum(jumps) if extent < _CROSSED * largest else largest


def changes(
    plan: Plan,
    members: Sequence[Member],
    models: Sequence[Model],
    prices: Levels,
    tolerances: float,
    method: Method,
    run: Run,
) -> list[Vector | None]:
    """An amount for each moved model, or None if the trades must be revalued one by one. `prices` are their levels."""
    problem, power = plan.problem, max(own.problem.contract.tail_power() for own in members)
    usable = {at: own for at, own in enumerate(fitted_where_possible(models, run)) if _suits(plan, own, power)}
    if not usable:
        return [None] * len(models)
    integrand = _Changes(plan.source(0), plan, tuning_for(plan), models=tuple(usable.values()))
    levels = levels_of(lambda: integrand, range(1, len(prices.corrections) + 1), method)
    free = power_of_two(
        _FREE_NANOSECONDS * len(usable) / integrand.path_nanoseconds, levels.base.fewest, prices.base.samples
    )
    grow({own: own.fewest for own in levels.simulations} | {levels.base: free}, run)
    jumps = [
        abs(own.holding.quantity) * own.problem.unseen for own in members if not own.problem.contract.is_continuous()
    ]

    def read(column: int) -> Extrapolation | None:
        try:
            hidden = _hidden(jumps, levels.base.tally.extent(column))
            found = levels.base.read(column, problem.unseen, plan.has_jumps, hidden)
            return levels.read(found.widened(problem.rare_event_allowance(levels.base.samples)), column)
        except OverflowError:
            return None

    most = dict(zip(levels.simulations, prices.sizes, strict=True))

    def target(found: Extrapolation) -> Target:
        tolerance = max(_OF_ITSELF * abs(found.value.mean), _OF_TOLERANCES * tolerances)
        noises = {own: noise for own, noise in found.noises.items() if own.samples < most[own]}
        return Target(tolerance, noises, min(found.bias_bound, BIAS_SHARE * tolerance))

    converge(lambda: [target(found) for found in map(read, range(len(usable))) if found], run)
    found = dict(zip(usable, map(read, range(len(usable))), strict=True))
    return [amounts.of_extrapolation(own) if (own := found.get(at)) else None for at in range(len(models))]
