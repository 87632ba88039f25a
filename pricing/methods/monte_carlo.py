"""Single-level Monte Carlo: grow the run, and refine its steps, until noise and bias together meet the tolerance."""

import math
from collections.abc import Sequence

from pricing.errors import Notice
from pricing.estimation.interval import TRUSTED_SIZE, SampleMean
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation, neediest
from pricing.estimation.tally import Tally
from pricing.methods import pilot
from pricing.methods.bias import SETTLED, Bias, BiasStudy
from pricing.methods.blind_spots import BlindSpots
from pricing.methods.integrands import Prices, Tuning
from pricing.methods.outcome import Outcome, greeks_notices, tail_notices
from pricing.request import GreekName, Method, Precision
from pricing.result import ControlVariate, ConvergencePoint, StoppedBy
from pricing.risk.greeks import plan_greeks, wants_conditioning
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem

# Cost grows as 1 / (bias × noise²), which is least with about this share of the tolerance spent on bias.
BIAS_SHARE = 0.45
_MOST_SAMPLES_WITHOUT_VARIATION = 1 << 24


def monte_carlo(problem: Problem, method: Method, greeks: Sequence[GreekName], run: Run) -> Outcome:
    plan = Plan.of(problem, method)
    if problem.is_certain and "vega" in greeks:  # the first move from no volatility is pure noise, which twins cancel
        plan = plan.using("antithetic")
    conditioning = wants_conditioning(problem, greeks, method)
    # Planning the Greeks now refuses an impossible `greeks_by` before any work is done.
    forced = method.variance_reduction == "auto" and conditioning and not problem.is_certain
    plan_greeks(plan.using("conditioning") if forced else plan, greeks, method)
    plan, tuning = pilot.choose(plan, method, run, conditioning)
    while True:
        attempt = _Attempt(plan, tuning, method, greeks, run)
        if method.paths:
            return attempt.outcome(attempt.with_paths(method.paths))
        finer = [
            finer for factor in (2, 4) if method.steps is None and (finer := plan.with_steps(plan.steps * factor)).fits
        ]
        if stopped_by := attempt.to_tolerance(may_refine=bool(finer)):
            return attempt.outcome(stopped_by)
        plan = finer[-1 if attempt.bias.exceeds(2.5, attempt.tolerance) else 0]
        tuning = pilot.tune(plan, method, run)


def progress_of(run: Run, method: Precision, done: float) -> float:
    """A run ends with its work or with its time, whichever comes first."""
    return max(min(done, 1.0), run.seconds / method.max_seconds)


