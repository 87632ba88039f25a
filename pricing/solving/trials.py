"""Rough prices of a script at several values of one parameter, all on the same random numbers.

Their noise is mostly common, so they tell the change from one value to another far better than they tell a price.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pricing.engine import find_outcome
from pricing.errors import Fault, RequestError
from pricing.estimation.interval import SampleMean, from_replicates
from pricing.estimation.run import Run
from pricing.estimation.simulation import power_of_two
from pricing.estimation.unseen import rare_chance
from pricing.limits import MAX_PATHS
from pricing.measures.outcome import Outcome
from pricing.models.inputs import CONTRACT
from pricing.request import Exercise, Method, PriceRequest
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem
from pricing.valuation.terms import can_make_jump

# A trial has this much work, within these numbers of paths. Compiling a daily script takes about as long.
_NANOSECONDS, _FEWEST_PATHS, _MOST_PATHS = 3e7, 4_096, 65_536
# With its regressions, its bounds and its finer grids, a path under a policy costs about so many plain ones.
_POLICY_COST = 32
# A rough policy loses much the same at two nearby values. It is taken to leave this share of a change in doubt.
_DOUBT_OF_POLICY = 0.1
# Prices that lie on a line to within this share of their range are taken to be on it, but for rounding.
_STRAIGHT = 1e-7


def at_value(request: PriceRequest, value: float) -> PriceRequest:
    """Return the request with this value for the parameter that it solves for."""
    assert request.solve is not None
    parameters = request.contract.movable_terms()["parameters"] | {request.solve.parameter: float(value)}
    return request.with_fields(contract=request.contract.with_fields(parameters=tuple(parameters.items())))


def priced_at(request: PriceRequest, value: float, run: Run, sizes: tuple[int, ...] = ()) -> Outcome:
    """Price the request at this value of its parameter.

    A fault of the script is reported with the value that caused it.
    """

    def outcome_or_refusal() -> Outcome | RequestError:
        try:
            return find_outcome(at_value(request, value), run, sizes, lists_cash_flows=False)
        except RequestError as error:
            return RequestError(*error.errors)

    if isinstance(attempt := run.step(outcome_or_refusal), Outcome):
        return attempt
    assert request.solve is not None
    tried = f" `solve` tried {request.solve.parameter} = {value:.6g}."
    raise RequestError(
        *(Fault(f.pointer, f.detail + tried * f.pointer.startswith("/contract")) for f in attempt.errors)
    )


def first_paths(problem: Problem, method: Method) -> int:
    plan = Plan.of(problem, Method(scheme=method.scheme))
    repeats = _POLICY_COST if problem.contract.has_early_exercise() else 1
    cost = repeats * (plan.drawing_nanoseconds + plan.valuing_nanoseconds)
    paths = power_of_two(_NANOSECONDS / cost, _FEWEST_PATHS, _MOST_PATHS)
    return min(paths, method.paths or paths)


class Trials:
    def __init__(self, request: PriceRequest, paths: int, run: Run) -> None:
        """Set up the trials. The request must ask for a price alone, and its model must have its fits."""
        assert request.solve is not None
        method = request.method.but(variance_reduction=(), importance_stretch=None)
        self.paths, self._has_policy = paths, request.contract.has_early_exercise()
        self._can_jump = can_make_jump(request.contract, (CONTRACT, "parameters", request.solve.parameter))
        if self._has_policy:
            exercise = (method.exercise or Exercise()).model_copy(
                update={"upper_bound": "martingale", "inner_paths": None, "training_paths": paths}
            )
            fixed = {"type": "monte_carlo", "paths": paths, "abs_tolerance": None, "rel_tolerance": None}
            method = request.method.but(exercise=exercise, **fixed)
        sizes = () if self._has_policy else (paths,)
        self._price_at = partial(priced_at, request.with_fields(method=method), run=run, sizes=sizes)
        self._run, self._confidence, self.outcomes = run, method.confidence, dict[float, Outcome]()
        """The outcome of each trial, by the parameter's value."""
        self.doubt_of_policy = _DOUBT_OF_POLICY * self._has_policy
        self.seconds = 0.0
        """The time that the last trial took."""
        self._guesses = dict[float, float]()
        """How far off each price may be that was interpolated for want of time, by the parameter's value."""

    @property
    def has_time(self) -> bool:
        """Whether there is time for one more trial.

        A trial that is cut short has other paths than the rest, and tells little.
        """
        return self._run.has_time_for(self.seconds)

    def __call__(self, value: float) -> Outcome:
        """Return the outcome at this value.

        It is interpolated between trials that lie on a line, or if time is short.
        """
        if value in self.outcomes:
            return self.outcomes[value]
        is_inside = bool(self.outcomes) and min(self.outcomes) < value < max(self.outcomes)
        if is_inside and (self.are_on_a_line or not self.has_time):
            self.outcomes[value] = self._interpolated(value)
        else:
            began, self.outcomes[value] = self._run.elapsed, self._price_at(value)
            self.seconds = self._run.elapsed - began
        return self.outcomes[value]

    def _interpolated(self, value: float) -> Outcome:
        priced = self.outcomes.keys() - self._guesses.keys()
        below, above = max(tried for tried in priced if tried < value), min(tried for tried in priced if tried > value)
        first, last, share = self.outcomes[below], self.outcomes[above], (value - below) / (above - below)
        if not self.are_on_a_line:
            self._guesses[value] = min(share, 1 - share) * abs(last.price.mean - first.price.mean)

        def between(a: SampleMean, b: SampleMean) -> SampleMean:
            return replace(
                a,
                mean=a.mean + share * (b.mean - a.mean),
                deviations=a.deviations + share * (b.deviations - a.deviations),
            )

        price, reach = between(first.price, last.price), max(first.reach, last.reach)
        step_error = between(first.step_error, last.step_error)
        return replace(first, price=price, step_error=step_error, lower=price.mean - reach, upper=price.mean + reach)

    def mean(self, value: float) -> float:
        return self(value).price.mean

    @property
    def are_on_a_line(self) -> bool:
        """Whether the prices are linear in the parameter, as they are in a coupon.

        No path has then crossed a level between any two trials.
        """
        values = np.array(sorted(self.outcomes))
        # The stairs of a count can lie on a line at three values, and off it in between.
        if values.size < 3 or self._can_jump:
            return False
        # Each replicate must be on a line of its own, since a count of evenly spread paths can be on one by chance.
        prices = np.array(
            [self.outcomes[value].price.deviations + self.outcomes[value].price.mean for value in values.tolist()]
        )
        shares = (values - values[0]) / (values[-1] - values[0])
        misses = prices - prices[0] - np.outer(shares, prices[-1] - prices[0])
        return bool(abs(misses).max() < _STRAIGHT * abs(prices[-1] - prices[0]).max())

    @property
    def grain(self) -> float:
        """The rough size of the steps in the trials' price, as single paths cross a level or change a policy."""
        any_one = next(iter(self.outcomes.values()))
        if self._has_policy:
            return _DOUBT_OF_POLICY * any_one.reach
        return any_one.jump / self.paths if len(self.outcomes) > 2 and not self.are_on_a_line else 0.0

    def _difference(self, first: SampleMean, second: SampleMean) -> SampleMean:
        return from_replicates(second.mean - first.mean, second.deviations - first.deviations, self._confidence)

    def sampled_change(self, start: float, end: float) -> SampleMean:
        """Return the change in price from one value to another, with the error of the sampling alone."""
        change = self._difference(self(start).price, (after := self(end)).price)
        # A short move may take no path across a level, and the noise then gives no sign of the paths that would cross.
        jump = 0.0 if start == end or self.are_on_a_line else after.jump
        return change.widened(max(jump * rare_chance(self._confidence, self.paths) - change.half_width, 0.0))

    def change(self, start: float, end: float) -> SampleMean:
        """Return the change in the true price.

        Its error also allows for step bias, a rough policy and interpolation.
        """
        change, bias = self.sampled_change(start, end), self._difference(self(start).step_error, self(end).step_error)
        guessed = sum(self._guesses.get(value, 0.0) for value in (start, end) if start != end)
        policy = self.doubt_of_policy * abs(change.mean)
        return change.widened(abs(bias.mean) + bias.half_width + policy + guessed)


class FullPrices(Trials):
    """Trials that are priced as the request asks. They see a payoff that too few rough paths reach."""

    def __init__(self, request: PriceRequest, run: Run) -> None:
        super().__init__(request, MAX_PATHS, run)
        self._price_at = partial(priced_at, request, run=run)

    @property
    def grain(self) -> float:
        """Each full price stops at its own number of paths, so the prices differ by part of their noise."""
        return min(outcome.reach for outcome in self.outcomes.values())

    def sampled_change(self, start: float, end: float) -> SampleMean:
        before, after = self(start), self(end)
        return SampleMean(after.price.mean - before.price.mean).widened(math.hypot(before.reach, after.reach))
