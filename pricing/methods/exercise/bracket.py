"""Bracket the price, and improve the policy or add dates until the bracket meets the tolerance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

from pricing.errors import Notice, refuse
from pricing.estimation.interval import SampleMean, total_error
from pricing.estimation.levels import Extrapolation, Levels
from pricing.estimation.rule import StoppedBy, Target, converge
from pricing.estimation.run import Run
from pricing.estimation.simulation import Integrand, Simulation, start
from pricing.estimation.unseen import FEW_PATHS, TRUSTED_SIZE, unseen_share
from pricing.measures.cash_flows import Flows, Payer
from pricing.measures.choice import AdjointChoice
from pricing.measures.group import Measure
from pricing.measures.integrands import CORRECTION_STREAMS
from pricing.measures.outcome import Outcome, tail_notices
from pricing.measures.reverse_passes import Adjoints
from pricing.measures.trade import Trade
from pricing.methods.exercise import greeks as exercise_greeks
from pricing.methods.exercise.adjoints import adjoint_choice_of, stopped_adjoints
from pricing.methods.exercise.held_policy import Policy
from pricing.methods.exercise.interval import Bracket
from pricing.methods.exercise.lower import CARRY, CASH, PAID, LowerBound
from pricing.methods.exercise.repricing import outrunning_the_policy, with_repriced
from pricing.methods.exercise.script_flows import Doubts, doubts_of, policy_flows
from pricing.methods.exercise.setup import Setup
from pricing.methods.exercise.solution import SolutionSummary, SummaryTask, TabledCarry
from pricing.methods.exercise.upper import GAP, POLICY_GAP, DualGap, PolicyGap, RandomTree
from pricing.methods.monte_carlo import monte_carlo
from pricing.models.inputs import Input
from pricing.request import BUMP_OF_GREEK, GreekName, Method
from pricing.result import Bounds, Estimate
from pricing.risk.accuracy import DEFAULT_TOLERANCE, Measured, report
from pricing.risk.greeks import stencils_of
from pricing.risk.stencils import Axes, Stencils
from pricing.sampling.nets import REPLICATES
from pricing.valuation.problem import Problem

_GAP_STREAM = 5
# A new setup starts afresh while paths with a martingale are cheap, so the gap may take most of the tolerance.
_GAP_SHARE = 0.7
# When dates are added, the gap that they leave is aimed at this share of the tolerance. The share is smaller with a
# hedge, which leaves a larger gap than a convolution does.
_DATES_SHARE, _HEDGED_DATES_SHARE = 0.55, 0.35
# All setups together may take this share of `max_seconds`. The rest is for paths.
_SET_UP_SHARE = 0.7
# A policy's cash flows may take this share of the work of finding the policy. They have no hedge, and so need more
# paths than the price.
_FLOWS_SHARE = 0.1
# With a martingale subtracted, a kind of path that has not come up adds no more than about this share of its payoff.
_UNHEDGED_SHARE = 1e-3
# A wrong decision loses about one step's time value, which at the money is 1 / √(2π) of the step's deviation.
_TIME_VALUE = 0.4
# This share of the time allowed is kept for pricing moved markets again. Most Greeks have two moved markets, and each
# costs as much as the price.
_REPRICING_SHARE = 0.6
_CLOSE_CHOICE = Notice(
    "near_boundary",
    "Today's choice is too close to call, so slopes and cash flows have wide errors. Try a tighter tolerance.",
)


def bracket(
    problem: Problem, method: Method, greeks: Sequence[GreekName], inputs: Sequence[Input], run: Run
) -> Outcome:
    """Price a contract with early exercise between a lower and an upper bound, with its Greeks and sensitivities.

    Greeks are taken with the policy held, unless their bumps are so long that the moved markets must be priced again.
    """
    if has_no_policy(problem):
        return without_policy(problem, method, greeks, inputs, run)
    setup = Setup.of(problem, method, greeks, run, inputs)
    if (greeks or inputs) and setup.is_tree:
        raise refuse(
            "/method/exercise/upper_bound", "A random tree gives no Greeks or sensitivities. Use auto, nested or none."
        )
    least, repriced = setup.least_time(inputs), outrunning_the_policy(setup, greeks)
    trade = Bracketing(setup, [name for name in greeks if name not in repriced], run)
    with run.sparing(_REPRICING_SHARE if repriced else 0.0):
        outcome = trade.outcome_with(inputs, least.cash_flows, least.sensitivities)
    # Sensitivities may have changed the program and the model, so the policy would not suit the request as it was sent.
    outcome = replace(outcome, policy=None) if inputs else outcome
    # If no time is left to reprice, the Greeks of the held policy stay. Their errors allow for the other choice today.
    repriced += [] if not trade.overshot or run.expired else trade.overshot
    if not repriced:
        return outcome
    outcome = with_repriced(outcome, repriced, setup, partial(bracket, greeks=(), inputs=(), run=run), run)
    return replace(outcome, greeks={name: (outcome.greeks or {})[name] for name in greeks})


def has_no_policy(problem: Problem) -> bool:
    """Whether no choice is left, or all is known today."""
    if (program := problem.program) is None:
        return problem.horizon == 0
    return not program.side or program.times[program.pays].max() <= 0


def without_policy(
    problem: Problem, method: Method, greeks: Sequence[GreekName], inputs: Sequence[Input], run: Run
) -> Outcome:
    outcome = monte_carlo(problem, method.but(type="monte_carlo"), greeks, inputs, run)
    value = Estimate(estimate=outcome.price.mean, standard_error=outcome.price.standard_error)
    return replace(outcome, bounds=Bounds(lower=value, upper=value), method=outcome.method.but(type=method.type))


class Bracketing(Trade):
    """A trade that is valued by a lower and an upper bound.

    A given setup has the same result whether the request specified it or refinement arrived at it.
    """

    has_dear_paths = True
    # Each bump may have a table of its own.
    bumped_together = 4

    def __init__(self, setup: Setup, greeks: Sequence[GreekName], run: Run) -> None:
        super().__init__(setup.problem, setup.method, greeks, run)
        self.setup, self._earlier, self._set_up_seconds = setup, list[Outcome](), 0.0
        self._has_dates_for_greeks = False
        self.overshot = list[GreekName]()
        """The Greeks whose bumps, as the request gives them, turn today's choice round."""

    def value(self, measures: Sequence[Measure]) -> None:
        self.begin(self.setup)
        outcome = self.outcome(self.with_paths(paths) if (paths := self.method.paths) else self.to_tolerance())
        # Time may have run out before a finer setup could beat the earlier ones, or its table may have been too large.
        is_unmet = self.run.cut_short or outcome.stopped_by in ("limit", "max_seconds")
        earlier = [replace(past, stopped_by=outcome.stopped_by) for past in self._earlier] if is_unmet else []
        self.valued = min([outcome, *earlier], key=lambda candidate: candidate.upper - candidate.lower)
        self.free_flows_nanoseconds = _FLOWS_SHARE * 1e9 * self._set_up_seconds

    def begin(self, setup: Setup) -> None:
        """Start afresh on `setup`: solve for its policy, and run the first paths of both bounds."""
        self._set_up_seconds += setup.first_seconds
        self.setup, self.solution, self.trace = setup, setup.solve(self.run), []
        self.summary = SolutionSummary(None, 0.0)
        self._doubts: Doubts | None = None
        if not setup.is_tree:
            [self.summary] = self.run.gather(SummaryTask(self.solution), [None])
        self._date_limit = setup.date_limit(self.run)
        self.levels, gap = self.levels_for(None), self._gap_integrand()
        self._lower_at = lru_cache(maxsize=1)(self._extrapolated)
        self._gap = Simulation(gap, self.method.confidence) if gap else None
        self.greeks.start(self)
        start([*self.levels.simulations, *filter(None, [self._gap])], self.run)
        # A martingale prices exercise that few paths reach, but only paths would show the carry that goes with it.
        is_rare = self.levels.base.read(CARRY, unseen=1.0).effective_size < TRUSTED_SIZE
        is_tabled = setup.stages.is_american and self.solution.knots is not None and is_rare
        self._least_carry: float = self.run.gather(TabledCarry(self.solution), [None]) if is_tabled else 0.0

    def adjoint_choice(self) -> AdjointChoice:
        return adjoint_choice_of(self.setup)

    def axes(self) -> Axes:
        return exercise_greeks.axes_for(self.setup.stages, self.summary, self.setup.has_exact_martingale)

    def stencils(self, names: Sequence[GreekName]) -> Stencils:
        return stencils_of(dict.fromkeys(names, "bump"), self.axes())

    def adjoints(self, paths: float) -> Adjoints | None:
        return stopped_adjoints(self.setup, self.solution, paths, self.run)

    def corrections_for_greeks(self) -> range:
        return range(1, min(len(self.levels.corrections), 2) + 1)

    def _gap_integrand(self) -> Integrand | None:
        setup, source, inner_paths = self.setup, self.setup.source(_GAP_STREAM), self.setup.inner_paths or 0
        if setup.is_tree:
            return RandomTree(source, setup.stages, inner_paths, gap=True)
        if setup.upper_bound == "none":
            return None
        return (PolicyGap if setup.upper_bound == "andersen_broadie" else DualGap)(source, self.solution, inner_paths)

    @property
    def _is_hedged_by_table(self) -> bool:
        return self.setup.convolves and "control_variate" in self.setup.reductions

    @property
    def _unhedged(self) -> tuple[float, ...]:
        return self.summary.unhedged if self._is_hedged_by_table else (1.0,)

    def levels_for(self, stencils: Stencils | None) -> Levels:
        """Return the levels of the lower bound.

        The policy's value has the price's step bias, to first order, so these corrections serve both bounds.
        """
        setup, method = self.setup, self.method

        def lower_bound(doublings: int) -> Integrand:
            source = setup.source(CORRECTION_STREAMS + doublings if doublings else 0)
            if setup.is_tree and not doublings:
                return RandomTree(source, setup.stages, setup.inner_paths or 0, gap=False)
            controlled = "control_variate" in setup.reductions
            return LowerBound(source, self.solution, doublings, controlled, self._unhedged, stencils)

        def correction(doublings: int) -> Simulation | None:
            integrand = lower_bound(doublings)
            fits = doublings == 1 or (integrand.is_affordable(method.max_seconds) and setup.fits(doublings))
            return Simulation(integrand, method.confidence) if fits else None

        base = lower_bound(0)
        most = base.source.samples_for(method.paths) if method.paths else math.inf
        indices = self.problem.corrections_from(sum(setup.stages.step_counts))
        first = Simulation(base, method.confidence, most)
        trusted_from = self.problem.trusted_from(for_greeks=bool(stencils))
        return Levels(first, self.problem.bias_order, correction, indices, trusted_from=trusted_from)

    def _read_lower(self) -> Extrapolation:
        return self._lower_at(self.levels.sizes)

    def _extrapolated(self, _sizes: tuple[int, ...]) -> Extrapolation:
        problem, base = self.problem, self.levels.base
        missed = problem.rare_event_allowance(base.samples, self._unhedged)
        if self._is_hedged_by_table:
            return self.levels.read(base.read(CASH, _UNHEDGED_SHARE * problem.unseen).widened(missed))
        cash = base.read(CASH, problem.unseen, unhit_term_size=problem.contract.unhit_term_size(problem.deviation))
        if self.setup.design:
            # A regression cannot hedge payoffs that few paths reach, and its noise would hide how few they are.
            missed += max(base.read(PAID, problem.unseen).allowance - cash.allowance, 0.0)
        return self.levels.read(cash.widened(missed))

    def _unseen_loss(self, samples: int) -> float:
        """Return what a regression may lose on a path in a corner that so few samples have not visited.

        A table covers every corner, and so loses nothing.
        """
        if not self.setup.design:
            return 0.0
        step = self.problem.deviation / math.sqrt(max(self.setup.stages.last, 1))
        # Until a few paths have been paid, that corner may be all that pays. Paths are counted by Kish's (1965)
        # effective sample size.
        paid = self.levels.base.read(PAID)
        untested = unseen_share(samples * paid.mean**2 / (paid.mean**2 + paid.variance + 1e-300), FEW_PATHS)
        return self.problem.effect_of(max(_TIME_VALUE * step, _UNHEDGED_SHARE, untested))

    def _read_gap(self) -> SampleMean:
        gap = self._gap.read(GAP, self._unseen_loss(self._gap.samples)) if self._gap else self.levels.base.read(CARRY)
        return replace(gap, mean=max(gap.mean, self._least_carry)) if self._least_carry else gap

    def read(self) -> Bracket:
        extrapolated, carry = self._read_lower(), max(self.levels.base.read(CARRY).mean, self._least_carry)
        noise = math.hypot(*extrapolated.noises.values())
        lower = replace(extrapolated.value, half_width=noise) * self.setup.stages.side
        policy_gap = self._gap.read(POLICY_GAP).mean if self._gap else 0.0
        bias = extrapolated.bias_bound + self.summary.slack
        life = self._doubts.life if self._doubts else None
        upper, between_dates = lower + self._read_gap(), self._date_limit.of_price if self._date_limit else None
        return Bracket(self.setup.stages, lower, upper, policy_gap, carry, bias, life, between_dates)

    def _at_any_moment(self, slopes: Sequence[Measured]) -> Sequence[Measured]:
        """Add to the slopes what exercise between an American's dates contributes, where tables measure that."""
        return self._date_limit.added_to(slopes) if self._date_limit else slopes

    def price(self) -> SampleMean:
        return self.read().price

    @property
    def paths(self) -> int:
        return self.levels.base.paths

    def _restart(self, setup: Setup | None) -> Callable[[], None] | None:
        """Return an action that starts afresh on `setup`, or None if there is no such setup or no time for it."""

        def restart() -> None:
            assert setup is not None
            self._earlier.append(self.outcome("max_seconds"))
            self.begin(setup)

        # The clock has its say only after the cost model, which gives the same answer on every run.
        if setup is None or self._set_up_seconds + setup.first_seconds > _SET_UP_SHARE * self.method.max_seconds:
            return None
        return restart if self.run.has_time_for(setup.first_seconds) else None

    def _more_dates(self, bracket: Bracket) -> Callable[[], None] | None:
        """Return a restart on more dates, if the dates leave too wide a gap. That gap falls in step with the dates."""
        share = _DATES_SHARE if self.setup.convolves else _HEDGED_DATES_SHARE
        left_open = min(bracket.gap, bracket.upper.mean - bracket.lower.mean - bracket.policy_gap) / 2
        excess = left_open / (share * self.tolerance(bracket.price) + 1e-300)
        return self._restart(self.setup.with_dates(excess * self.setup.dates)) if excess > 1 else None

    def refinements_for_greeks(self) -> list[Target]:
        """Ask for more dates if an American's dates leave too much of some Greek's tolerance open."""
        if not (self.greeks.sources and self._date_limit):
            return []
        allowed, greeks = _DATES_SHARE * (self.method.greeks_tolerance or DEFAULT_TOLERANCE), self.greeks.measured()
        excess = max(
            total_error(0.0, addition.bound) / (allowed * greek.size + 1e-300)
            for greek, addition in zip(greeks, self._date_limit.of_slopes(greeks), strict=True)
        )
        # A table's own error does not fall with the dates, so dates are added for the Greeks only once.
        needs_dates = excess * _DATES_SHARE > _GAP_SHARE and not self._has_dates_for_greeks
        if not (needs_dates and (restart := self._restart(self.setup.with_dates(excess * self.setup.dates)))):
            return []

        def refine() -> None:
            self._has_dates_for_greeks = True
            restart()

        return [Target.of_action(refine)]

    def target(self) -> Target:
        bracket, lower, gap = self.read(), self._read_lower(), self._read_gap()
        # The gap's noise is on one end only.
        noises = {**lower.noises, **({self._gap: gap.half_width / 2} if self._gap else {})}
        doubt = gap.half_width + (lower.value.half_width if bracket.exercises_today else 0.0)
        proven = max(bracket.gap - doubt, 0.0) / 2 + lower.proven_bias + self.summary.slack
        return bracket.target(self.tolerance(bracket.price), noises, proven)

    def refinable_target(self) -> Target:
        target, bracket = self.target(), self.read()
        if target.shortfall <= 1 or target.proven_bias <= _GAP_SHARE * target.tolerance:
            return target
        if self.levels.can_refine and self._read_lower().proven_bias > bracket.gap / 2:
            return replace(target, refine=partial(self.levels.refine, self.run))
        policy_is_too_poor = bracket.policy_gap / 2 + self.summary.slack > (1 - _GAP_SHARE) * target.tolerance
        refine = self._more_dates(bracket) or (self._restart(self.setup.improved()) if policy_is_too_poor else None)
        return replace(target, refine=refine)

    def settle_dates(self) -> None:
        """Add dates until the first paths show that there are enough. This precedes a run to given sizes."""
        converge(lambda: [Target.of_action(more)] if (more := self._more_dates(self.read())) else [], self.run)

    def with_paths(self, paths: int) -> StoppedBy:
        self.settle_dates()
        sizes, bulk = self.sizes_for(paths)
        if gap := self._gap:  # the gap gets as many paths as the lower bound, or as much work if they are dearer
            affordable = int(paths * min(self.levels.base.sample_cost / gap.sample_cost, 1.0))
            sizes[gap] = gap.source.samples_for(affordable // REPLICATES * REPLICATES)
        return self.to_sizes([sizes, bulk])

    def payers(self) -> tuple[list[Payer], Flows] | None:
        if (program := self.problem.reporting_program) is None or self._doubts is None:
            return None
        payer = Payer(program, self.valued.price, self.problem.unseen, self._doubts.flows)
        return [payer], policy_flows(self.setup, self.solution, self.read().exercises_today)

    def with_unsampled_errors(
        self, slopes: Sequence[Measured], inputs: Sequence[Input], axes: Axes
    ) -> Sequence[Measured]:
        return exercise_greeks.sensitivities_held(
            self._at_any_moment(slopes), inputs, axes, self.setup.stages, self.summary, self.read()
        )

    def outcome_with(self, inputs: Sequence[Input], flows_seconds: float, slopes_seconds: float) -> Outcome:
        outcome = super().outcome_with(inputs, flows_seconds, slopes_seconds)
        near = exercise_greeks.boundary_notices(self.setup.stages, self.summary) if inputs else ()
        return replace(
            outcome, notices=[*outcome.notices, *(notice for notice in near if notice not in outcome.notices)]
        )

    def outcome(self, stopped_by: StoppedBy) -> Outcome:
        if self.problem.program:
            samples = self._gap.samples if self._gap else 0
            self._doubts = doubts_of(self.setup, self.solution, self.read(), self._read_gap(), samples, self.run)
        bracket, setup, greeks = self.read(), self.setup, None
        if stopped_by == "limit" and bracket.lower.effective_size and setup.is_held_back_by_time(bracket.carry > 0):
            stopped_by = "max_seconds"
        notices = [*setup.notices(), *self.greeks.notices(not self.method.paths)]
        if bracket.is_undecided and not setup.stages.is_american:
            notices.append(_CLOSE_CHOICE)
        if bracket.lower.effective_size == 0 and not bracket.exercises_today:
            notices += tail_notices(bracket.lower)
        if stopped_by == "limit" and bracket.lower.effective_size:
            message = f"The bounds and the exercise dates leave ±{bracket.gap / 2:.2g}, however many paths are run."
            notices.append(Notice("wide_bracket", message))
        if names := self.greeks.names:
            held = [
                exercise_greeks.with_boundary_doubt(greek, greek.size, greek.part.name in ("vega", "rho"), bracket)
                for greek in self._at_any_moment(self.greeks.measured())
            ]
            stencils = self.stencils(names)
            chosen, turning = exercise_greeks.chosen(held, stencils, ["rho"], setup.stages, self.summary, bracket)
            self.overshot = [name for name in names if BUMP_OF_GREEK[name] in turning]
            greeks, undefined = report(chosen, names, self.problem.assets, self.problem.is_certain)
            notices += [*undefined, *exercise_greeks.boundary_notices(setup.stages, self.summary)]
        details = {
            "convergence": self.trace,
            "exercise_boundary": self.summary.boundary,
            "bias_estimate": self._read_lower().bias.mean if self.levels.corrections else None,
        }
        size, bounds = (self.paths, sum(setup.stages.step_counts)), bracket.bounds(has_upper=bool(self._gap))
        outcome = Outcome(
            bracket.price, *bracket.ends, setup.resolved(), *size, stopped_by, notices, greeks, bounds, details
        )
        gap, step_bias = math.hypot(bracket.gap, self._read_gap().standard_error), self._read_lower().whole_bias
        return replace(outcome, policy=Policy.of(setup, self.solution, gap, bracket.lower, step_bias))
