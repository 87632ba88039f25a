"""The bias of time steps under early exercise, measured on the same option held to expiry."""

import math
from dataclasses import replace

from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation
from pricing.methods import pilot
from pricing.methods.bias import Bias, BiasStudy
from pricing.methods.exercise.interval import value_today
from pricing.methods.exercise.setup import Setup
from pricing.methods.integrands import Prices
from pricing.request import Method
from pricing.valuation.plan import Plan

_BIAS_SHARE = 0.15
_NOISE_SHARE = 0.15
_MOST_STEPS = 1_024
_MOST_NANOSECONDS = 4e9


def with_steps(setup: Setup, run: Run) -> tuple[Setup, Bias]:
    """The setup with steps whose bias is a small part of the tolerance, unless they were given; and that bias."""
    problem, method = setup.problem, setup.method
    if problem.bias_order is None:
        return setup, Bias()
    steps = method.steps or max(problem.first_steps(), setup.stages.last // 4 * 4)
    while True:
        # With `paths` given there is no tolerance to meet, and this must not cost much more than they do.
        setup = replace(setup, steps=steps)
        affordable = min(_MOST_NANOSECONDS, 10 * (method.paths or math.inf) * setup.stages.step_nanoseconds)
        european = Method(steps=max(steps, problem.dates.size - 1), seed=method.seed, confidence=method.confidence)
        plan = Plan.of(problem, european)
        plan = plan.using("control_variate", "conditioning") if problem.conditioning else plan.using("control_variate")
        tuning = pilot.tune(plan, european, run)
        rough = Simulation(Prices(plan.source(0), plan, tuning), run, method.confidence)
        rough.grow_to(1_024)
        tolerance = method.tolerance(max(rough.read().mean, value_today(setup.stages)), problem.scale)
        study = BiasStudy(plan, tuning, None, run, method.confidence)
        simulation, may_refine = study.simulation, method.steps is None and 2 * steps <= _MOST_STEPS
        simulation.grow_to(simulation.first_size)
        while True:
            bias, spent = study.of_price(), simulation.samples * simulation.sample_cost
            too_large = may_refine and bias.exceeds(0.5, 2 * _BIAS_SHARE * tolerance)
            if too_large or bias.noise <= _NOISE_SHARE * tolerance or run.expired or spent > affordable:
                break
            simulation.grow_to(simulation.size_for(bias.noise / (_NOISE_SHARE * tolerance + 1e-300), most=4))
        if not too_large or run.expired:
            return setup, bias
        steps *= 2
