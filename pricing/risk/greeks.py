"""Which estimator of each Greek is valid for a contract and a model, and how far to move each input."""

import math
from collections.abc import Sequence

import numpy as np

from pricing.contracts.early_exercise import EarlyExercise
from pricing.errors import refuse
from pricing.request import GreekName, Method
from pricing.risk.stencils import Axes, Axis, Stencils, components
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem

_DEFAULT_TOLERANCE = 0.01
_MOST_ASSETS_BUMPED_BY_DEFAULT = 3
_MOST_ASSETS_BUMPED = 20
_LEAST_BEND = 1e-4


def axes_of(problem: Problem, bend_time: float, bump: float, first_date: float | None = None) -> Axes:
    """`bend_time` is how long the spot diffuses before it meets the payoff's nearest feature."""
    model, contract = problem.model, problem.contract
    horizon = (contract.inner_contract() or contract).expiry or 1.0
    bends = np.clip(np.sqrt(model.total_variance(np.array([bend_time]))[0].clip(0)), _LEAST_BEND, 0.5).tolist()
    low, high = contract.smooth_range(problem.level)
    below, above = (problem.level - low) / problem.scale, (high - problem.level) / problem.scale
    if problem.assets > 1 or problem.level < 0:
        below = above = min(below, above) or 1e-3 * min(bends)
    # A corridor that is narrower than the spot's own spread sets the scale instead.
    spots = tuple(
        Axis(min(bend, below + above), float(spot), below, above) for bend, spot in zip(bends, model.spots, strict=True)
    )
    typical = np.sqrt(model.total_variance(np.array([horizon]))[0].clip(0) / horizon).tolist()
    volatilities = tuple(
        Axis(max(0.5 * size, 1e-3) if size else 0.02, room_below=min(model.volatility_inputs())) for size in typical
    )
    rate = Axis(float(np.clip(model.spread(horizon).max(), _LEAST_BEND, 0.5)) / horizon)
    if isinstance(contract, EarlyExercise):  # it sets in as the rate passes 0, so the price bends sharply there
        rate = Axis(
            min(rate.bend, float(np.clip(2 * abs(model.log_discount(np.array([horizon]))[0]) / horizon, 0.003, 0.03)))
        )
    first = first_date or (float(problem.dates[1]) if problem.horizon else 1.0)
    return Axes(
        spots, volatilities, rate, Axis(0.5 * max(bend_time, first), room_above=0.9 * first, room_below=math.inf), bump
    )


def stencils_of(methods: dict[GreekName, str], axes: Axes, method: Method) -> Stencils:
    if methods.get("gamma") == "mixed":
        methods = {"delta": "pathwise", **methods}
    elif "gamma" in methods and len(axes.spots) > _MOST_ASSETS_BUMPED:
        detail = f"This gamma needs a revaluation for each pair of assets, so it takes at most {_MOST_ASSETS_BUMPED}."
        raise refuse("/greeks", f"{detail} Drop it, or use fewer assets.")
    parts = tuple(part for name, how in methods.items() for part in components(name, how, axes))
    return Stencils(parts, len(axes.spots), method.greeks_tolerance or (None if method.paths else _DEFAULT_TOLERANCE))


def _has_likelihood(plan: Plan) -> bool:
    problem, model = plan.problem, plan.problem.model
    normal_steps = model.has_normal_steps(problem.scheme) and not problem.has_dividends and not problem.jump_rows
    # Heston's variance touches 0, where a step has no density.
    spreads_out = (
        _never_still(problem) and not model.has_skew and np.linalg.matrix_rank(model.loadings) == problem.assets
    )
    return normal_steps and spreads_out and problem.horizon > 0 and not problem.contract.inner_contract()


def _never_still(problem: Problem) -> bool:
    """Whether free noise is there on every step, to smooth with or to take a likelihood from."""
    model = problem.model
    moves = np.all(np.diff(model.total_variance(problem.dates), axis=0) > 0) and min(model.volatility_inputs()) > 0
    return bool(moves and (problem.assets > 1 or abs(model.loadings[0, -1]) > 0.05))


def is_lipschitz(plan: Plan) -> bool:
    problem = plan.problem
    if plan.conditioning and _never_still(problem):
        return True
    # A bridge smooths a barrier only while there is diffusion after every jump, and no change of leading asset.
    sharp = problem.bias_order == 0.5 or (problem.uses_bridges and (problem.has_dividends or not _never_still(problem)))
    return problem.is_certain or (problem.contract.is_continuous() and not sharp)


def wants_conditioning(problem: Problem, names: Sequence[GreekName], method: Method) -> bool | None:
    """Whether these Greeks need conditioning or are better off without it; None leaves it to the pilot."""
    if not names:
        return None
    if method.greeks_by == "likelihood_ratio":
        return False
    if not problem.contract.is_continuous():
        return True
    # Each revaluation would solve for the factor again, in every term.
    return None if problem.assets <= _MOST_ASSETS_BUMPED_BY_DEFAULT and len(problem.needs.dates) == 1 else False


def plan_greeks(plan: Plan, names: Sequence[GreekName], method: Method, coupled: bool = False) -> Stencils | None:
    """`coupled` is for levels, across which likelihood ratios do not telescope."""
    if not names:
        return None
    problem, lipschitz, asked = plan.problem, is_lipschitz(plan), method.greeks_by
    likelihood = _has_likelihood(plan) and not plan.conditioning and not coupled
    reads_spot = problem.needs.continuous or problem.needs.dates[0] == 0
    mixable = lipschitz and likelihood and not reads_spot

    def choose(name: GreekName) -> str:
        pathwise = lipschitz and name not in problem.model.rough_greeks
        if asked == "pathwise" and not pathwise:
            cause = f"This model's paths can jump as {name}'s input moves" if lipschitz else "The payoff jumps"
            usable = "auto, bump" + ", likelihood_ratio" * likelihood
            raise refuse("/method/greeks_by", f"{cause}, so a pathwise {name} would be wrong. Use: {usable}.")
        if asked == "likelihood_ratio" and not likelihood and not problem.is_certain:
            usable = "auto, bump" + ", pathwise" * pathwise
            needs = "one level of steps with a known volatility, without conditioning, cash dividends or watched jumps"
            raise refuse("/method/greeks_by", f"A likelihood ratio needs {needs}. Use: {usable}.")
        if asked == "likelihood_ratio" and likelihood:
            return asked
        if asked == "bump" or not pathwise:
            few_steps = asked == "auto" and not lipschitz and likelihood and plan.grid.steps == 1
            return "likelihood_ratio" if few_steps and problem.model.is_lognormal else "bump"
        if name != "gamma":
            return "pathwise"
        if asked == "pathwise" and plan.conditioning == "factor" and _never_still(problem):
            return "pathwise"
        return (
            "mixed" if mixable and (asked == "pathwise" or problem.assets > _MOST_ASSETS_BUMPED_BY_DEFAULT) else "bump"
        )

    later = [date for date in problem.needs.dates if date > 0] or [0.0]
    bend_time = 0.7 * float(np.mean(later)) if problem.contract.prefers_principal_components() else later[0]
    axes = axes_of(problem, bend_time, bump=1e-3 if problem.is_certain else 0.1 if lipschitz else 0.25)
    return stencils_of({name: choose(name) for name in names}, axes, method)
