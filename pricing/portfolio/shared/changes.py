"""What scenarios do to a group's value: its paths under each moved market, less the same paths under today's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.estimation.interval import student
from pricing.estimation.levels import Extrapolation
from pricing.estimation.rule import BIAS_SHARE, Target, converge
from pricing.estimation.run import Run
from pricing.estimation.simulation import grow, power_of_two
from pricing.estimation.tally import M2
from pricing.methods.outcome import Outcome
from pricing.models.base import Model
from pricing.models.draws import Draws
from pricing.models.joining import factors
from pricing.portfolio import amounts
from pricing.portfolio.shared.bundle import Member, bundle_in
from pricing.portfolio.shared.columns import BundlePricer, Columns, levels_of, on_level, tuning_for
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


@dataclass(frozen=True, eq=False)
class _Changes(Columns):
    """The group's in each scenario. On the base grid those of its `jumping` trades follow, scenario by scenario."""

    models: tuple[Model, ...] = ()
    jumping: tuple[int, ...] = ()

    @property
    def valuations(self) -> float:
        return 1 + len(self.models)

    @property
    def numbers_a_path(self) -> float:
        return max(super().numbers_a_path, len(self.models) * len(self.jumping))

    @property
    def least_block(self) -> int:
        return min(self.tile, 256)

    @cached_property
    def _by_grid(self) -> list[list[BundlePricer]]:
        """Today's market comes first."""
        models = self.plan.problem.model, *self.models
        return [
            [BundlePricer(replace(own, problem=replace(own.problem, model=model))) for model in models]
            for own in self.plans
        ]

    def on_grid(self, grid: int, draws: Draws, ratios: Vector | None) -> Matrix:
        (pricer, *moved), quantities = self._by_grid[grid], np.array(bundle_in(self.plan).quantities)
        today, totals, singles = pricer(draws), [], []
        for change in (own(draws) - today for own in moved):
            totals.append(quantities @ change)
            singles.append(change[[] if self.is_correction else list(self.jumping)])
        out = np.vstack([*totals, *singles])
        return out if ratios is None else out * ratios


def _suits(plan: Plan, model: Model, power: float) -> bool:
    """Whether today's grid and normals serve the moved model, and its tail needs no care of its own."""
    moved = replace(plan.problem, model=model)
    is_tame = moved.deviation * power <= max(plan.problem.deviation * power, WIDE_DEVIATION)
    return not unfitted(model) and factors(model) == plan.factors and is_tame


class _Revaluation:
    """Of a group in a few scenarios. Each drops out once it is known well enough."""

    def __init__(
        self,
        plan: Plan,
        outcomes: Mapping[Member, Outcome],
        models: Mapping[int, Model],
        corrections: int,
        method: Method,
    ) -> None:
        members, self._plan, self._confidence = list(outcomes), plan, method.confidence
        jumping = tuple(at for at, own in enumerate(members) if own.jump)
        self._integrand = _Changes(
            plan.source(0), plan, tuning_for(plan), models=tuple(models.values()), jumping=jumping
        )
        self._levels = levels_of(lambda: self._integrand, range(1, corrections + 1), method)
        self._active, self._found = list(models), dict[int, Vector]()
        self._sizes = np.array([abs(members[at].holding.quantity) for at in jumping])
        self._jumps = self._sizes * [members[at].jump for at in jumping]
        self._most = [max(sizes) for sizes in zip_longest(*(own.sizes for own in outcomes.values()), fillvalue=0)]
        self._tolerances = sum(
            abs(at.holding.quantity) * at.holding.request.method.tolerance(own.price.mean, at.problem.scale)
            for at, own in outcomes.items()
        )

    def _singles(self, column: int) -> Indices:
        """The columns of the jumping trades in the same scenario."""
        return len(self._active) + column * self._sizes.size + np.arange(self._sizes.size)

    def _read(self, column: int) -> Extrapolation | None:
        """None if a trade has had a fault."""
        problem, base = self._plan.problem, self._levels.base
        # These are of plain sampling, whose noise tells how many paths have crossed.
        errors = self._sizes * np.sqrt(base.tally.moments[self._singles(column), M2]) / base.samples
        crossings = amounts.unseen_crossings(
            self._jumps, student(self._confidence) * errors, base.samples, self._confidence
        )
        try:
            # Trades that have crossed together on every path so far may yet part on one.
            found = base.read(column, problem.unseen, self._plan.has_jumps, self._jumps.max(initial=0.0))
            return self._levels.read(found.widened(crossings + problem.rare_event_allowance(base.samples)), column)
        except OverflowError:
            return None

    def _keep(self, columns: Sequence[int]) -> None:
        if columns and len(columns) < len(self._active):
            totals, on_base = np.array(columns), np.concatenate([columns, *map(self._singles, columns)])
            self._integrand = replace(self._integrand, models=tuple(self._integrand.models[at] for at in columns))
            self._levels.keep(lambda k: totals if k else on_base, partial(on_level, self._integrand))
        self._active = [self._active[at] for at in columns]

    def _unmet(self) -> list[Target]:
        """None once the work is that of the slowest price, however it is spread over the levels."""
        unmet = dict[int, Target]()
        for column, scenario in enumerate(self._active):
            if (found := self._read(column)) is None:
                self._found.pop(scenario, None)
                continue
            self._found[scenario] = amounts.of_extrapolation(found)
            tolerance = max(_OF_ITSELF * abs(found.value.mean), _OF_TOLERANCES * self._tolerances)
            if (target := Target(tolerance, found.noises, min(found.bias_bound, BIAS_SHARE * tolerance))).shortfall > 1:
                unmet[column] = target
        self._keep(list(unmet))
        pairs = zip(self._levels.simulations, self._most, strict=False)
        has_room = sum((most - own.samples) * own.sample_cost for own, most in pairs) > 0
        # The nearest comes first, so that it drops out before the others' paths are added.
        return sorted(unmet.values(), key=lambda own: own.shortfall) if has_room else []

    def run(self, run: Run) -> dict[int, Vector]:
        """An amount for each scenario in which no trade has had a fault."""
        base = self._levels.base
        free = power_of_two(_FREE_NANOSECONDS * len(self._active) / base.sample_cost, base.fewest, self._most[0])
        grow({own: own.fewest for own in self._levels.simulations} | {base: free}, run)
        converge(self._unmet, run)
        return self._found


def changes(
    plan: Plan, outcomes: Mapping[Member, Outcome], models: Sequence[Model], corrections: int, method: Method, run: Run
) -> list[Vector | None]:
    """An amount for each moved model, or None if the trades must be revalued one by one."""
    power = max(own.tail_power for own in outcomes)
    usable = {at: own for at, own in enumerate(fitted_where_possible(models, run)) if _suits(plan, own, power)}
    found = _Revaluation(plan, outcomes, usable, corrections, method).run(run) if usable else {}
    return [found.get(at) for at in range(len(models))]
