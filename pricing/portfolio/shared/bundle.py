"""A group's trades as one contract on all their assets, and the grid that suits them all."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from pricing.arrays import Vector
from pricing.contracts.base import Contract
from pricing.contracts.script.observation import with_spots
from pricing.contracts.script.program import Program
from pricing.contracts.underlying import THE_ASSET, Basket
from pricing.errors import RequestError
from pricing.measures.outcome import Outcome
from pricing.models.base import Model
from pricing.models.grid import Grid
from pricing.paths import Needs, Paths
from pricing.portfolio.holding import Holding
from pricing.portfolio.market import selected
from pricing.portfolio.shared.grouping import SAME_DATE, Grouped
from pricing.request import Method
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem

# Of a spot. Any nearer to a kink, a reverse pass would give the slope on one side of it.
_ON_A_KINK = 1e-8
# Of the time from today. Within moments of now, dates that are all but the same still give other prices.
_SAME_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Member:
    holding: Holding
    problem: Problem
    """As it would be priced alone."""
    places: tuple[int, ...]
    """Of its assets among the group's."""
    program: Program
    """It reads the group's paths."""
    unseen: float
    hidden: float
    jump: float
    """As in `Outcome`."""
    tail_power: float

    @classmethod
    def of(cls, holding: Holding, problem: Problem, places: tuple[int, ...], program: Program) -> "Member":
        """A script finds the last four by running itself, and only a few scripts' answers stay cached."""
        contract, unseen = problem.contract, problem.unseen
        hidden, jump = contract.hidden(problem.deviation), 0.0 if contract.is_continuous() else unseen
        return cls(holding, problem, places, program, unseen, hidden, jump, contract.tail_power())

    def rolled_program(self, years: float, model: Model) -> Program:
        """In the group's `model`, whose valuation date has moved on by these years."""
        contract = self.problem.contract.rolled(years, model.spots[list(self.places)])
        [program] = contract.walked_programs(len(self.places))
        return program.among(self.places, model.spots)


def weights_of(members: Iterable[Member]) -> Vector:
    """Their shares of a group, by the most that each holding pays."""
    sizes = np.array([abs(own.holding.quantity) * own.unseen for own in members]) + 1e-300
    return np.asarray(sizes / sizes.sum())


def typical_sizes(outcomes: Mapping[Member, Outcome]) -> list[float]:
    """[level]: the samples that their prices took, on average by those weights."""
    weights, by_level = weights_of(outcomes), zip_longest(*(own.sizes for own in outcomes.values()), fillvalue=0)
    return [float(weights @ sizes) for sizes in by_level]


def _can_share(problem: Problem, wants_slopes: bool) -> bool:
    """A wide or heavy tail needs a tilt or a parity of its own."""
    if problem.is_certain or problem.is_wide or problem.has_heavy_tail or problem.reversible is None:
        return False
    edges = problem.smooth_range if wants_slopes else ()
    return all(abs(edge - problem.level) > _ON_A_KINK * problem.scale for edge in edges)


def members_of(group: Grouped, model: Model, wants_slopes: bool) -> Iterator[Member]:
    """`model` is the group's, with its fits. A trade at fault is left to be priced alone, which will say so."""
    models = dict[tuple[int, ...], Any]()
    for holding in group.holdings:
        if (places := holding.seat.within(group.seat)) not in models:
            models[places] = selected(model, places)
        # On a copy of the contract, so that nothing stays cached once the group is done.
        request = holding.request.with_fields(contract=holding.request.contract.with_fields(), model=models[places])
        with suppress(RequestError, ArithmeticError):
            problem = Problem.of(request.contract, models[places], request.method, request.greek_moves)
            if _can_share(problem, wants_slopes) and problem.reversible:
                yield Member.of(
                    replace(holding, request=request), problem, places, problem.reversible.among(places, model.spots)
                )


class Bundle(Contract):
    """It pays the sum of its programs' payments, times their quantities."""

    programs: tuple[Any, ...]
    quantities: tuple[float, ...]
    dates: tuple[float, ...]
    spots: tuple[float, ...]
    sizes: tuple[float, ...]
    """Each trade's `unseen`, for the quantity held."""
    hidden_size: float
    has_jumps: bool
    feature: float

    @classmethod
    def of(cls, members: Sequence[Member], model: Model, dates: tuple[float, ...]) -> "Bundle":
        spots = model.spots.tolist()
        return cls.model_construct(
            expiry=dates[-1],
            underlying=Basket.model_construct(type="basket", weights=tuple(1 / own for own in spots))
            if spots[1:]
            else THE_ASSET,
            programs=tuple(own.program for own in members),
            quantities=tuple(own.holding.quantity for own in members),
            dates=dates,
            spots=tuple(spots),
            sizes=tuple(abs(own.holding.quantity) * own.unseen for own in members),
            hidden_size=sum(abs(own.holding.quantity) * own.hidden for own in members),
            has_jumps=any(own.jump for own in members),
            feature=min(own.problem.contract.first_feature() for own in members),
        )

    @cached_property
    def _read_dates(self) -> Vector:
        return np.unique([0.0, *self.dates])

    def needs(self) -> Needs:
        """Of dates that differ only by rounding the first serves all, but the horizon stays."""
        dates = np.array(self.dates)
        is_new = np.diff(dates, prepend=-1.0) > np.minimum(SAME_DATE, _SAME_SHARE * dates)
        return Needs(tuple(dates[is_new | (dates == self.expiry)].tolist()))

    def walked_programs(self, assets: int) -> tuple[Program, ...]:
        return self.programs

    def for_programs(self, paths: Paths) -> Paths:
        """The same paths, with the spots worked out once for all the programs."""
        return with_spots(paths, self._read_dates, np.array(self.spots))

    def payoff(self, paths: Paths) -> Vector:
        paths = self.for_programs(paths)
        return np.asarray(np.array(self.quantities) @ np.array([program.payoff(paths) for program in self.programs]))

    def nanoseconds(self, assets: int) -> float:
        return float(assets * len(self.needs().dates) + sum(program.nanoseconds + 2 for program in self.programs))

    def size(self, scale: float) -> float:
        return sum(self.sizes)

    def hidden(self, deviation: float) -> float:
        return self.hidden_size

    def is_continuous(self) -> bool:
        return not self.has_jumps

    def first_feature(self) -> float:
        return self.feature


def plan_for(members: Sequence[Member], model: Model, method: Method) -> Plan:
    """Within its own life, each trade has at least the steps that it would have alone."""
    dates = tuple(sorted({date for own in members for date in own.problem.needs.dates}))
    problem = Problem.of(Bundle.of(members, model, dates), model, method, members[0].problem.greek_moves)
    plan = Plan.of(problem, method)
    if not problem.bias_order:
        return plan
    ends, counts = problem.dates[1:], np.ones(problem.dates.size - 1)
    for horizon in {own.problem.horizon for own in members}:
        wanted = max(asset.coarsest_steps(horizon) for asset in model.asset_models) * np.diff(problem.dates) / horizon
        counts = np.maximum(counts, np.ceil(wanted - 1e-9) * (ends <= horizon))
    return replace(plan, grid=Grid(problem.dates, counts.astype(np.int64)))


def with_members(plan: Plan, members: Sequence[Member]) -> Plan:
    """The same paths, for fewer trades."""
    problem = plan.problem
    return replace(plan, problem=replace(problem, contract=Bundle.of(members, problem.model, bundle_in(plan).dates)))


def bundle_in(plan: Plan) -> Bundle:
    assert isinstance(plan.problem.contract, Bundle)
    return plan.problem.contract
