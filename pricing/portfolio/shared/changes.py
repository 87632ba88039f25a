"""What scenarios do to a group's value: its paths under each moved market, less the same paths under today's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pricing.estimation.estimate import Estimate
from pricing.estimation.interval import student
from pricing.estimation.levels import Extrapolation
from pricing.estimation.rule import BIAS_SHARE, Target, converge
from pricing.estimation.run import Report, Run
from pricing.estimation.simulation import grow, power_of_two
from pricing.estimation.tally import HIGHEST, M2
from pricing.limits import MAX_PATHS
from pricing.measures.outcome import Outcome
from pricing.portfolio import amounts
from pricing.portfolio.revaluations import SHARE_OF_TOLERANCES, doubt_of_quick_fit
from pricing.portfolio.shared.bundle import Member, typical_sizes, with_first_step_split
from pricing.portfolio.shared.columns import levels_of, on_level, tuning_for
from pricing.portfolio.shared.moved import LARGEST, SINGLES, TOTAL, Change, Changes
from pricing.request import Method
from pricing.valuation.plan import Plan

# A change is known well enough once its half-width is this share of it, whatever the trades' tolerances are.
_OF_ITSELF = 0.01
# This much work for a scenario is hardly noticed, and is done whatever the tolerances say, up to a typical price's
# paths.
_FREE_NANOSECONDS = 2e7
# Rounds of fewer paths than this leave workers idle, so a scenario starts with this many if it may have them.
_FIRST_PATHS = 4_096
# The last round aims at all the work that is allowed. The work counts as spent from this share on.
_ALL_BUT_SPENT = 0.85
# Up to this many typical moves, a market has about today's step bias, so its change can borrow the price's bias.
_SMALL_MOVE = 0.25


class Effort(NamedTuple):
    """The work that some scenarios are given."""

    share_of_paths: float
    """The most paths for each scenario, as a share of the paths of a typical price."""
    has_quick_fits: bool


class Revaluation:
    """The revaluation of a group in a few scenarios. Each scenario drops out once its change is known well enough."""

    def __init__(
        self,
        plan: Plan,
        outcomes: Mapping[Member, Outcome],
        scenarios: Mapping[int, Change],
        corrections: int,
        effort: Effort,
        method: Method,
    ) -> None:
        unhit_term_size = np.array([max(member.jump, member.unhit_term_size) for member in outcomes])
        self._watched = np.flatnonzero(unhit_term_size)
        self._unseen_jumps, self._width = unhit_term_size[self._watched], SINGLES + self._watched.size
        are_small = all(change.typical_moves <= _SMALL_MOVE for change in scenarios.values())
        self._borrows_bias, self._effort = plan.risk_borrows_bias and are_small, effort
        plan = with_first_step_split(plan) if self._borrows_bias else plan
        self._integrand = Changes(
            plan.source(0), plan, tuning_for(plan), False, tuple(scenarios.values()), tuple(self._watched.tolist())
        )
        self._levels = levels_of(
            lambda: self._integrand, range(1, 1 if self._borrows_bias else corrections + 1), method
        )
        self._plan, self._confidence, self._typical = plan, method.confidence, typical_sizes(outcomes)
        self._active, self._changes = list(scenarios), dict[int, Estimate]()
        self._sizes = np.array([abs(outcome.price.mean) for outcome in outcomes.values()])
        self._step_biases = np.array([outcome.whole_step_bias for outcome in outcomes.values()])
        self._tolerances = sum(
            abs(member.holding.quantity)
            * member.holding.request.method.tolerance(outcome.price.mean, member.problem.scale)
            for member, outcome in outcomes.items()
        )

    def _doubts(self, change: Change, mean: float) -> float:
        """Return a bound on the borrowed step bias and on a quick fit's error.

        The step bias is taken to change in proportion to the value.
        """
        size = float(abs(change.quantities) @ self._sizes)
        moves = max(change.typical_moves, min(abs(mean) / (size + 1e-300), 1.0))
        step_bias = float(abs(change.quantities) @ self._step_biases) * moves * self._borrows_bias
        fit_error = doubt_of_quick_fit(self._plan.problem.model, mean, size, change.typical_moves)
        return step_bias + fit_error * self._effort.has_quick_fits

    def _read(self, place: int) -> Extrapolation | None:
        """Return the change in the active scenario at this place, or None if a trade has had a fault there."""
        problem, base, first = self._plan.problem, self._levels.base, place * self._width
        moments = base.tally.moments[first : first + self._width]
        quantities = self._integrand.scenarios[place].quantities
        jumps, largest = abs(quantities[self._watched]) * self._unseen_jumps, float(moments[LARGEST, HIGHEST])
        # These half-widths are those of plain sampling, whose noise tells how many paths have crossed.
        noises = student(self._confidence) * np.sqrt(moments[SINGLES:, M2]) / base.samples
        crossings = amounts.unseen_crossings(jumps, noises, base.samples, self._confidence)
        # A new kind of path is taken to change all trades by the most that one has changed, or else by all they pay.
        unseen = problem.unseen if quantities.any() else 0.0
        if largest:
            unseen = min(unseen, float(jumps.sum()) + quantities.size * largest)
        try:
            # Trades that have offset each other on every path so far may part on one, by as much as either changes.
            change = base.read(first + TOTAL, unseen, self._plan.has_jumps, float(jumps.max(initial=largest)))
            return self._levels.read(change.widened(crossings + problem.rare_event_allowance(base.samples)), place)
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
        """Record each active scenario's change, drop those known well enough, and return the others' targets."""
        unmet = dict[int, Target]()
        for place, scenario in enumerate(self._active):
            if (change := self._read(place)) is None:
                self._changes.pop(scenario, None)
                continue
            doubts = self._doubts(self._integrand.scenarios[place], change.value.mean)
            self._changes[scenario] = amounts.of_extrapolation(change).widened(doubts)
            tolerance = max(_OF_ITSELF * abs(change.value.mean), SHARE_OF_TOLERANCES * self._tolerances)
            target = Target(tolerance, change.noises, min(change.bias_bound, BIAS_SHARE * tolerance))
            if target.shortfall > 1:
                unmet[place] = target
        self._keep(list(unmet))
        # The scenario nearest to its tolerance comes first, so that it drops out before the others' paths are added.
        return sorted(unmet.values(), key=lambda target: target.shortfall)

    @property
    def _share_spent(self) -> float:
        """The share of the allowed work that has been done, however it is spread over the levels."""
        costs = np.array([simulation.sample_cost for simulation in self._levels.simulations])
        typical = sum(size * cost for size, cost in zip(self._typical, costs.tolist(), strict=False))
        most = max(self._effort.share_of_paths * typical, _FREE_NANOSECONDS * len(self._active))
        return float(costs @ self._levels.sizes) / most

    def run(self, run: Run, report: Report) -> dict[int, Estimate]:
        """Return the change in each scenario in which no trade has had a fault."""
        base, count = self._levels.base, len(self._active)
        free = min(_FREE_NANOSECONDS * count / base.sample_cost, self._typical[0])
        first = max(free, min(self._effort.share_of_paths * self._typical[0], _FIRST_PATHS))
        sizes = {level: level.fewest for level in self._levels.simulations}
        grow(sizes | {base: power_of_two(first, base.fewest, MAX_PATHS)}, run)

        def unmet() -> list[Target]:
            targets, spent = self._unmet(), min(self._share_spent, 1.0)
            report(1 - sum(1 - max(target.shortfall**-2, spent) for target in targets) / count)
            # No round aims beyond what the rest of the work can reach.
            within_reach = (
                replace(target, tolerance=max(target.tolerance, target.bias + target.noise * spent**0.5))
                for target in targets
            )
            return list(within_reach) if spent < _ALL_BUT_SPENT else []

        converge(unmet, run)
        return self._changes