class _Attempt:
    """A run on one grid. It does the same whether the grid was asked for or arrived at."""

    def __init__(self, plan: Plan, tuning: Tuning, method: Method, greeks: Sequence[GreekName], run: Run) -> None:
        self._plan, self._tuning, self._method, self._names, self._run = plan, tuning, method, greeks, run
        self._stencils = plan_greeks(plan, greeks, method)
        self._main = Simulation(Prices(plan.source(0), plan, tuning, self._stencils), run, method.confidence)
        self._study = (
            BiasStudy(plan, tuning, self._stencils, run, method.confidence) if plan.problem.bias_order else None
        )
        self._blind_spots = BlindSpots(plan.problem, tilted=tuning.tilt is not None)
        self._trace: list[ConvergencePoint] = []
        self.price, self.bias = SampleMean(0.0), Bias()

    @property
    def tolerance(self) -> float:
        return self._method.tolerance(self.price.mean, self._plan.problem.scale)

    @property
    def _half_width(self) -> float:
        return self.bias.bound + math.hypot(self.price.half_width, self.bias.noise)

    def _read_price(self, tally: Tally | None = None) -> SampleMean:
        price = self._main.read(0, self._plan.problem.unseen, self._plan.has_jumps, tally)
        return self._blind_spots.widened(price, tally.count if tally else self._main.samples)

    def _grow_main(self, samples: int, expected: float) -> None:
        def watch(tally: Tally) -> None:
            partial_price = self._read_price(tally)
            done = progress_of(self._run, self._method, tally.count / expected)
            self._run.report(done, partial_price.mean, partial_price.standard_error)

        self._main.grow_to(samples, watch if self._run.reports else None)
        self.price = price = self._read_price()
        self._trace.append(
            ConvergencePoint(paths=self._main.paths, estimate=price.mean, standard_error=price.standard_error)
        )

    def _grow_study(self, samples: int) -> None:
        assert self._study is not None
        self._study.simulation.grow_to(samples)
        self.bias = self._study.of_price()
        self._run.report(progress_of(self._run, self._method, 0.0), *self._partial())

    def _partial(self) -> tuple[float, float] | tuple[()]:
        return (self.price.mean, self.price.standard_error) if self._trace else ()

    def with_paths(self, paths: int) -> StoppedBy:
        total = self._main.source.samples_for(paths)
        if self._study:
            study = self._study.simulation
            self._grow_study(
                max(study.first_size // 4, total // (8 if study.source.is_quasi_random else 32) // 64 * 64)
            )
        size = self._main.first_size // 4
        while not self._trace or (self._main.samples < total and not self._run.expired):
            self._grow_main(min(size, total), total)
            size *= 4
        return "paths" if self._main.samples == total else "max_seconds"

    def to_tolerance(self, may_refine: bool) -> StoppedBy | None:
        """None asks for a finer grid."""
        main, study, certain = self._main, self._study, self._plan.problem.is_certain
        for size in (64,) if certain else (main.first_size // 4, main.first_size):
            self._grow_main(size, math.inf)
        if study:
            self._grow_study(64 if certain else study.simulation.first_size)
        while True:
            tolerance, shortfall = self.tolerance, self._greek_shortfall()
            # A few paths can hide a tail; they are believed only once the interval is far inside the tolerance.
            doubt = 4.0 if 0 < self.price.effective_size < TRUSTED_SIZE / 3 else 1.0
            if self._half_width <= tolerance / doubt and shortfall <= 1:
                return "exact" if certain and not study else "tolerance"
            if self._run.expired:
                return "max_seconds"
            if may_refine and self.bias.exceeds(BIAS_SHARE, tolerance):
                return None
            hopeless = self.bias.exceeds(0.9, tolerance)
            budget = tolerance if hopeless else max(tolerance - self.bias.bound, 0.3 * tolerance)
            met = math.hypot(self.price.half_width, self.bias.noise * (not hopeless)) <= budget / doubt
            barren = self.price.effective_size == 0 and main.samples >= _MOST_SAMPLES_WITHOUT_VARIATION
            if (
                (hopeless and met and shortfall <= 1)
                or barren
                or self.price.half_width < 1e-13 * abs(self.price.mean) > tolerance
            ):
                return "limit"
            index, shrink = 0, min(self.price.half_width * doubt / max(budget, 1e-300), 1e30)
            if study and not hopeless:
                index, shrink = neediest(
                    [main, study.simulation], [self.price.half_width * doubt, self.bias.noise], budget
                )
            if study and not hopeless and self.bias.noise > SETTLED * tolerance:
                # Settle the grid first: paths on a grid that is then refined are wasted.
                index, shrink = 1, min(self.bias.noise / (SETTLED * tolerance + 1e-300), 1e30)
            if self._half_width <= tolerance / doubt or (hopeless and met):
                index, shrink = 0, min(shortfall, 1e30)
            if study and index:
                self._grow_study(study.simulation.size_for(shrink, most=4))
            else:
                self._grow_main(
                    main.size_for(shrink, most=4 if study else 16),
                    main.samples * max(shrink, 1.1) ** (2 - 0.6 * main.source.is_quasi_random),
                )

    def _greeks(self, slack: Sequence[float] = ()) -> list[SampleMean]:
        assert self._stencils is not None
        # Where the payoff has a kink, its slope has a jump.
        return self._stencils.readings(lambda column: self._main.read(1 + column, jumps=True), self._size(), slack)

    def _size(self) -> float:
        return max(abs(self.price.mean), 1e-6 * self._plan.problem.scale)

    def _greek_shortfall(self) -> float:
        return self._stencils.shortfall(self._greeks(), self._size()) if self._stencils else 0.0

    def outcome(self, stopped_by: StoppedBy) -> Outcome:
        price, tuning, paths = self.price, self._tuning, self._main.paths
        notices = [*tail_notices(price), *greeks_notices(self._greek_shortfall())]
        if self.bias.exceeds(0.9, price.half_width if self._method.paths else self.tolerance):
            message = f"The bias of {self._plan.steps} steps, about {self.bias.estimate:.2g}, outweighs the noise."
            notices.append(Notice("bias", f"{message} The interval allows for it; more steps would shrink it."))
        greeks = None
        if self._stencils:
            greeks = self._stencils.report(self._greeks(self._study.of_greeks() if self._study else ()), self._names)
        plain_variance = price.variance if tuning.plain_variance is None else tuning.plain_variance
        controls = [ControlVariate(name=name, beta=beta, correlation=rho) for name, beta, rho in tuning.controls]
        details = {
            "bias_estimate": self.bias.estimate if self._study else None,
            "variance_reduction_factor": plain_variance / paths / price.standard_error**2 if price.variance else None,
            "control_variates": controls or None,
            "convergence": self._trace,
        }
        lower, upper, method = (
            price.mean - self._half_width,
            price.mean + self._half_width,
            self._plan.resolved(self._method),
        )
        return Outcome(
            price, lower, upper, method, paths, self._plan.grid.steps, stopped_by, notices, greeks, None, details
        )
