"""Bracket the price, and improve the policy or add dates until the bracket meets the tolerance."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pricing.errors import Notice, refuse
from pricing.estimation.interval import SampleMean
from pricing.estimation.run import Run
from pricing.estimation.simulation import Integrand, Simulation, neediest, power_of_two
from pricing.methods.bias import Bias
from pricing.methods.blind_spots import BlindSpots
from pricing.methods.exercise import greeks as exercise_greeks
from pricing.methods.exercise.interval import Bracket, value_today
from pricing.methods.exercise.lower import LowerBound
from pricing.methods.exercise.setup import Setup
from pricing.methods.exercise.solution import Survey, Surveyor
from pricing.methods.exercise.step_bias import with_steps
from pricing.methods.exercise.upper import DualGap, PolicyGap, RandomTree
from pricing.methods.monte_carlo import monte_carlo, progress_of
from pricing.methods.outcome import Outcome, greeks_notices, tail_notices
from pricing.request import GreekName, Method
from pricing.result import Bounds, ConvergencePoint, Estimate, StoppedBy
from pricing.valuation.problem import Problem

_GAP_STREAM = 5
# Shares of the tolerance that exercise between dates, and the gap between the bounds, may take.
_DATES_SHARE = 0.6
_REGRESSION_DATES_SHARE = 0.45
_FLOOR_SHARE = 0.8


def bracket(problem: Problem, method: Method, greeks: Sequence[GreekName], run: Run) -> Outcome:
    if problem.horizon == 0:
        return expiring_now(problem, method, greeks, run)
    setup, best = Setup.of(problem, method), None
    if greeks and setup.is_tree:
        raise refuse("/method/exercise/upper_bound", "A random tree gives no Greeks. Use auto, nested or none.")
    while True:
        attempt = Attempt(*with_steps(setup, run), greeks, run)
        found = attempt.run()
        if not isinstance(found, Setup):
            outcome = attempt.outcome(found)
            # Time may have run out before a finer attempt could beat the one before it.
            return (
                best
                if best and found == "max_seconds" and best.upper - best.lower < outcome.upper - outcome.lower
                else outcome
            )
        setup, best = found, attempt.outcome("max_seconds")


def expiring_now(problem: Problem, method: Method, greeks: Sequence[GreekName], run: Run) -> Outcome:
    outcome = monte_carlo(problem, method, greeks, run)
    value = Estimate(estimate=outcome.price.mean, standard_error=0.0)
    return replace(outcome, bounds=Bounds(lower=value, upper=value))


class Attempt:
    """Both bounds for one setup. It does the same whether the setup was asked for or arrived at."""

    def __init__(self, setup: Setup, bias: Bias, greeks: Sequence[GreekName], run: Run) -> None:
        self.setup, self._bias, self._names, self._run, self._method = setup, bias, greeks, run, setup.method
        stages, inner = setup.stages, setup.inner_paths or 0
        self.solution = solution = setup.solve(run)
        self.survey: Survey = Survey(None, 0.0) if setup.is_tree else run.gather(Surveyor(solution), [None])[0]
        self._stencils = exercise_greeks.plan_greeks(
            stages, self.survey, greeks, setup.method, noisy=bool(setup.design)
        )
        sources = setup.source(0), setup.source(_GAP_STREAM)
        lower: Integrand = LowerBound(sources[0], solution, "control_variate" in setup.reductions, self._stencils)
        gap: Integrand = (DualGap if setup.knots or setup.asked.upper_bound == "nested" else PolicyGap)(
            sources[1], solution, inner
        )
        if setup.is_tree:
            lower, gap = (
                RandomTree(sources[0], stages, inner, gap=False),
                RandomTree(sources[1], stages, inner, gap=True),
            )
        self._lower = Simulation(lower, run, setup.method.confidence)
        self._gap = None if setup.asked.upper_bound == "none" else Simulation(gap, run, setup.method.confidence)
        self._trace, self._blind_spots = list[ConvergencePoint](), BlindSpots(setup.problem)

    def _read_gap(self) -> SampleMean | None:
        # A regression may go wrong in a corner that no path has yet visited; a table covers them all.
        unseen = 1e-3 * self.setup.problem.unseen * bool(self.setup.design)
        return self._gap.read(0, unseen) if self._gap and self._gap.samples else None

    def read(self) -> Bracket:
        problem = self.setup.problem
        # With a table's martingale subtracted there is little left for an unseen path to add.
        if self.setup.knots and "control_variate" in self.setup.reductions:
            lower = self._lower.read(0, 1e-3 * problem.unseen)
        else:
            lower = self._blind_spots.widened(self._lower.read(0, problem.unseen), self._lower.samples)
        gap = self._read_gap()
        upper, middle = (lower + gap, lower + gap * 0.5) if gap else (None, lower)
        return Bracket(
            value_today(self.setup.stages), lower, upper, middle, self._lower.read(1), self._bias, self.survey.slack
        )

    def _grow(self, simulation: Simulation, samples: int) -> None:
        simulation.grow_to(samples)
        found = self.read()
        price, done = found.price, (self._tolerance(found) / (found.half_width or 1.0)) ** 2
        self._run.report(progress_of(self._run, self._method, 0.9 * done), price.mean, price.standard_error)
        if simulation is self._lower:
            point = ConvergencePoint(paths=simulation.paths, estimate=price.mean, standard_error=price.standard_error)
            self._trace.append(point)

    def _tolerance(self, found: Bracket) -> float:
        return self._method.tolerance(found.price.mean, self.setup.problem.scale)

    def start(self) -> Setup | None:
        """The first paths of the lower bound. If they show that there are too few dates, the setup with more."""
        lower, paths = self._lower, self._method.paths
        first = power_of_two(2e8 / lower.sample_cost, 128, 2_048)
        self._grow(lower, min(first, lower.source.samples_for(paths)) if paths else first)
        found = self.read()
        share = _REGRESSION_DATES_SHARE if self.setup.design else _DATES_SHARE
        allowed = share * self._tolerance(found)
        added = found.ends[1] - max(found.ends[1] - found.remainder, found.today)
        if self._run.expired or added / 2 <= allowed:
            return None
        wanted = self.setup.dates * min(1.15 * added / 2 / allowed, 1e4)
        return self.setup.with_dates(min(wanted, 512) if self._names else wanted)

    def run(self) -> StoppedBy | Setup:
        """Why it stopped, or a setup that would do better."""
        lower, gap, paths = self._lower, self._gap, self._method.paths
        if finer := self.start():
            if gap:  # so that this attempt has an interval, should time run out in the next
                self._grow(gap, 64)
            return finer
        if gap:
            self._grow(gap, power_of_two(4e8 / gap.sample_cost, 256, 2_048))
        if paths:
            if gap and not self._run.expired:
                self._grow(
                    gap, gap.source.samples_for(int(paths * min(lower.sample_cost / gap.sample_cost, 1.0)) // 64 * 64)
                )
            if not self._run.expired:
                self._grow(lower, lower.source.samples_for(paths))
            return "paths" if lower.paths >= paths else "max_seconds"
        while True:
            found = self.read()
            tolerance, shortfall = self._tolerance(found), self._greek_shortfall(found)
            if found.half_width <= tolerance and shortfall <= 1:
                return "tolerance"
            if self._run.expired:
                return "max_seconds"
            gap_reading = self._read_gap() or SampleMean(0.0)
            floor, noise = found.floor, found.half_width - found.floor
            likely_floor = floor - 0.25 * gap_reading.half_width
            better = self.setup.improved() if gap_reading.mean > 0.3 * tolerance else None
            if better and likely_floor > _FLOOR_SHARE * tolerance and self._can_afford_more():
                return better
            hopeless = likely_floor > 0.95 * tolerance
            budget = max(tolerance, 0.25 * floor) if hopeless else max(tolerance - floor, 0.1 * tolerance)
            barren = found.lower.effective_size == 0 and lower.samples >> 22
            if (hopeless and noise <= budget and shortfall <= 1) or barren:
                return "limit"
            index, shrink = 0, noise / max(budget, 1e-300)
            if found.half_width <= tolerance or (hopeless and noise <= budget):
                shrink = shortfall
            elif gap:
                reaches = [found.lower.half_width + 0.4 * found.decay.half_width, 0.7 * gap_reading.half_width]
                index, shrink = neediest([lower, gap], reaches, math.hypot(*reaches) / max(shrink, 1.05))
            grown = gap if gap and index else lower
            self._grow(grown, grown.size_for(min(shrink, 1e30), most=4))

    def _can_afford_more(self) -> bool:
        """By the cost model, so that the answer does not depend on the machine's load."""
        setup = self.setup
        training = 12 * setup.training_paths * self.solution.path_nanoseconds * bool(setup.design)
        return 3 * training + 2_000 * (self._gap.sample_cost if self._gap else 0.0) < 1e9 * self._method.max_seconds

    def _greeks(self, found: Bracket, with_slack: bool = False) -> list[SampleMean]:
        assert self._stencils is not None
        stages, size = self.setup.stages, self._size(found)
        held = self._stencils.readings(lambda column: self._lower.read(2 + column), size)
        exercised = exercise_greeks.of_exercise_today(stages, self._stencils)
        chosen = exercised if found.exercises_today else held
        if not with_slack:
            return chosen
        undecided = found.ends[0] <= found.today < found.ends[1] and found.today > 0
        doubt = max(exercise_greeks.boundary_doubt(stages, self.survey), float(undecided))
        # A Greek may be off by the share that the bracket leaves open of the price, or somewhat more.
        open_share = 0.0 if found.exercises_today else 2 * found.floor / size
        slacks = [
            doubt * abs(a.mean - b.mean) + open_share * max(abs(a.mean), 0.5 * size * part.per_price)
            for a, b, part in zip(held, exercised, self._stencils.parts, strict=True)
        ]
        return [replace(r, standard_error=math.hypot(r.standard_error, s)) for r, s in zip(chosen, slacks, strict=True)]

    def _size(self, found: Bracket) -> float:
        return max(found.price.mean, 1e-6 * self.setup.problem.scale)

    def _greek_shortfall(self, found: Bracket) -> float:
        return self._stencils.shortfall(self._greeks(found), self._size(found)) if self._stencils else 0.0

    def outcome(self, stopped_by: StoppedBy) -> Outcome:
        found, setup = self.read(), self.setup
        notices = [*setup.notices(), *greeks_notices(self._greek_shortfall(found))]
        if found.lower.effective_size == 0 and not found.exercises_today:
            notices += tail_notices(found.lower)
        if stopped_by == "limit" and found.lower.effective_size:
            message = f"The bounds and the exercise dates leave ±{found.floor:.2g}, however many paths are run."
            notices.append(Notice("wide_bracket", message))
        greeks = None
        if self._stencils:
            greeks = self._stencils.report(self._greeks(found, with_slack=True), self._names)
            notices += exercise_greeks.boundary_notices(setup.stages, self.survey)
        details = {
            "convergence": self._trace,
            "exercise_boundary": self.survey.boundary,
            "bias_estimate": self._bias.estimate if setup.problem.bias_order else None,
        }
        size = self._lower.paths, setup.stages.total_steps
        return Outcome(
            found.price, *found.ends, setup.resolved(), *size, stopped_by, notices, greeks, found.bounds(), details
        )
