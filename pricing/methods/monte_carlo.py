"""Monte Carlo. Where steps carry a bias it runs on coupled levels and extrapolates; `multilevel` shows those levels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial

from pricing.errors import Notice, refuse
from pricing.estimation.interval import ROUNDING, SampleMean
from pricing.estimation.levels import Extrapolation, Levels
from pricing.estimation.rule import StoppedBy, Target
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation, start
from pricing.estimation.unseen import DOUBTFUL_SIZE
from pricing.limits import MAX_STEPS
from pricing.measures.adjoint_run import expected_paths, without_needless_last
from pricing.measures.budget import FREE_NANOSECONDS
from pricing.measures.cash_flows import Flows, Payer, planned_flows, simulated_listings
from pricing.measures.choice import AdjointChoice
from pricing.measures.group import Measure
from pricing.measures.integrands import CORRECTION_STREAMS, Prices, walking_plan
from pricing.measures.listing import Listing
from pricing.measures.outcome import Outcome, tail_notices
from pricing.measures.reverse_passes import Adjoints, smoothing_of
from pricing.measures.sensitivities import Sensitivities
from pricing.measures.slopes import rest_of
from pricing.measures.trade import Trade
from pricing.methods import level_report
from pricing.methods.least_time import LeastTime, of_simulation
from pricing.models.inputs import Input
from pricing.reduction import pilot
from pricing.reduction.integrand import Tuning
from pricing.reduction.smoothing import widths_for_corrections
from pricing.request import GreekName, Method
from pricing.result import ControlVariate
from pricing.risk.accuracy import Measured, report
from pricing.risk.greeks import estimator_notices, plan_greeks, simulated_axes, wants_conditioning
from pricing.risk.stencils import Axes, Stencils
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan
from pricing.valuation.problem import MOST_FIRST_CORRECTIONS, Problem

# A few paths can hide a tail; they are believed only once the interval is this many times inside the tolerance.
_FEW_PATHS_MARGIN = 4.0


def refuse_fixed_paths(method: Method) -> None:
    if method.paths and method.type == "multilevel":
        raise refuse("/method/paths", "Multilevel shares out paths itself. Give `abs_tolerance` or `rel_tolerance`.")


def _first_corrections(plan: Plan, for_greeks: bool) -> range:
    """Return the corrections that a run starts with. Correction k compares the base steps × 2^k with half as many."""
    problem = plan.problem
    if problem.bias_order and not plan.extrapolates and not (problem.has_fine_dates and not plan.halvings):
        # Coarser grids are cheaper to compare, but the finest must be one on which the bias has settled.
        top = max(math.ceil(math.log2(problem.single_grid_steps / max(plan.steps, 1))), 0)
        lowest = max(top - MOST_FIRST_CORRECTIONS, -plan.halvings) + 1
        return range(min(lowest, 1), max(top, lowest + 1) + 1)
    indices = problem.corrections_from(plan.steps)
    if problem.has_weak_coupling and plan.halvings and len(indices) == MOST_FIRST_CORRECTIONS:
        indices = range(MOST_FIRST_CORRECTIONS)
    # A Greek's tolerance is ten times the price's, and its corrections are far noisier.
    return indices[: MOST_FIRST_CORRECTIONS - 1] if for_greeks else indices


def _least_time(plan: Plan, method: Method, greeks: Sequence[GreekName], inputs: Sequence[Input]) -> LeastTime:
    stencils = plan_greeks(plan, greeks, method)
    if reversed_names := AdjointChoice(plan).greeks_by_adjoint(stencils, method):
        stencils = plan_greeks(plan, [name for name in greeks if name not in reversed_names], method)
    return of_simulation(plan, _first_corrections(plan, bool(greeks)), stencils, bool(reversed_names), inputs)


def monte_carlo(
    problem: Problem,
    method: Method,
    greeks: Sequence[GreekName],
    inputs: Sequence[Input],
    run: Run,
    sizes: Sequence[int] = (),
) -> Outcome:
    """Price by Monte Carlo. Given the `sizes` of another outcome's levels, use just that outcome's random numbers."""
    refuse_fixed_paths(method)
    if greeks and problem.bias_order and problem.has_fine_dates and problem.dates.size < MAX_STEPS / 2:
        problem = replace(problem, splits_first_step=True)
    plan = Plan.of(problem, method)
    if problem.is_certain and "vega" in greeks:
        # The first move from no volatility is pure noise, which antithetic paths cancel.
        plan = plan.using("antithetic")
    conditioning = wants_conditioning(problem, greeks, method)
    # Planning the Greeks now refuses an impossible `greeks_by` before any work is done.
    forced = method.variance_reduction == "auto" and conditioning and not problem.is_certain
    least = _least_time(plan.using("conditioning") if forced else plan, method, greeks, inputs)
    least.check(method)
    plan, tuning = pilot.choose(plan, method, run, conditioning)
    [widths] = widths_for_corrections(plan, [(method, problem.scale)], run)
    trade = _MonteCarlo(plan, replace(tuning, widths=widths), method, greeks, run)
    return trade.like(sizes) if sizes else trade.outcome_with(inputs, least.cash_flows, least.sensitivities)


def listing_beside(problem: Problem, outcome: Outcome, run: Run) -> Listing:
    """Return a script's cash flows, taking its price from an `outcome` that was found on other terms."""
    method, program = outcome.method, problem.reporting_program
    assert program is not None
    plan, tuning = pilot.choose(Plan.of(problem, method), method, run, conditioning=False)
    payer, trade = Payer(program, outcome.price, problem.unseen), _MonteCarlo(plan, tuning, method, (), run)
    return simulated_listings(trade, [payer], planned_flows(plan, tuning, [program]), outcome.sizes)[0]


