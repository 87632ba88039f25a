"""The work that an answer needs however short the time, and the refusal of a `max_seconds` that cannot hold it.

The seconds come from cost models and not from a clock, so a busy service refuses nothing that an idle one takes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pricing.contracts.base import Contract
from pricing.errors import refuse
from pricing.estimation.simulation import Simulation
from pricing.measures.cash_flows import needs_paths
from pricing.measures.integrands import Prices
from pricing.methods.exercise import training
from pricing.methods.exercise.solution import Solution
from pricing.models.base import Model
from pricing.models.inputs import Input
from pricing.reduction.integrand import Tuning
from pricing.request import Method
from pricing.risk import soundness
from pricing.risk.greeks import widened
from pricing.risk.stencils import Stencils
from pricing.sampling.nets import REPLICATES
from pricing.valuation.fitting import seconds_of_fits, unfitted
from pricing.valuation.leverages import seconds_to_lever
from pricing.valuation.plan import Plan

# A run may overshoot `max_seconds` by this share and by so many seconds.
_LATE_SHARE, _LATE_SECONDS = 0.2, 0.5
# The cost models may be this many times too high, and a late answer is better than a refusal that was not needed.
_OVERESTIMATE = 1.3
# Fits are taken to run this many at a time. Levels gain little from a second worker, as the finest has half the work.
_WORKERS = 2
# These costs are counted in smallest blocks of the price: a script's probes with its first trial, and the pilot that
# smooths the script's switches.
_PROBES, _SMOOTHING_PILOT = 5, 60
# These costs are multiples of a price's block: a reverse pass, and the two revaluations of an input that has none.
_REVERSE_PASS, _BUMPS = 3, 2
# Taking slopes from a fit's knots to its quotes costs as much as so many fits.
_FITS_FOR_SLOPES = 3
# Taking slopes from a leverage to the fit's knots costs so many fits of the leverage for each expiry.
_LEVERAGES_FOR_SLOPES = 2.5
# These costs are counted in walks of a tile through the stages: a script's survey and training, and its doubts and cash
# flows.
_POLICY_WALKS, _FLOWS_WALKS = 7, 4
# The least that a scenario takes, however simple the trade.
_SCENARIO_SECONDS = 0.003
# A survey takes as many paths as it can in about this long.
_SURVEY_SECONDS = 0.3
# The smallest block of a walk through the stages takes this many times as long as its Python calls, with a table and
# with a regression.
_TABLE_WALK, _REGRESSION_WALK = 1.2, 2.0


@dataclass(frozen=True)
class LeastTime:
    """The least time that each part of an answer takes, in seconds."""

    price: float
    """The time until the price has an interval, with any Greeks."""
    cash_flows: float = 0.0
    sensitivities: float = 0.0
    scenarios: float = 0.0

    def check(self, method: Method, is_part: bool = False) -> None:
        """Refuse a `max_seconds` that is too short. If this `is_part` of the work, the advice allows for the rest."""
        needed = self.price + self.cash_flows + self.sensitivities + self.scenarios
        if needed > _OVERESTIMATE * ((1 + _LATE_SHARE) * method.max_seconds + _LATE_SECONDS):
            fault = f"The least work for an answer takes {'over' if is_part else 'about'} {needed:.2g} s."
            enough = math.ceil(needed * (4 if is_part else 2))
            mend = f"Allow {enough} or more, or ask for fewer dates, quotes, Greeks, sensitivities or scenarios."
            raise refuse("/method/max_seconds", f"{fault} {mend}")


def of_set_up(contract: Contract, model: Model, greeks: int = 0, inputs: Sequence[Input] = ()) -> LeastTime:
    """Return the time that is known before any work: the fits, refits for so many `greeks`, and a script's probes."""
    by_asset, program = seconds_of_fits(model), contract.program(model.spots.size)
    pending = [by_asset[place] for place in unfitted(model)]
    fits = max([sum(pending) / _WORKERS, *pending]) + greeks * max(seconds_of_fits(model, contract.last_expiry))
    probes = 1e-9 * _PROBES * REPLICATES * program.nanoseconds if program else 0.0
    return LeastTime(fits + probes, sensitivities=_of_refits(model, inputs, contract.last_expiry))


def of_scenarios(contract: Contract, model: Model, count: int) -> LeastTime:
    """Return the least time for `count` scenarios. Each needs new fits, and a new policy if the script has a choice."""
    set_up = of_set_up(contract, model).price
    policy = _SURVEY_SECONDS if contract.has_early_exercise() and contract.program(model.spots.size) else 0.0
    return LeastTime(set_up, scenarios=count * (sum(seconds_of_fits(model)) / _WORKERS + policy + _SCENARIO_SECONDS))


