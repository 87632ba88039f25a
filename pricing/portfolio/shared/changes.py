"""What scenarios do to a group's value: its paths under each moved market, less the same paths under today's."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.program import Program
from pricing.estimation.estimate import Estimate
from pricing.estimation.interval import student
from pricing.estimation.levels import Extrapolation
from pricing.estimation.rule import BIAS_SHARE, Target, converge
from pricing.estimation.run import Report, Run
from pricing.estimation.simulation import grow, power_of_two
from pricing.estimation.tally import HIGHEST, M2
from pricing.limits import MAX_PATHS
from pricing.market.dates import rolled_times
from pricing.measures.outcome import Outcome
from pricing.models.base import Model
from pricing.models.joining import factors
from pricing.models.simulator import simulation_dates
from pricing.paths import Needs
from pricing.portfolio import amounts
from pricing.portfolio.shared.bundle import Member, typical_sizes
from pricing.portfolio.shared.columns import Columns, levels_of, on_level, tuning_for
from pricing.request import Method
from pricing.simulation.walker import Walker
from pricing.valuation.fitting import unfitted
from pricing.valuation.plan import Plan
from pricing.valuation.problem import WIDE_DEVIATION

# A change is known well enough at the first share of itself, or at the second of what the trades' tolerances add up to.
_OF_ITSELF, _OF_TOLERANCES = 0.01, 0.25
# This much work for a scenario is hardly noticed, and is done whatever they say, up to a typical price's paths.
_FREE_NANOSECONDS = 2e7
# A scenario may take this many times the work of a typical price on the group's paths.
_MOST_WORK = 2.0
_TOTAL, _LARGEST, _SINGLES = range(3)


class Moved(NamedTuple):
    model: Model
    quantities: Vector
    """[trade]: 0 for those whose own market has not moved."""
    roll: float = 0.0
    programs: tuple[Program, ...] = ()
    """If the valuation date moves on: the trades' programs as they then stand."""


@dataclass(frozen=True, eq=False)
class _Changes(Columns):
    """Each scenario has the group's, and on the base grid also the largest of any trade and each `watched` one's."""

    scenarios: tuple[Moved, ...] = ()
    watched: tuple[int, ...] = ()

    @property
    def valuations(self) -> float:
        return 1 + len(self.scenarios)

    @property
    def numbers_a_path(self) -> float:
        return max(super().numbers_a_path, len(self.scenarios) * len(self.watched))

    @property
    def least_block(self) -> int:
        return min(self.tile, 256)

    @cached_property
    def _walkers(self) -> list[list[Walker]]:
        """Today's market comes first."""
        moved = (
            self.walkers(scenario.model, scenario.programs, marks_faults=True, roll=scenario.roll)
            for scenario in self.scenarios
        )
        return [self.walkers_under(self.plan.problem.model), *moved]

    def evaluate(self, normals: Matrix) -> Matrix:
        (noise, ratios), rows = self.tilted_noise(normals), []
        today = self.walked_change(self._walkers[0], noise, None)
        for walkers, scenario in zip(self._walkers[1:], self.scenarios, strict=True):
            held = self.walked_change(walkers, noise, None)
            held -= today
            held *= scenario.quantities[:, None]
            rows.append(held.sum(axis=0))
            if not self.is_correction:
                rows += [np.maximum(held.max(axis=0), -held.min(axis=0)), held[list(self.watched)]]
        out = np.vstack(rows)
        return out if ratios is None else out * ratios


def _suits(plan: Plan, members: Iterable[Member], moved: Moved) -> bool:
    """Whether today's grid and normals serve the moved model, and no trade's tail needs care of its own there."""
    model, dates = moved.model, rolled_times(plan.grid.dates, moved.roll)
    if unfitted(model) or factors(model) != plan.factors:
        return False
    # Without levels nothing would measure the bias of a step over a time at which a volatility changes.
    if not plan.problem.bias_order and not np.isin(simulation_dates(model, Needs(tuple(dates.tolist()))), dates).all():
        return False
    kinds = {(own.problem.horizon, own.places, own.tail_power) for own in members}
    deviations = {horizon: model.deviation(horizon) for horizon in {own[0] for own in kinds}}
    return all(deviations[horizon][list(places)].max() * power <= WIDE_DEVIATION for horizon, places, power in kinds)


