"""The Greeks of a group's trades, and of its total, from bumps that all its trades share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.rule import Target, converge
from pricing.estimation.run import Report, Run
from pricing.estimation.simulation import Simulation, start
from pricing.measures.greeks import FAMILIES, shortfall_notices
from pricing.measures.group import Value
from pricing.measures.integrands import Prices
from pricing.measures.outcome import Outcome
from pricing.measures.slopes import BumpedSlopes, Subject, rest_of
from pricing.measures.trade import size_of
from pricing.portfolio.market import AssetMap
from pricing.portfolio.shared.bundle import Member, bundle_in, total_of, with_first_step_split, with_members
from pricing.portfolio.shared.cohorts import axes_alone, cohorts, common_axes
from pricing.portfolio.shared.columns import levels_of, tuning_for
from pricing.portfolio.slopes import Slopes
from pricing.request import Method
from pricing.risk.accuracy import DEFAULT_TOLERANCE, Measured, report
from pricing.risk.stencils import Axes, Stencils
from pricing.valuation.plan import Plan

# The cost of adding one trade's column to a tally, with the differences that make the column.
_COLUMN_NANOSECONDS = 5.0
# However small a cohort is, it gets at least this share of the time that it would get if it were the largest.
_LEAST_PRIORITY = 0.1
# Time is shared out by the number of figures, counted as at least this many: theta is one figure, but as noisy as
# several.
_LEAST_FIGURES = 3


@dataclass(frozen=True, eq=False)
class _Bumped(Prices):
    """Each column of the price or the stencils is there for the total, and then for one unit of each trade."""

    @property
    def walks(self) -> bool:
        return True

    @property
    def _subjects(self) -> int:
        return 1 + len(bundle_in(self.plan).programs)

    @property
    def value_columns(self) -> int:
        return self._subjects

    @property
    def numbers_a_path(self) -> float:
        assert self.stencils is not None
        return max(super().numbers_a_path, self._subjects * self.stencils.columns)

    @cached_property
    def path_nanoseconds(self) -> float:
        assert self.stencils is not None
        return super().path_nanoseconds + _COLUMN_NANOSECONDS * self._subjects * self.stencils.columns

    def of_programs(self, samples: Cube) -> Matrix:
        totals = np.array(bundle_in(self.plan).quantities) @ samples
        return np.concatenate([totals[:, None], samples], axis=1).reshape(-1, samples.shape[2])

    def evaluate(self, normals: Matrix) -> Matrix:
        fine, coarse = self._on_walks(normals)
        return fine if coarse is None else fine - coarse


def _tolerance(member: Member) -> float:
    return member.holding.request.method.greeks_tolerance or DEFAULT_TOLERANCE


class _Cohort(Value):
    """Some trades with the bumps of one family of Greeks."""

    def __init__(
        self,
        outcomes: Mapping[Member, Outcome],
        axes: Mapping[Member, Axes],
        names: Sequence[str],
        plan: Plan,
        method: Method,
        run: Run,
    ) -> None:
        members, self.outcomes, self._axes = list(outcomes), outcomes, axes
        plan = with_members(plan, members)
        self._plan, self.problem, self.run = with_first_step_split(plan), plan.problem, run
        self.method = method.but(greeks_tolerance=min(map(_tolerance, members)))
        stencils = Stencils(dict.fromkeys(names, "bump"), common_axes(members, axes, plan))
        self.slopes = BumpedSlopes(self, stencils, self._levels_for, 1 + len(members))

    @cached_property
    def _price(self) -> SampleMean:
        allowance = sum(
            abs(member.holding.quantity) * outcome.price.allowance for member, outcome in self.outcomes.items()
        )
        return replace(total_of(self.outcomes).read(self.method.confidence), allowance=allowance)

    def price(self) -> SampleMean:
        return self._price

    def size(self) -> float:
        sizes = (abs(member.holding.quantity) * self._subject(member).size for member in self.outcomes)
        return sum(sizes) + 1e-300

    def whole_step_bias(self) -> float:
        return sum(abs(member.holding.quantity) * outcome.whole_step_bias for member, outcome in self.outcomes.items())

    def _levels_for(self, stencils: Stencils) -> Levels:
        plan = self._plan
        base = _Bumped(plan.source(0), plan, tuning_for(plan), stencils=stencils)
        if plan.problem.bias_order and plan.risk_borrows_bias:
            return Levels(Simulation(base, self.method.confidence), None, lambda _: None, range(0), borrows_bias=True)
        corrections = plan.problem.corrections_from(plan.steps)[:2]
        return levels_of(lambda: base, corrections, self.method, for_greeks=True)

    def rest_of(self, stencils: Stencils) -> Simulation | None:
        return (
            rest_of(self._levels_for(replace(stencils, share="rest")), self.method) if stencils.can_be_split else None
        )

    def _subject(self, member: Member, number: int = 0) -> Subject:
        price, step_bias = self.outcomes[member].price, self.outcomes[member].whole_step_bias
        return Subject(price, size_of(price, member.problem), self._axes[member].jump, step_bias, number)

    def by_trade(self) -> Iterator[tuple[Member, list[Measured], dict[Simulation, Vector]]]:
        """Yield each member with the Greeks that it asked for, by its own assets, and the noises that make them up."""
        parts = self.slopes.stencils.parts
        for number, member in enumerate(self.outcomes, 1):
            assets, names = {place: asset for asset, place in enumerate(member.places)}, member.holding.request.greeks
            rows = [row for row, part in enumerate(parts) if part.name in names and assets.keys() >= set(part.index)]
            figures, noises = self.slopes.read(self._subject(member, number), rows)
            indices = (tuple(sorted(assets[place] for place in figure.part.index)) for figure in figures)
            pairs = zip(figures, indices, strict=True)
            yield member, [replace(figure, part=replace(figure.part, index=index)) for figure, index in pairs], noises

    def targets(self, priority: float) -> list[Target]:
        """Return the targets of the cohort's total and then of its trades.

        Reading every trade is slow, and is put off until the total is good enough.
        """
        targets = self.slopes.targets()
        if all(target.shortfall <= 1 or not target.can_improve for target in targets):
            for member, figures, noises in self.by_trade():
                targets += self.slopes.targets_of(figures, noises, _tolerance(member))
        return [
            replace(target, priority=priority * max(len(self.slopes.stencils.parts), _LEAST_FIGURES))
            for target in targets
        ]


class SharedGreeks(NamedTuple):
    outcomes: dict[Member, Outcome]
    """The members' outcomes, with their Greeks."""
    total: Slopes


