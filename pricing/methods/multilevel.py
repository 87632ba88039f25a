"""Multilevel Monte Carlo over time steps, by Giles' (2008) adaptive algorithm."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add

from pricing.errors import Notice, refuse
from pricing.estimation import levels
from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Rung
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation, neediest
from pricing.methods import pilot
from pricing.methods.bias import Bias
from pricing.methods.blind_spots import BlindSpots
from pricing.methods.integrands import Differences, Prices
from pricing.methods.monte_carlo import BIAS_SHARE, progress_of
from pricing.methods.outcome import Outcome, greeks_notices, tail_notices
from pricing.request import GreekName, Method
from pricing.result import StoppedBy
from pricing.risk.greeks import plan_greeks
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem

FIRST_STREAM = 16
_FIRST_LEVELS = 3


def refuse_fixed_paths(method: Method) -> None:
    if method.paths:
        raise refuse("/method/paths", "Multilevel shares out paths itself. Give `abs_tolerance` or `rel_tolerance`.")


def _coarsest(problem: Problem, method: Method) -> Plan:
    if problem.bias_order is None and method.scheme == "auto" and "milstein" in problem.model.schemes:
        problem = replace(problem, scheme="milstein")
    smooths = problem.conditioning and not problem.contract.is_continuous()
    defaults: dict[str, object] = {
        "steps": method.steps or max(problem.dates.size - 1, problem.first_steps() // 8, 1),
        "sampling": "pseudo" if method.sampling == "auto" else method.sampling,
    }
    if method.variance_reduction == "auto":
        defaults["variance_reduction"] = ("conditioning",) if smooths else ()
    return Plan.of(problem, method.but(**defaults))


def multilevel(problem: Problem, method: Method, greeks: Sequence[GreekName], run: Run) -> Outcome:
    refuse_fixed_paths(method)
    plan = _coarsest(problem, method)
    if not plan.refined(2 ** (_FIRST_LEVELS - 1)).fits:
        raise refuse("/method/type", "The coarsest level is too fine to leave room for more. Use monte_carlo.")
    problem, order = plan.problem, plan.problem.bias_order or 1.0
    stencils = plan_greeks(plan, greeks, method, coupled=True)
    tuning, columns = pilot.tune(plan, method, run), 1 + (stencils.columns if stencils else 0)
    rungs, blind_spots = list[Rung](), BlindSpots(problem, tilted=tuning.tilt is not None)

    def add_level() -> None:
        source, finer = plan.source(FIRST_STREAM + len(rungs)), plan.refined(2 ** len(rungs))
        # A tilt is fitted to the leading coordinates, which the bridge keeps the same on every level.
        integrand = (Differences if rungs else Prices)(source, finer, tuning, stencils)
        simulation = Simulation(integrand, run, method.confidence)
        simulation.grow_to(simulation.first_size)
        rungs.append(Rung(simulation, finer.steps, columns, columns + 1) if rungs else Rung(simulation, finer.steps))

    def base(column: int) -> SampleMean:
        simulation = rungs[0].simulation
        if column:
            return simulation.read(column)
        return blind_spots.widened(simulation.read(0, problem.unseen, plan.has_jumps), simulation.samples)

    def total(column: int) -> SampleMean:
        return reduce(add, (rung.simulation.read(column) for rung in rungs[1:]), base(column))

    # The last two changes must come from steps short enough for the bias to shrink with them.
    while len(rungs) < _FIRST_LEVELS or (
        rungs[-1].steps < problem.first_steps() and plan.refined(2 ** len(rungs)).fits
    ):
        add_level()
    stopped_by: StoppedBy | None = None
    while True:
        price, bias = total(0), Bias.beyond(rungs[-1].read(), rungs[-2].read(), order)
        size = max(abs(price.mean), 1e-6 * problem.scale)
        readings = stencils.readings(lambda column: total(1 + column), size) if stencils else []
        shortfall = stencils.shortfall(readings, size) if stencils else 0.0
        # The last level's noise is in the sum and, again, in the bias that it measures.
        reaches = [rung.read().half_width for rung in rungs]
        reaches[0], reaches[-1] = base(0).half_width, reaches[-1] + bias.noise
        tolerance, half_width = method.tolerance(price.mean, problem.scale), bias.bound + math.hypot(*reaches)
        run.report(progress_of(run, method, (tolerance / (half_width or 1.0)) ** 2), price.mean, price.standard_error)
        can_refine, hopeless = plan.refined(2 ** len(rungs)).fits, bias.exceeds(0.9, tolerance)
        if half_width <= tolerance and shortfall <= 1:
            stopped_by = "tolerance"
        elif run.expired:
            stopped_by = "max_seconds"
        elif can_refine and bias.exceeds(BIAS_SHARE, tolerance):
            add_level()
        elif (hopeless and math.hypot(*reaches) <= tolerance) or (
            price.effective_size == 0 and rungs[0].simulation.samples >> 24
        ):
            stopped_by = "limit"
        else:
            budget = tolerance if hopeless else max(tolerance - bias.bound, 0.3 * tolerance)
            if stencils and half_width <= tolerance:
                worst = max(range(len(readings)), key=lambda k: stencils.shortfall_of(k, readings[k], size))
                reaches = [rung.simulation.read(1 + worst).standard_error for rung in rungs]
                budget = math.hypot(*reaches) / shortfall
            index, shrink = neediest([rung.simulation for rung in rungs], reaches, budget)
            rungs[index].simulation.grow_to(rungs[index].simulation.size_for(shrink, most=4))
        if stopped_by:
            break

    notices = [*tail_notices(price), *greeks_notices(shortfall), *levels.checks(rungs)]
    if stopped_by == "limit" and hopeless:
        notices.append(Notice("bias", "The finest level allowed still has too much bias. The interval allows for it."))
    report = None
    if stencils:
        slack = [abs(rungs[-1].simulation.read(1 + k).mean) / (2**order - 1) for k in range(len(stencils.parts))]
        report = stencils.report(stencils.readings(lambda column: total(1 + column), size, slack), greeks)
    details = levels.summary(rungs) | {"bias_estimate": bias.estimate}
    paths, ends = sum(rung.simulation.paths for rung in rungs), (price.mean - half_width, price.mean + half_width)
    return Outcome(
        price, *ends, plan.resolved(method), paths, rungs[-1].steps, stopped_by, notices, report, None, details
    )