class _Revaluation:
    """Of a group in a few scenarios. Each drops out once it is known well enough."""

    def __init__(
        self,
        plan: Plan,
        outcomes: Mapping[Member, Outcome],
        scenarios: Mapping[int, Moved],
        corrections: int,
        method: Method,
    ) -> None:
        hidden = np.array([max(own.jump, own.hidden) for own in outcomes])
        self._watched = np.flatnonzero(hidden)
        self._hidden, self._width = hidden[self._watched], _SINGLES + self._watched.size
        self._integrand = _Changes(
            plan.source(0), plan, tuning_for(plan), False, tuple(scenarios.values()), tuple(self._watched.tolist())
        )
        self._levels = levels_of(lambda: self._integrand, range(1, corrections + 1), method)
        self._plan, self._confidence, self._typical = plan, method.confidence, typical_sizes(outcomes)
        self._active, self._found = list(scenarios), dict[int, Estimate]()
        self._tolerances = sum(
            abs(at.holding.quantity) * at.holding.request.method.tolerance(own.price.mean, at.problem.scale)
            for at, own in outcomes.items()
        )

    def _read(self, place: int) -> Extrapolation | None:
        """None if a trade has had a fault."""
        problem, base, first = self._plan.problem, self._levels.base, place * self._width
        moments = base.tally.moments[first : first + self._width]
        quantities = self._integrand.scenarios[place].quantities
        jumps, largest = abs(quantities[self._watched]) * self._hidden, float(moments[_LARGEST, HIGHEST])
        # These are of plain sampling, whose noise tells how many paths have crossed.
        noises = student(self._confidence) * np.sqrt(moments[_SINGLES:, M2]) / base.samples
        crossings = amounts.unseen_crossings(jumps, noises, base.samples, self._confidence)
        # A new kind of path is taken to change all trades by the most that one has changed, or else by all they pay.
        unseen = problem.unseen if quantities.any() else 0.0
        if largest:
            unseen = min(unseen, float(jumps.sum()) + quantities.size * largest)
        try:
            # Trades that have offset each other on every path so far may part on one, by as much as either changes.
            found = base.read(first + _TOTAL, unseen, self._plan.has_jumps, float(jumps.max(initial=largest)))
            return self._levels.read(found.widened(crossings + problem.rare_event_allowance(base.samples)), place)
        except OverflowError:
            return None

    def _keep(self, places: Sequence[int]) -> None:
        if places and len(places) < len(self._active):
            totals, kept = np.array(places), tuple(self._integrand.scenarios[at] for at in places)
            on_base = (self._width * totals[:, None] + np.arange(self._width)).ravel()
            self._integrand = replace(self._integrand, scenarios=kept)
            self._levels.keep(lambda k: totals if k else on_base, partial(on_level, self._integrand))
        self._active = [self._active[at] for at in places]

    def _unmet(self) -> list[Target]:
        unmet = dict[int, Target]()
        for place, scenario in enumerate(self._active):
            if (found := self._read(place)) is None:
                self._found.pop(scenario, None)
                continue
            self._found[scenario] = amounts.of_extrapolation(found)
            tolerance = max(_OF_ITSELF * abs(found.value.mean), _OF_TOLERANCES * self._tolerances)
            if (target := Target(tolerance, found.noises, min(found.bias_bound, BIAS_SHARE * tolerance))).shortfall > 1:
                unmet[place] = target
        self._keep(list(unmet))
        # The nearest comes first, so that it drops out before the others' paths are added.
        return sorted(unmet.values(), key=lambda own: own.shortfall)

    @property
    def _share_spent(self) -> float:
        """Of the most work, however it is spread over the levels."""
        costs = np.array([own.sample_cost for own in self._levels.simulations])
        most = _MOST_WORK * sum(size * cost for size, cost in zip(self._typical, costs.tolist(), strict=False))
        return float(costs @ self._levels.sizes) / most

    def run(self, run: Run, report: Report) -> dict[int, Estimate]:
        """The change in each scenario in which no trade has had a fault."""
        base, count = self._levels.base, len(self._active)
        free = power_of_two(min(_FREE_NANOSECONDS * count / base.sample_cost, self._typical[0]), base.fewest, MAX_PATHS)
        grow({own: own.fewest for own in self._levels.simulations} | {base: free}, run)

        def unmet() -> list[Target]:
            targets, spent = self._unmet(), min(self._share_spent, 1.0)
            report(1 - sum(1 - max(own.shortfall**-2, spent) for own in targets) / count)
            return targets if spent < 1 else []

        converge(unmet, run)
        return self._found


def changes(
    plan: Plan,
    outcomes: Mapping[Member, Outcome],
    scenarios: Sequence[Moved],
    corrections: int,
    method: Method,
    run: Run,
    report: Report,
) -> dict[int, Estimate]:
    """By the scenarios' places. In one that has none, the trades must be revalued one by one."""
    usable = {place: moved for place, moved in enumerate(scenarios) if _suits(plan, outcomes, moved)}
    return _Revaluation(plan, outcomes, usable, corrections, method).run(run, report) if usable else {}