class _MonteCarlo(Trade):
    def __init__(self, plan: Plan, tuning: Tuning, method: Method, greeks: Sequence[GreekName], run: Run) -> None:
        super().__init__(plan.problem, method, greeks, run)
        self._plan, self._tuning, self._prices = plan, tuning, Prices(plan.source(0), plan, tuning)
        self.has_dear_paths, self.hedges_slopes = bool(plan.problem.bias_order), method.allows_controls
        self._correction_tuning = cache(lambda k: pilot.tune_correction(plan.refined(k), tuning, method, run))
        self.levels, self._read_at = self.levels_for(None), lru_cache(maxsize=1)(self._extrapolated)

    def value(self, measures: Sequence[Measure]) -> None:
        self.greeks.start(self)
        start(self.levels.simulations, self.run)
        for slopes in (measure for measure in measures if isinstance(measure, Sensitivities)):
            slopes.carry(
                self, lambda: self.method.paths or expected_paths(self.levels.base.paths, self.target().shortfall)
            )
        self.valued = self.outcome(
            self.to_sizes(self.sizes_for(paths)) if (paths := self.method.paths) else self.to_tolerance()
        )

    def like(self, sizes: Sequence[int]) -> Outcome:
        """Return the outcome of running each level to its size in `sizes`."""
        start(self.levels.simulations, self.run)
        while len(self.levels.simulations) < len(sizes) and self.levels.can_refine:
            self.levels.refine(self.run)
        return self.outcome(self.to_sizes([dict(zip(self.levels.simulations, sizes, strict=False))]))

    def adjoint_choice(self) -> AdjointChoice:
        return AdjointChoice(self._plan)

    def axes(self) -> Axes:
        return simulated_axes(self._plan)

    def stencils(self, names: Sequence[GreekName]) -> Stencils:
        stencils = plan_greeks(self._plan, names, self.method)
        assert stencils is not None
        return stencils

    def adjoints(self, paths: float) -> Adjoints | None:
        plan, tuning, method = self._plan, self._tuning, self.method
        if plan.conditioning or (self.problem.needs.continuous and not self.problem.needs.watches):
            # A tilt that suits the conditioned payoff may leave the plain payoff without a path that pays.
            kept = () if method.variance_reduction == "auto" else plan.reductions - {"conditioning"}
            plan = replace(plan, problem=replace(plan.problem, has_plain_bridges=True)).using(*kept)
            plan, tuning = pilot.choose(plan, method, self.run, conditioning=False)
        adjoints = Adjoints(plan.source(0), plan, tuning)
        if self.problem.reversible is None:
            return adjoints
        free = 0.0 if method.paths else FREE_NANOSECONDS / adjoints.path_nanoseconds
        smoothing = smoothing_of(plan, tuning, max(paths, free), self.run)
        return replace(adjoints, smoothing=smoothing) if smoothing else None

    def corrections_for_greeks(self) -> range:
        return _first_corrections(self._plan, for_greeks=True)

    def corrections_for_slopes(self) -> range:
        return without_needless_last(super().corrections_for_slopes(), self._plan)

    def with_unsampled_errors(
        self, slopes: Sequence[Measured], inputs: Sequence[Input], axes: Axes
    ) -> Sequence[Measured]:
        """Mark a reverse pass's slopes in a spot as undefined on a kink, where it gives the slope on one side only."""
        spots = {number.pointer for number in inputs if number.fields == ("spot",) and self.problem.is_on_an_edge}
        return [
            replace(slope, is_undefined=slope.part.name in spots and slope.part.method == "adjoint") for slope in slopes
        ]

    def payers(self) -> tuple[list[Payer], Flows] | None:
        if (program := self.problem.reporting_program) is None:
            return None
        return [Payer(program, self.price(), self.problem.unseen)], planned_flows(self._plan, self._tuning, [program])

    def _simulation(self, integrand: Prices) -> Simulation:
        most = integrand.source.samples_for(self.method.paths) if self.method.paths else math.inf
        if self.problem.is_certain:
            most = min(most, REPLICATES)
        return Simulation(integrand, self.method.confidence, most if not integrand.is_correction else math.inf)

    def _plan_for(self, stencils: Stencils | None) -> Plan:
        return walking_plan(self._plan) if stencils and stencils.only_bumps else self._plan

    def _correction(self, stencils: Stencils | None, first: int, k: int) -> Simulation | None:
        """Return the simulation of correction `k`, or None if it is not needed and is too large or too slow."""
        finer = self._plan_for(stencils).refined(k)
        if stencils and "likelihood_ratio" in stencils.methods.values():  # its corrections would be all noise
            stencils = replace(stencils, methods=dict.fromkeys(stencils.methods, "bump"))
        integrand = Prices(finer.source(CORRECTION_STREAMS + k), finer, Tuning(), True, stencils)
        # Without one correction nothing is known of the bias, so the first is run whatever it costs.
        is_needed = k <= max(first, 1 if self._plan.extrapolates else 0)
        if not is_needed and not (finer.fits and integrand.is_affordable(self.method.max_seconds)):
            return None
        if finer.reductions != self._plan.reductions:
            return self._simulation(replace(integrand, tuning=Tuning(self._tuning.tilt, widths=self._tuning.widths)))
        return self._simulation(integrand).tuned_by(lambda: replace(integrand, tuning=self._correction_tuning(k)))

    def levels_for(self, stencils: Stencils | None) -> Levels:
        plan, indices = self._plan_for(stencils), _first_corrections(self._plan, for_greeks=bool(stencils))
        tuning = self._tuning if plan is self._plan else Tuning(self._tuning.tilt)
        base = self._simulation(replace(self._prices, plan=plan, tuning=tuning, stencils=stencils))
        correction = partial(self._correction, stencils, indices.start)
        trusted_from = self.problem.trusted_from(for_greeks=bool(stencils))
        return Levels(base, self.problem.bias_order, correction, indices, plan.extrapolates, trusted_from)

    def shared_levels_for(self, stencils: Stencils) -> Levels:
        levels = self.levels_for(stencils)
        if self._plan.risk_borrows_bias:
            levels = Levels(levels.base, levels.order, lambda _: None, range(0), borrows_bias=True)
        return levels.shared_with(self.levels) if self._plan_for(stencils) is self._plan else levels

    def rest_of(self, stencils: Stencils) -> Simulation | None:
        if self.method.paths or not stencils.can_be_split:
            return None
        return rest_of(self.levels_for(replace(stencils, share="rest")), self.method)

    def _read(self) -> Extrapolation:
        return self._read_at(self.levels.sizes)

    def _extrapolated(self, _sizes: tuple[int, ...]) -> Extrapolation:
        return self.levels.read(self._prices.price_of(self.levels.base))

    def price(self) -> SampleMean:
        return self.levels.price_of(self._read())

    def whole_step_bias(self) -> float:
        return self._read().whole_bias

    @property
    def paths(self) -> int:
        return sum(term.simulation.paths for term in self._terms())

    def target(self) -> Target:
        extrapolated = self._read()
        price, tolerance = extrapolated.value, self.tolerance(extrapolated.value)
        if 0 < price.effective_size < DOUBTFUL_SIZE:
            tolerance /= _FEW_PATHS_MARGIN
        refine = partial(self.levels.refine, self.run) if self.levels.can_refine else None
        noises = extrapolated.noises if extrapolated.half_width > ROUNDING * abs(price.mean) else {}
        bias = extrapolated.bias_bound if noises else extrapolated.half_width
        return Target(tolerance, noises, bias, extrapolated.proven_bias, refine, has_variation=price.effective_size > 0)

    def _terms(self) -> list[level_report.Term]:
        """The levels that are in the estimate."""
        levels = zip([0, *self.levels.corrections], self.levels.simulations, self.levels.weights.tolist(), strict=True)
        return [level_report.Term(level, self._plan.steps << k, not k, weight) for k, level, weight in levels if weight]

    def outcome(self, stopped_by: StoppedBy) -> Outcome:
        extrapolated, plan, levels, tuning = self._read(), self._plan, self.levels, self._tuning
        price, finest = self.price(), plan.refined(max(levels.corrections, default=0) if plan.extrapolates else 0)
        notices = [
            *tail_notices(price),
            *self.greeks.notices(not self.method.paths),
            *estimator_notices(plan, self.greeks.names, self.method),
        ]
        acceptable = price.half_width if self.method.paths else max(price.half_width, self.tolerance(price))
        if extrapolated.proven_bias > acceptable:
            message = f"The bias of {finest.steps} steps, about {extrapolated.bias.mean:.2g}, outweighs the noise."
            notices.append(Notice("bias", f"{message} The interval allows for it; more steps would shrink it."))
        if (levels.order or 1) < 1 and (added := abs(levels.beyond_finest)) > extrapolated.half_width:
            message = f"The step bias falls only with the root of the step, and extrapolating it added {added:.2g}."
            notices.append(Notice("slow_step_bias", f"{message} If that rate is wrong, the interval can miss."))
        greeks = None
        if self.greeks.names:
            problem = self.problem
            # One asset's bumps keep to the smooth side of a kink, and continuous monitoring leaves none in the price.
            straddles = problem.is_on_an_edge and problem.assets > 1 and not problem.needs.continuous
            straddles &= not problem.greek_moves.bumps.spot
            greeks, undefined = report(
                self.greeks.measured(), self.greeks.names, problem.assets, problem.is_certain, straddles
            )
            notices += undefined
        plain_variance = price.variance if tuning.plain_variance is None else tuning.plain_variance
        controls = [ControlVariate(name=name, beta=beta, correlation=rho) for name, beta, rho in tuning.controls]
        gain = plain_variance / self.paths / extrapolated.value.standard_error**2 if price.variance else None
        details: dict[str, object] = {
            "bias_estimate": extrapolated.bias.mean if levels.corrections else None,
            "variance_reduction_factor": gain,
            "control_variates": controls or None,
            "convergence": self.trace,
        }
        if self.method.type == "multilevel":
            details |= level_report.summary(self._terms())
            notices += level_report.checks(self._terms())
        is_exact = stopped_by == "tolerance" and self.problem.is_certain and not levels.corrections
        return Outcome(
            price,
            price.mean - extrapolated.half_width,
            price.mean + extrapolated.half_width,
            plan.resolved(self.method),
            self.paths,
            finest.grid.steps,
            "exact" if is_exact else stopped_by,
            notices,
            greeks,
            details=details,
            noise=extrapolated.value.standard_error,
            step_error=extrapolated.error,
            whole_step_bias=extrapolated.whole_bias,
            sizes=levels.sizes,
            jump=plan.problem.unseen if plan.has_jumps else 0.0,
        )
