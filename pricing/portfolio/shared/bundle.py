"""A group's trades as one contract on all their assets, and the grid that suits them all."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.base import Contract
from pricing.contracts.script import merging
from pricing.contracts.script.observation import with_spots
from pricing.contracts.script.program import Program
from pricing.contracts.underlying import THE_ASSET, Basket
from pricing.engine import check_bumps
from pricing.errors import RequestError
from pricing.estimation.estimate import Estimate
from pricing.market.dates import NO_TIME, rolled_time
from pricing.measures.outcome import Outcome
from pricing.models.base import Model
from pricing.models.grid import Grid
from pricing.models.inputs import Input
from pricing.paths import Needs, Paths
from pricing.portfolio import amounts
from pricing.portfolio.holding import Holding
from pricing.portfolio.market import selected
from pricing.portfolio.shared import reasons
from pricing.portfolio.shared.grouping import DATE_ROUNDING, MOST_ASSETS_WITH_GREEKS, Grouped
from pricing.request import Method
from pricing.valuation.plan import Plan
from pricing.valuation.problem import EXTRA_FIRST_STEPS, FEWEST_WATCHED_STEPS, FINE_GRID_FACTOR, Problem
from pricing.valuation.terms import with_free_parameters, without_stuck

# A spot within this share of itself from a kink counts as on the kink. A reverse pass would give the slope on only one
# side there.
_ON_A_KINK = 1e-8
# Dates are merged only if they differ by less than this share of their time from today. Within moments of now, dates
# that are all but the same still give other prices.
_SAME_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Member:
    """A holding that is priced on a group's paths."""

    holding: Holding
    problem: Problem
    """The trade's problem on its assets alone, with its contract in the form for shared paths."""
    places: tuple[int, ...]
    """The places of the trade's assets among the group's."""
    program: Program
    """The trade's program, set to read the group's paths."""
    unseen: float
    """What a kind of path that has not yet come up is taken to pay, as in `Problem.unseen`."""
    unhit_term_size: float
    jump: float
    """About the most that a payoff can change by crossing a level, as in `Outcome.jump`."""
    tail_power: float

    @classmethod
    def of(cls, holding: Holding, problem: Problem, places: tuple[int, ...], program: Program) -> "Member":
        """Make a member, and work out its last four fields once.

        A script finds them by running itself, and only a few scripts' answers stay cached.
        """
        contract, unseen = problem.contract, problem.unseen
        unhit_term_size, jump = contract.unhit_term_size(problem.deviation), 0.0 if contract.is_continuous() else unseen
        return cls(holding, problem, places, program, unseen, unhit_term_size, jump, contract.tail_power())

    def reporting_program(self, model: Model) -> Program:
        """Return the trade's program for cash flows, set to read the paths of the group's `model`."""
        assert self.problem.reporting_program is not None
        return self.problem.reporting_program.among(self.places, model.spots)


def program_among(contract: Contract, places: Sequence[int], spots: Vector) -> Program:
    """Return the contract's program, set to read its assets at these `places` in a larger market with these `spots`."""
    program = (contract.on_shared_paths(len(places)) or contract).as_program(len(places))
    assert program is not None
    return program.among(places, spots)


def weights_of(members: Iterable[Member]) -> Vector:
    """Return the members' shares of a group, in proportion to the most that each holding pays."""
    sizes = np.array([abs(member.holding.quantity) * member.unseen for member in members]) + 1e-300
    return np.asarray(sizes / sizes.sum())


def total_of(outcomes: Mapping[Member, Outcome]) -> Estimate:
    return Estimate.stacked(
        [amounts.of_price(outcome) * member.holding.quantity for member, outcome in outcomes.items()]
    ).total()


def typical_sizes(outcomes: Mapping[Member, Outcome]) -> list[float]:
    """[level]: the number of samples that the members' prices took, averaged with `weights_of`."""
    weights, by_level = (
        weights_of(outcomes),
        zip_longest(*(outcome.sizes for outcome in outcomes.values()), fillvalue=0),
    )
    return [float(weights @ sizes) for sizes in by_level]


def gains_by_conditioning(problem: Problem) -> bool:
    """Whether conditioning would sharpen the problem's estimate much.

    Without normal steps only the last step is integrated out, which does little but smooth a jump of the payoff.
    """
    return bool(problem.conditioning and (problem.has_normal_steps or not problem.contract.is_continuous()))