def _of_refits(model: Model, inputs: Sequence[Input], horizon: float) -> float:
    """Return the seconds of the fits that the sensitivities to `inputs` need.

    Each number but a quote or a correlation has the fits that it moves made twice more, or four times if it is bumped.
    """
    levered = {place: asset for place, asset in enumerate(model.asset_models) if soundness.is_levered(asset)}
    by_asset = [(1 + (place in levered)) * seconds for place, seconds in enumerate(seconds_of_fits(model, horizon))]
    for_slopes = [_FITS_FOR_SLOPES * seconds for seconds in seconds_of_fits(model)]
    for place, asset in levered.items():
        periods = 1 + sum(knot < horizon for knot in asset.volatility_knots())
        for_slopes[place] += _LEVERAGES_FOR_SLOPES * periods * seconds_to_lever(asset, horizon)
    moving = (
        number.asset
        for number in inputs
        if not (number.is_of_surface or number.is_of_contract) and number.place[0] != "correlation"
    )
    refits = 2 * sum(sum(by_asset) if asset is None else by_asset[asset] for asset in moving)
    surfaces = {number.asset or 0 for number in inputs if number.is_of_surface}
    return (refits + sum(for_slopes[asset] for asset in surfaces)) / _WORKERS


def of_simulation(
    plan: Plan, corrections: range, stencils: Stencils | None, smooths: bool, inputs: Sequence[Input]
) -> LeastTime:
    """Return the least time for a Monte Carlo run.

    `stencils` has the Greeks that revalue. `smooths` says whether other Greeks come from a reverse pass.
    """
    problem, model = plan.problem, plan.problem.model
    block = Simulation(Prices(plan.source(0), plan, Tuning()), 0.95).least_seconds
    # A correction runs on its fine grid, and on one with half the steps.
    levels = 1 + sum(1.5 * 2.0**k for k in corrections)
    script = 1e-9 * REPLICATES * problem.reversible.nanoseconds if problem.reversible else 0.0
    reverse = _REVERSE_PASS * block * levels + _SMOOTHING_PILOT * script
    price = of_set_up(problem.contract, model).price + block * levels + reverse * smooths
    if stencils:
        stencils = widened(stencils, 1)
        revalued = Simulation(Prices(plan.source(0), plan, Tuning(), stencils=stencils), 0.95)
        by_asset = enumerate(seconds_of_fits(model, problem.horizon))
        fits = sum(
            seconds * len({*filter(None, (s.on_asset(at) for s in stencils.shifts))})
            for at, seconds in by_asset
            if seconds
        )
        price += fits / _WORKERS + revalued.least_seconds * levels
    bumped = sum(not soundness.has_adjoint(problem, number) for number in inputs)
    sensitivities = (
        reverse + _BUMPS * bumped * block * levels + _of_refits(model, inputs, problem.horizon) if inputs else 0.0
    )
    return LeastTime(
        price, block * (1 + levels) * bool(problem.program and needs_paths(problem.program)), sensitivities
    )


def of_exercise(solution: Solution, revaluations: int, inputs: Sequence[Input]) -> LeastTime:
    """Return the least time for a bracket whose Greeks take so many `revaluations`."""
    stages = solution.stages
    problem, calls = stages.problem, (_TABLE_WALK if solution.knots else _REGRESSION_WALK) * solution.tile_nanoseconds
    walk = 1e-9 * (calls + REPLICATES * solution.path_nanoseconds)
    levels = 1 + 2 * len(problem.corrections_from(sum(stages.step_counts)))
    policy = 1e-9 * training.least_nanoseconds(solution.design) if solution.design else 0.0
    if problem.program:
        policy = _SURVEY_SECONDS + _POLICY_WALKS * walk
    bounds = walk * (1 + levels * (1 + revaluations))
    fits = of_set_up(problem.contract, problem.model).price + revaluations * max(seconds_of_fits(problem.model))
    # One worker makes the table for the summary, and then the others make it for their first paths.
    price = fits + policy + 2e-9 * solution.table_nanoseconds(revaluations) + bounds
    sensitivities = (
        _REVERSE_PASS * walk * levels + _of_refits(problem.model, inputs, problem.horizon) if inputs else 0.0
    )
    return LeastTime(price, _FLOWS_WALKS * walk * bool(problem.program), sensitivities)
