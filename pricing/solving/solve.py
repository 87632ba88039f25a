"""Solving for a parameter at about the cost of one price.

Rough trials find a value near the solution, and the contract is priced there in full. The trials then carry that price
the short way to the goal, as a control variate would: only the error of their change is added to the price's error.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from pricing.engine import annotated, with_fits, write_up
from pricing.errors import Notice, overflow_refused
from pricing.estimation.interval import SampleMean
from pricing.estimation.run import Run
from pricing.jit import compile_kernels
from pricing.measures.outcome import Outcome
from pricing.methods.monte_carlo import listing_beside
from pricing.models.base import Model
from pricing.request import Method, PriceRequest, Solve
from pricing.result import Result
from pricing.solving.interval import PriceSlopes
from pricing.solving.search import Search
from pricing.solving.trials import FullPrices, Trials, at_value, first_paths, priced_at
from pricing.valuation.problem import Problem

# The trials' change from the full price to the goal may have this share of the tolerance. The full price aims at the
# rest.
_CHANGE_SHARE = 0.3
_PRICE_SHARE = math.sqrt(1 - _CHANGE_SHARE**2)
# If the change is too noisy, the contract is priced in full again at the new value, up to this many prices in all. Each
# time, the trials get this many times the paths.
_MOST_PRICES, _GROWTH = 3, 4
# A relative tolerance means nothing for a price of 0. The default is then this share of the spot.
_TOLERANCE_AT_ZERO = 1e-4
# A full price gets the first share of the time that is left, or the second if another price is to follow at the
# solution.
_TIME_FOR_PRICE, _TIME_FOR_FIRST_PRICE = 0.8, 0.35
# Time is kept for this many trials after a full price, to carry it to the goal and find the slopes, but at most this
# share of the time that is left.
_TRIALS_AFTER_PRICE, _MOST_SPARED = 8, 0.6
# A goal that fewer paths of a trial than this would make up is too small for the trials to show its slope.
_FEWEST_GRAINS = 50


def _with_tolerance_at(method: Method, goal: float, scale: float) -> Method:
    is_open = goal == 0 and not (method.abs_tolerance or method.paths)
    return method.but(abs_tolerance=_TOLERANCE_AT_ZERO * scale) if is_open else method


def _moved(outcome: Outcome, change: SampleMean) -> Outcome:
    price, reach = outcome.price + change, math.hypot(outcome.reach, change.half_width)
    return replace(outcome, price=price, lower=price.mean - reach, upper=price.mean + reach)


class _Solver:
    def __init__(self, request: PriceRequest, solve: Solve, run: Run, report: Callable[..., None]) -> None:
        """Set up the trials. The request must ask for a price alone, and its model must have its fits."""
        assert isinstance(request.model, Model)
        problem, method = Problem.of(request.contract, request.model, request.method), request.method
        self._solve, self._run, self._report = solve, run, report
        self.method = _with_tolerance_at(method, solve.price, problem.scale)
        self._tolerance = 0.0 if method.paths else self.method.tolerance(solve.price, problem.scale)
        aimed = method if method.paths else method.but(abs_tolerance=_PRICE_SHARE * self._tolerance, rel_tolerance=None)
        self._request = request.with_fields(method=aimed)
        self.start: float = request.contract.movable_terms()["parameters"][solve.parameter]
        self.trials = Trials(self._request, first_paths(problem, method), run)

    def _first_value(self) -> float:
        """Return the value at which the trials meet the goal, or come within their noise of it."""
        search = Search(self.trials, self._solve, self.start)
        first = self.trials(self.start if self._solve.between is None else self._solve.between[0])
        if (root := search.root(self._solve.price, first.reach, self._rounding)) is not None:
            search.refuse_a_jump(root, 0.0)
            return root
        # Only a full price can tell whether an end that is within the trials' noise of the goal has passed it.
        nearest = self.trials(value := search.nearest())
        if abs(nearest.price.mean - self._solve.price) > 2 * nearest.reach:
            raise search.no_root(0.0)
        return value

    @property
    def _rounding(self) -> float:
        return 1e-11 * max(abs(self._solve.price), *(abs(trial.price.mean) for trial in self.trials.outcomes.values()))

    def _carried(self, value: float, full: Outcome) -> float:
        """Return the value at which the `full` price, plus the trials' change from `value`, meets the goal."""
        search, offset = Search(self.trials, self._solve, value), full.price.mean - self.trials.mean(value)
        if (root := search.root(self._solve.price - offset, full.reach, self._rounding)) is not None:
            search.refuse_a_jump(root, offset)
            return root
        # A goal within the trials' own error may yet be reached by paths that they lack.
        if abs(full.price.mean - self._solve.price) > full.reach + 2 * self.trials(value).reach:
            raise search.no_root(offset)
        return value

    def solved(self, share_of_time: float) -> tuple[float, Outcome]:
        """Return the solution and the outcome there.

        Only the outcome's price is moved to the solution: the rest of it is from a value nearby.
        """
        run, value = self._run, self._first_value()
        for number in range(1, _MOST_PRICES + 1):
            self._report(number / (2 + number), None, None)
            began = run.elapsed
            spared = min(_TRIALS_AFTER_PRICE * self.trials.seconds / run.seconds_left, _MOST_SPARED)
            with run.sharing(1 / min(share_of_time, 1 - spared)):
                full = priced_at(self._request, value, run)
            took, change = run.elapsed - began, self.trials.change(value, root := self._carried(value, full))
            is_sharp = change.half_width <= _CHANGE_SHARE * max(self._tolerance, full.reach)
            if (
                is_sharp
                or number == _MOST_PRICES
                or full.stopped_by == "max_seconds"
                or not run.has_time_for(took / share_of_time)
            ):
                break
            paths = max(min(_GROWTH * self.trials.paths, full.paths // _GROWTH), self.trials.paths)
            value, self.trials = root, Trials(self._request, paths, run)
        outcome = _moved(full, change)
        misses = abs(full.price.mean + change.mean - self._solve.price) > max(full.reach, self._tolerance)
        is_rare = 0 < abs(self._solve.price) < _FEWEST_GRAINS * self.trials.grain
        has_policy = self._request.contract.has_early_exercise()
        if (misses or is_rare) and not has_policy and run.has_time_for(_TRIALS_AFTER_PRICE * took):
            root, outcome = self._by_full_prices(root)
        tolerances = {name: getattr(self.method, name) for name in ("abs_tolerance", "rel_tolerance")}
        return root, replace(outcome, method=outcome.method.but(**tolerances))

    def _by_full_prices(self, start: float) -> tuple[float, Outcome]:
        """Search again with full prices, for a goal that is finer than the steps of the rough prices."""
        self.start, self.trials = start, FullPrices(self._request, self._run)
        root = self._first_value()
        return root, self.trials(root)


def _with_details_at_solution(outcome: Outcome, request: PriceRequest, run: Run) -> Outcome:
    """Return the outcome with the cash flows and the warnings of this request, which is at the solution."""
    assert isinstance(request.model, Model)
    listing = run.step(
        partial(listing_beside, Problem.of(request.contract, request.model, outcome.method), outcome, run)
    )
    notices = annotated(replace(outcome, notices=[]), request).notices
    return replace(
        outcome, listing=listing.with_dates(request), notices=list(dict.fromkeys([*notices, *outcome.notices]))
    )


def _goal_notices(result: Result, goal: float, method: Method) -> Iterator[Notice]:
    if goal == 0 and method.rel_tolerance:
        yield Notice("unused_field", "`rel_tolerance` plays no part at a price of 0. Give `abs_tolerance`.")
    ends = result.confidence_interval
    if abs(result.estimate - goal) > max(ends.upper - ends.lower, method.tolerance(goal, 1.0)):
        problem = f"The search ended at a price of {result.estimate:.6g}, short of the goal."
        yield Notice("goal_not_met", f"{problem} The solution's interval is only a guess. Allow more `max_seconds`.")


def solved(request: PriceRequest, run: Run, price: Callable[[PriceRequest, Run], Result]) -> Result:
    """Answer a request that has `solve`.

    `price` answers a request that has nothing to solve. It is called at the solution itself if the request asks for
    risk or the contract has an exercise policy.
    """
    solve, method = request.solve, request.method
    assert solve is not None
    is_priced_again = bool(request.greeks or request.moves_spots or request.contract.has_early_exercise())
    compile_kernels()
    with run.at_most(method.max_seconds):
        with run.in_parts() as report, overflow_refused():
            run.allow(method.max_seconds)
            plain = with_fits(request, run).with_fields(greeks=(), sensitivities=(), scenarios=())
            plain = plain.with_fields(method=method.without_greeks() if request.greeks else method)
            solver = _Solver(plain, solve, run, report)
            value, outcome = solver.solved(_TIME_FOR_FIRST_PRICE if is_priced_again else _TIME_FOR_PRICE)
            slopes = PriceSlopes.around(solver.trials, value, outcome.reach, max(abs(value), abs(solver.start)) or 1.0)
            if not is_priced_again:
                outcome = _with_details_at_solution(outcome, at_value(plain, value), run)
        if is_priced_again:
            final_method = method.but(abs_tolerance=solver.method.abs_tolerance)
            result = price(at_value(request, value).with_fields(solve=None, method=final_method), run)
        else:
            result = write_up(outcome, run.seconds)
    warnings = [*result.diagnostics.warnings, *slopes.notices, *_goal_notices(result, solve.price, method)]
    diagnostics = result.diagnostics.model_copy(update={"warnings": warnings})
    return result.model_copy(update={"solution": slopes.solution(result, solve.price), "diagnostics": diagnostics})