def _obstacle(problem: Problem, greeks: Sequence[str], wants_slopes: bool) -> str | None:
    """Return the reason why the problem cannot share paths, or None if it can."""
    if problem.is_certain or problem.is_wide or problem.has_heavy_tail:
        return reasons.CERTAIN if problem.is_certain else reasons.WIDE_TAIL
    if greeks and gains_by_conditioning(problem):
        return reasons.CONDITIONED
    if "gamma" in greeks and problem.assets > MOST_ASSETS_WITH_GREEKS:
        return reasons.MANY_GAMMAS
    edges = problem.smooth_range if wants_slopes or greeks else ()
    is_on_a_kink = any(abs(edge - problem.level) <= _ON_A_KINK * problem.scale for edge in edges)
    return reasons.ON_A_KINK if is_on_a_kink else None


def members_of(
    group: Grouped, model: Model, wants_slopes: bool, terms_of: Callable[[Holding], list[Input]] = lambda _: []
) -> tuple[list[Member], dict[int, str]]:
    """Return the group's members, and the reason why each of its other trades cannot be one.

    `model` is the group's, with its fits. `terms_of` gives the inputs that are among a trade's terms. A trade that has
    a fault is left to be priced alone, which will report the fault.
    """
    models, members, why_alone = dict[tuple[int, ...], Any](), list[Member](), dict[int, str]()
    for holding in group.holdings:
        if (places := holding.asset_map.within(group.asset_map)) not in models:
            models[places] = selected(model, places)
        # The contract is copied, so that nothing stays cached once the group is done.
        contract = with_free_parameters(holding.request.contract.with_fields(), terms := terms_of(holding))
        request = holding.request.with_fields(contract=contract, model=models[places])
        with suppress(RequestError, ArithmeticError):
            check_bumps(request)
            shared = contract.on_shared_paths(len(places)) or contract
            problem = Problem.of(shared, models[places], request.method, request.greek_moves)
            if obstacle := _obstacle(problem, request.greeks, wants_slopes):
                why_alone[holding.index] = obstacle
            elif without_stuck(contract, terms)[1]:
                why_alone[holding.index] = reasons.STUCK_PARAMETER
            elif program := problem.reversible:
                program = program.among(places, model.spots)
                members.append(Member.of(replace(holding, request=request), problem, places, program))
    return members, why_alone


class Bundle(Contract):
    """A group's trades as one contract, which pays the sum of their programs' payments times their quantities."""

    programs: tuple[Any, ...]
    quantities: tuple[float, ...]
    terms: tuple[Any, ...]
    """Each trade's contract, with the places of its assets."""
    dates: tuple[float, ...]
    spots: tuple[float, ...]
    sizes: tuple[float, ...]
    """Each trade's `unseen`, for the quantity held."""
    hidden_size: float
    """The sum of the trades' `unhit_term_size`, for the quantities held."""
    has_jumps: bool
    feature: float
    """The earliest `first_feature` of any trade."""
    watches: tuple[int, ...]
    """The extremes that the paths watch, as in `Needs.watches`.

    They set the paths' normals, so they stay when trades leave.
    """

    @classmethod
    def of(
        cls, members: Sequence[Member], model: Model, dates: tuple[float, ...], watches: tuple[int, ...]
    ) -> "Bundle":
        spots = model.spots.tolist()
        return cls.model_construct(
            expiry=dates[-1],
            underlying=Basket.model_construct(type="basket", weights=tuple(1 / spot for spot in spots))
            if spots[1:]
            else THE_ASSET,
            programs=tuple(member.program for member in members),
            quantities=tuple(member.holding.quantity for member in members),
            terms=tuple((member.problem.contract, member.places) for member in members),
            dates=dates,
            spots=tuple(spots),
            sizes=tuple(abs(member.holding.quantity) * member.unseen for member in members),
            hidden_size=sum(abs(member.holding.quantity) * member.unhit_term_size for member in members),
            has_jumps=any(member.jump for member in members),
            feature=min(member.problem.contract.first_feature() for member in members),
            watches=watches,
        )

    @cached_property
    def _read_dates(self) -> Vector:
        return np.unique([0.0, *self.dates])

    def needs(self) -> Needs:
        """Dates that differ only by rounding are merged into the first of them, but the horizon stays."""
        dates = np.array(self.dates)
        is_new = np.diff(dates, prepend=-1.0) > np.minimum(DATE_ROUNDING, _SAME_SHARE * dates)
        return Needs(tuple(dates[is_new | (dates == self.expiry)].tolist()), bool(self.watches), watches=self.watches)

    def bias_order(self, correlation: Matrix) -> float | None:
        """Several extremes always count as biased, since a scenario may correlate those that are independent today."""
        return 1.0 if len(self.watches) * len(correlation) > 1 else None

    @property
    def parts(self) -> list[Contract]:
        return [contract for contract, _ in self.terms]

    def with_each_part(self, change: Callable[[Contract], Contract]) -> "Bundle":
        terms, spots = tuple((change(contract), places) for contract, places in self.terms), np.array(self.spots)
        pairs = zip(terms, self.parts, self.programs, strict=True)
        programs = tuple(program if new[0] is old else program_among(*new, spots) for new, old, program in pairs)
        return self.with_fields(terms=terms, programs=programs)

    def walked_programs(self, assets: int) -> tuple[Program, ...]:
        return self.programs

    @cached_property
    def joined(self) -> Program:
        """The trades' programs as one program, which has a total for each trade."""
        return merging.joined(self.programs)

    def rolled(self, years: float, spots: Vector) -> "Bundle":
        terms = tuple((contract.rolled(years, spots[list(places)]), places) for contract, places in self.terms)
        dates = tuple(sorted({rolled_time(date, years) for date in self.dates}))
        programs = tuple(program_among(*pair, spots) for pair in terms)
        return self.with_fields(expiry=dates[-1], dates=dates, terms=terms, programs=programs)

    def blur_widths(self, assets: int, by_date: Vector) -> Vector:
        """[occurrence]: the widths for the occurrences of one program after another."""
        dates = np.array(self.needs().dates)
        return np.concatenate([program.blur_widths(dates, by_date) * program.can_blur for program in self.programs])

    def for_programs(self, paths: Paths) -> list[Paths]:
        """Return the paths for each program.

        The spots are worked out once, for all the programs that read no extremes.
        """
        observed = with_spots(paths, self._read_dates, np.array(self.spots))
        return [paths if program.directions else observed for program in self.programs]

    def payoff(self, paths: Paths) -> Vector:
        payoffs = map(Program.payoff, self.programs, self.for_programs(paths))
        return np.asarray(np.array(self.quantities) @ np.array(list(payoffs)))

    def nanoseconds(self, assets: int) -> float:
        return float(assets * len(self.needs().dates) + sum(program.nanoseconds + 2 for program in self.programs))

    def size(self, scale: float) -> float:
        return sum(self.sizes)

    def unhit_term_size(self, deviation: float) -> float:
        return self.hidden_size

    def is_continuous(self) -> bool:
        return not self.has_jumps

    def first_feature(self) -> float:
        return self.feature