def _cohorts(outcomes: Mapping[Member, Outcome], plan: Plan, method: Method, run: Run) -> Iterator[_Cohort]:
    axes = {member: axes_alone(member) for member in outcomes if member.holding.request.greeks}
    for family in FAMILIES:
        asking = {
            member: member_axes
            for member, member_axes in axes.items()
            if set(family) & set(member.holding.request.greeks)
        }
        for members in cohorts(asking, family[0]):
            names = [name for name in family if any(name in member.holding.request.greeks for member in members)]
            yield _Cohort({member: outcomes[member] for member in members}, axes, names, plan, method, run)


def shared_greeks(
    outcomes: Mapping[Member, Outcome], plan: Plan, asset_map: AssetMap, method: Method, run: Run, report_done: Report
) -> SharedGreeks:
    """Simulate the group's Greeks until each trade's meet its tolerance, or time runs out."""
    started, seconds = run.seconds, run.seconds_left
    all_cohorts = list(_cohorts(outcomes, plan, method, run))
    start([simulation for cohort in all_cohorts for simulation in cohort.slopes.simulations], run)
    largest = max(cohort.size() for cohort in all_cohorts)
    priorities = {cohort: max(cohort.size() / largest, _LEAST_PRIORITY) for cohort in all_cohorts}
    share_met = 0.0

    def watch() -> None:
        report_done(min(max(share_met, (run.seconds - started) / seconds), 1.0))

    def targets() -> list[Target]:
        nonlocal share_met
        all_targets = [target for cohort, priority in priorities.items() for target in cohort.targets(priority)]
        share_met = max(1.0, *(target.shortfall for target in all_targets)) ** -2
        watch()
        return all_targets

    is_late = converge(targets, run, watch) == "max_seconds"
    by_member, totals = dict[Member, list[Measured]](), list[Slopes]()
    for cohort in all_cohorts:
        for member, figures, _ in cohort.by_trade():
            by_member.setdefault(member, []).extend(figures)
        names = list(cohort.slopes.stencils.methods)
        totals.append(Slopes.of_greeks(report(cohort.slopes.measured(), names, plan.problem.assets)[0], asset_map, 1.0))

    def with_greeks(member: Member, figures: Sequence[Measured]) -> Outcome:
        outcome, greeks = outcomes[member], report(figures, member.holding.request.greeks, len(member.places))[0]
        shortfall = max(figure.noise / (_tolerance(member) * figure.size + 1e-300) for figure in figures)
        notices = [*outcome.notices, *shortfall_notices(shortfall)]
        return replace(
            outcome, greeks=greeks, notices=notices, stopped_by="max_seconds" if is_late else outcome.stopped_by
        )

    return SharedGreeks(
        {member: with_greeks(member, figures) for member, figures in by_member.items()}, Slopes.total(totals)
    )