def plan_for(members: Sequence[Member], model: Model, method: Method) -> Plan:
    """Return the group's plan. Within its life, each trade has at least the steps that it would have alone."""
    dates = tuple(sorted({date for member in members for date in member.problem.needs.dates}))
    watches = tuple(sorted({direction for member in members for direction in member.problem.needs.watches}))
    problem = Problem.of(Bundle.of(members, model, dates, watches), model, method, members[0].problem.greek_moves)
    plan = Plan.of(problem, method)
    if not problem.bias_order:
        return plan
    ends, counts = problem.dates[1:], np.ones(problem.dates.size - 1)
    # On a fine grid the trades that are about to end get short steps too, so that one correction serves them all.
    factor = FINE_GRID_FACTOR if problem.has_fine_dates else 1
    for horizon, watched in {(member.problem.horizon, bool(member.problem.needs.watches)) for member in members}:
        steps = factor * max(
            watched * FEWEST_WATCHED_STEPS, *(asset.coarsest_steps(horizon) for asset in model.asset_models)
        )
        counts = np.maximum(counts, np.ceil(steps * np.diff(problem.dates) / horizon - 1e-9) * (ends <= horizon))
    return replace(plan, grid=Grid(problem.dates, counts.astype(np.int64)))


def with_first_step_split(plan: Plan) -> Plan:
    """Split the first step of a fine grid, for risk that borrows the price's step bias.

    See `Problem.splits_first_step`.
    """
    if not (plan.problem.bias_order and plan.problem.has_fine_dates):
        return plan
    counts, first = plan.grid.counts.copy(), np.argmax(np.diff(plan.grid.dates) > NO_TIME)
    counts[first] = max(counts[first], 1 + EXTRA_FIRST_STEPS)
    return replace(plan, grid=replace(plan.grid, counts=counts))


def with_members(plan: Plan, members: Sequence[Member]) -> Plan:
    """Return a plan with the same paths, for fewer trades."""
    problem, bundle = plan.problem, bundle_in(plan)
    return replace(
        plan, problem=replace(problem, contract=Bundle.of(members, problem.model, bundle.dates, bundle.watches))
    )


def bundle_in(plan: Plan) -> Bundle:
    assert isinstance(plan.problem.contract, Bundle)
    return plan.problem.contract
