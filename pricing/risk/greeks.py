"""Which estimator of each Greek is valid for a contract and a model, and how far to move each input at first."""

import heapq
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pricing.arrays import Vector
from pricing.errors import Notice, refuse
from pricing.market.dates import NO_TIME
from pricing.models.base import AssetModel, Model
from pricing.request import GreekName, Method
from pricing.risk.stencils import Axes, Axis, Stencils
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem

# A gamma matrix by bumps takes 2n(n + 1) revaluations.
_MOST_ASSETS_BUMPED_BY_DEFAULT, _MOST_ASSETS_BUMPED = 3, 20
# Limits on the scale of a log-spot. Below the first, rounding would swamp a difference; above the second, a bump would
# pass a spot of 0.
_LEAST_SCALE, _LARGEST_SCALE = 1e-4, 0.5
# Paths with under this share of the typical deviation stand still. They put kinks in the price but do not bend it, so
# the scale is then the second share, at which the other paths are still seen to move.
_STILL, _STILL_SCALE = 0.01, 0.25
_LEAST_VOLATILITY_SCALE, _SCALE_AT_NO_VOLATILITY = 1e-3, 0.02
# Early exercise sets in as the rate passes 0, so its price bends over twice the rate, kept within these.
_EXERCISE_RATE_SCALES = (0.003, 0.03)
# The first bumps, as shares of the scale. The truncation that is counted is about a sixth of a bump's square. Noise
# grows as a bump shrinks, so noisy bumps start as wide as the default tolerance allows.
CERTAIN_BUMP, SMOOTH_BUMP, NOISY_BUMP = 3e-3, 0.06, 0.2
# Across a discontinuity, noise grows as a bump shrinks, and the bump with the least total error goes as about the sixth
# root of one over the paths (Glasserman 2004, table 7.1). On a worst-of note that bump is the whole scale at this many
# paths.
_PATHS_OF_WIDEST_BUMP = 15_000
# Two steps down must leave the spot well above 0.
_LONGEST_SPOT_STEP = 0.2
# A price is singular at no volatility, which is two scales away. Two steps of this share stop short of that.
_LONGEST_VOLATILITY_STEP = 0.6
# A discontinuity is blurred over this share of the deviation between dates, to each side. The bias is then about 0.1%
# of a normal density.
_BLUR = 0.9
# A condition starts to bend the price when the spot is this many deviations from it. Bumps then stop well short of it.
_IN_REACH = 3.0
# If Heston's spot has a smaller loading than this on noise that its variance does not share, integrating that noise out
# cannot smooth the payoff.
_LEAST_FREE_LOADING = 0.05
# A spot that is not random has no typical move to judge a Greek's size by. A desk's usual 1% stands in.
_CERTAIN_MOVE = 0.01


def calm_deviations(model: Model, time: float) -> Vector:
    """[asset]: the standard deviation of the log-spot by `time`, on the calm paths."""
    calm = np.sqrt([max(asset.calm_variance(time), 0.0) for asset in model.asset_models])
    return np.where(calm > _STILL * model.deviation(time), calm, _STILL_SCALE * model.deviation(time))


def _deviations_between_dates(problem: Problem) -> Vector:
    """The standard deviation of the calmest asset's log-spot, from each of the contract's dates to the next."""
    model, times = problem.model, np.array([0.0, *problem.needs.dates])
    spans = np.diff(times).round(6).tolist()
    calm = {span: calm_deviations(model, span).min() for span in set(spans)}
    jumps = [sum(source.variance_rate for source in asset.jump_sources) for asset in model.asset_models]
    variances = np.diff(model.total_variance(times).clip(0) + np.outer(times, jumps), axis=0)
    return np.minimum(np.sqrt(variances.min(axis=1).clip(0)), [calm[span] for span in spans])


def widths_of_blurs(problem: Problem, blurs: Collection[float]) -> dict[float, Vector]:
    """For each blur but 0, the widths [occurrence] over which the script's comparisons are spread."""
    deviations = _deviations_between_dates(problem) if any(blurs) else np.zeros(0)
    return {blur: problem.contract.blur_widths(problem.assets, blur * deviations) for blur in blurs if blur}


def times_to_feature(problem: Problem, more_features: Sequence[tuple[float, float]] = ()) -> Vector:
    """[asset]: how long the spot diffuses before it meets a kink or a jump. See `Contract.earlier_features`."""
    model, times = problem.model, np.full(problem.assets, problem.contract.first_feature())
    for date, distance in heapq.merge(problem.contract.earlier_features(), more_features):
        if date >= times.max():
            break
        drops = sum(model.cash_dividends(date).values()) / model.spots
        drifts = abs(model.log_growth(np.array([date]))[0]) + drops
        reaches = _IN_REACH * np.maximum(model.deviation(date), _LEAST_SCALE)
        times = np.minimum(times, date * np.maximum((distance - drifts) / reaches, 1.0) ** 2)
    return times


def _spot_axes(problem: Problem, times: Vector, life: float) -> tuple[Axis, ...]:
    """The axis of each spot.

    Its scale is the spot's calm deviation over its time in `times`, or less near a barrier.
    """
    model, (low, high) = problem.model, problem.smooth_range
    by_time = {time: calm_deviations(model, time) for time in set(times.tolist())}
    scales = np.array([by_time[time][asset] for asset, time in enumerate(times.tolist())])
    below, above = (problem.level - low) / problem.scale, (high - problem.level) / problem.scale
    if problem.needs.continuous and problem.horizon:
        # Until the first change in the market the spot moves only so far. A barrier within that reach is sharp.
        first = float(problem.dates[1])
        drop = model.cash_dividends(first).get(first, 0.0) / model.spots
        scales = np.minimum(scales, np.maximum(model.deviation(first), np.minimum(below - drop, above)))
    if problem.assets > 1 or problem.level < 0 or not below + above:
        below = above = min(below, above) or 1e-3 * max(scales.min(), _LEAST_SCALE)
    # A corridor that is narrower than the spot's own deviation sets the scale instead.
    scales = np.minimum(np.clip(scales, _LEAST_SCALE, _LARGEST_SCALE), below + above)
    moves = model.deviation(life).clip(max=_LARGEST_SCALE)
    moves = np.where(moves < _LEAST_SCALE, _CERTAIN_MOVE, moves)
    longest = (
        min(asset.finest_spot_move(problem.greek_moves.sticky), _LONGEST_SPOT_STEP) for asset in model.asset_models
    )
    by_asset = zip(scales.tolist(), moves.tolist(), model.spots.tolist(), longest, strict=True)
    return tuple(Axis(scale, move, spot, below, above, longest_step=step) for scale, move, spot, step in by_asset)


def _volatility_room(asset: AssetModel, life: float) -> float:
    """How far all volatilities can fall before one is 0, or the total variance falls from one knot to the next."""
    knots = np.array([0.0, *(knot for knot in asset.volatility_knots() if 0 < knot < life), life])
    slopes = np.diff(np.sqrt(asset.variance(knots).clip(0))) / np.diff(np.sqrt(knots))
    return float(max(min([*asset.volatility_inputs(), *slopes]), 0.0))


def _volatility_axes(problem: Problem, life: float) -> Iterator[Axis]:
    for asset in problem.model.asset_models:
        typical = math.sqrt(max(asset.variance(np.array([life]))[0], 0.0) / life)
        calm = float(calm_deviations(asset, life)[0]) / math.sqrt(life)
        room = _volatility_room(asset, life)
        # A covariance goes as the root of a stretch's variance, so it bends over the move that would use that up.
        bend = min(0.5 * calm, room) if problem.assets > 1 else 0.5 * calm
        scale = max(bend, _LEAST_VOLATILITY_SCALE) if typical else _SCALE_AT_NO_VOLATILITY
        yield Axis(scale, max(typical, scale), room_below=room, longest_step=_LONGEST_VOLATILITY_STEP * scale)


def axes_of(problem: Problem, times: Vector | float, bump: float, first_date: float | None = None) -> Axes:
    """The axes of the spots, the volatilities, the rate and time.

    The `times` are how long each spot diffuses before it meets the payoff's nearest feature.
    """
    model, contract = problem.model, problem.contract
    life = (contract.inner_contract() or contract).expiry or 1.0
    spots, time = _spot_axes(problem, np.broadcast_to(times, problem.assets), life), float(np.min(times))
    # The rate moves every asset, and the calmest is the first that it carries across a barrier or a payoff's jump.
    calm = calm_deviations(model, life)
    deviation = calm.min() if contract.has_cliffs() else calm.max()
    rate_scale = float(np.clip(deviation, _LEAST_SCALE, _LARGEST_SCALE)) / life
    if contract.has_early_exercise():
        mean_rate = abs(model.log_discount(np.array([life]))[0]) / life
        rate_scale = min(rate_scale, float(np.clip(2 * mean_rate, *_EXERCISE_RATE_SCALES)))
    # Time may run back freely, but forward only until a date comes or a curve has a knot.
    first = first_date or next((date for date in problem.dates.tolist() if date > NO_TIME), 1.0)
    time_to_next_change = min([first, *(knot for knot in model.breakpoints(continuous=True) if knot > NO_TIME)])
    if problem.needs.continuous:  # it takes the spot this long to diffuse across its scale
        time *= min(min(axis.scale for axis in spots) / (calm_deviations(model, time).min() + 1e-300), 1.0) ** 2
    elapsed = Axis(0.5 * max(time, 1e-3 * first), life, room_above=0.9 * time_to_next_change)
    volatilities = tuple(_volatility_axes(problem, life))
    rate = Axis(rate_scale, 1 / life)
    axes = Axes(spots, volatilities, rate, elapsed, bump, seeks_kinks=problem.is_certain, moves=problem.greek_moves)
    return replace(axes, unread=problem.unread_assets)


def widened(stencils: Stencils, paths: float) -> Stencils:
    """The stencils with the first bumps that suit a run of about this many paths."""
    axes, share = stencils.axes, min((_PATHS_OF_WIDEST_BUMP / paths) ** (1 / 6), 1.0)
    return replace(stencils, axes=replace(axes, widening=max(share / axes.bump, 1.0))) if axes.jump else stencils


def stencils_of(methods: Mapping[str, str], axes: Axes) -> Stencils:
    if methods.get("gamma") == "mixed":
        return Stencils({"delta": "pathwise", **methods}, axes)
    if "gamma" in methods and len(axes.spots) > _MOST_ASSETS_BUMPED:
        detail = f"This gamma needs a revaluation for each pair of assets, so it takes at most {_MOST_ASSETS_BUMPED}."
        raise refuse("/greeks", f"{detail} Drop it, or use fewer assets.")
    # Delta shows a kink, and whether a given bump reaches an exercise boundary. Gamma's points give it for nothing.
    wants_delta = axes.seeks_kinks or ("gamma" in methods and axes.moves.bumps.spot)
    return Stencils({"delta": "bump", **methods} if wants_delta else methods, axes)


def _always_diffuses(problem: Problem) -> bool:
    """Whether there is free noise between any two dates, to smooth with or to take a likelihood from."""
    model = problem.model
    least = min(value for asset in model.asset_models for value in asset.volatility_inputs())
    moves = least > 0 and np.all(np.diff(model.total_variance(problem.dates), axis=0) > 0)
    return bool(moves and (problem.assets > 1 or abs(model.asset_models[0].driver_loadings[-1]) > _LEAST_FREE_LOADING))


def _has_likelihood(plan: Plan) -> bool:
    """Whether the paths have a density that a likelihood ratio can be taken of."""
    problem = plan.problem
    normal_steps = problem.has_normal_steps and not problem.has_dividends and not problem.jump_rows
    # Heston's variance touches 0, where a step has no density.
    has_density = not problem.traits.has_skew and np.linalg.matrix_rank(problem.model.loadings) == problem.assets
    # A low or a high jumps across a level as the spot today moves, which no likelihood shows.
    plain = (
        problem.horizon > 0
        and not problem.needs.watches
        and not problem.contract.inner_contract()
        and not plan.conditioning
    )
    return normal_steps and has_density and plain and _always_diffuses(problem)


def _is_lipschitz(plan: Plan) -> bool:
    """Whether the payoff, as planned, has no discontinuity as a path moves."""
    problem = plan.problem
    if problem.is_certain or (plan.conditioning and _always_diffuses(problem)):
        return True
    smoothed = not problem.needs.continuous or problem.contract.bridges_smooth(problem.assets)
    if not problem.contract.has_barrier():
        return problem.contract.is_continuous() and smoothed
    # A bridge smooths a barrier only while there is diffusion after every drop.
    return problem.contract.is_continuous() and smoothed and not problem.has_dividends


def _smoothing_can_vanish(plan: Plan) -> bool:
    """Whether the smoothing rests on the variance of single steps, which can be all but 0.

    Pathwise slopes are then too rare and steep for a sample to see.
    """
    by_steps = plan.conditioning == "survival" or plan.problem.contract.has_barrier()
    return by_steps and (plan.problem.traits.variance_can_vanish or not _always_diffuses(plan.problem))


def wants_conditioning(problem: Problem, names: Sequence[GreekName], method: Method) -> bool | None:
    """Whether these Greeks need conditioning or are better off without it; None leaves it to the pilot."""
    if not names:
        return None
    if method.greeks_by in ("likelihood_ratio", "adjoint"):
        return False
    if not problem.contract.is_continuous():
        # Without normal steps only the last one is integrated out, and that shrinks with every level.
        return problem.has_normal_steps or not problem.contract.blur_order()
    if "gamma" in names and problem.bias_order and problem.has_normal_steps:
        return True  # a kink would make every level's gamma noisy, and paths are dear
    # Each revaluation would solve for the factor again, in every term.
    return None if problem.assets <= _MOST_ASSETS_BUMPED_BY_DEFAULT and len(problem.needs.dates) == 1 else False


def _escapes_the_likelihood(problem: Problem, name: GreekName) -> bool:
    """Whether the Greek's input moves a path discontinuously, which the likelihood of its normal steps leaves out.

    Time changes how many jumps or switches of regime come. A spot changes which of several assets a bridge follows.
    """
    if name in ("delta", "gamma"):
        return problem.needs.continuous and problem.assets > 1
    return name == "theta" and name in problem.traits.rough_greeks


def _estimator(plan: Plan, name: GreekName, greeks_by: str) -> str:
    """The estimator of one Greek: bump, pathwise, likelihood_ratio or mixed.

    A `greeks_by` that is invalid is refused.
    """
    problem, lipschitz, likelihood = plan.problem, _is_lipschitz(plan), _has_likelihood(plan)
    if problem.greek_moves.bump_of(name):
        return "bump"
    pathwise = lipschitz and name not in problem.traits.rough_greeks
    if greeks_by == "pathwise" and not pathwise:
        cause = f"This model's paths can jump as {name}'s input moves" if lipschitz else "The payoff jumps"
        usable = "auto, bump, likelihood_ratio" if likelihood else "auto, bump"
        raise refuse("/method/greeks_by", f"{cause}, so a pathwise {name} would be wrong. Use: {usable}.")
    if greeks_by == "bump" or problem.is_certain or (_smoothing_can_vanish(plan) and greeks_by != "likelihood_ratio"):
        return "bump"
    if greeks_by == "likelihood_ratio":
        if likelihood:
            return "bump" if _escapes_the_likelihood(problem, name) else greeks_by
        usable = "auto, bump, pathwise" if pathwise else "auto, bump"
        needs = "steps with a known volatility, without conditioning, cash dividends or monitored jumps"
        raise refuse("/method/greeks_by", f"A likelihood ratio needs {needs}. Use: {usable}.")
    if not pathwise:
        one_step = likelihood and plan.grid.steps == 1 and problem.traits.is_lognormal and not problem.bias_order
        return "likelihood_ratio" if one_step and not lipschitz else "bump"
    if name != "gamma" or (greeks_by == "pathwise" and plan.conditioning == "factor" and _always_diffuses(problem)):
        return "pathwise"
    reads_spot = problem.needs.continuous or problem.needs.dates[0] == 0
    wants_mixed = greeks_by == "pathwise" or problem.assets > _MOST_ASSETS_BUMPED_BY_DEFAULT
    return "mixed" if wants_mixed and likelihood and not reads_spot else "bump"


def _first_blur(problem: Problem) -> float:
    """The blur to start with, which is narrower if the script reads a low or a high near its level.

    A low's density ends at today's spot. A blur that went far past that would have a bias that no check shows.
    """
    if not problem.needs.watches:
        return _BLUR
    distance_to_edge = min(abs(edge - problem.level) for edge in problem.smooth_range) / problem.scale
    return min(_BLUR, max(distance_to_edge, _LEAST_SCALE) / (float(widths_of_blurs(problem, [1.0])[1.0].max()) or 1.0))


def simulated_axes(plan: Plan, only_bumps: bool = True) -> Axes:
    """The axes for a simulation's bumps, with the size of the payoff's discontinuities and any blur of them."""
    problem, smooth = plan.problem, _is_lipschitz(plan) and not _smoothing_can_vanish(plan)
    blurs = not smooth and not plan.conditioning and only_bumps
    order, bump = problem.contract.blur_order() if blurs else None, CERTAIN_BUMP if problem.is_certain else NOISY_BUMP
    axes = replace(axes_of(problem, times_to_feature(problem), bump), jump=0.0 if smooth else problem.unseen)
    if order and (program := problem.reversible):
        gaps = np.diff(np.unique([0.0, *program.times[program.pays | program.stops].clip(0)]))
        scale = float(calm_deviations(problem.model, float(np.median(gaps))).min()) if gaps.size else 0.0
        axes = replace(axes, blur=_first_blur(problem), blur_order=order, blurred_scale=scale)
    arrivals = tuple((source.intensity, problem.effect_of(source.reach)) for source in problem.jump_sources)
    return replace(axes, arrivals=arrivals)


def plan_greeks(plan: Plan, names: Sequence[GreekName], method: Method) -> Stencils | None:
    methods: dict[str, str] = {name: _estimator(plan, name, method.greeks_by) for name in names}
    return stencils_of(methods, simulated_axes(plan, set(methods.values()) == {"bump"})) if names else None


def estimator_notices(plan: Plan, names: Sequence[GreekName], method: Method) -> Iterator[Notice]:
    if method.greeks_by == "pathwise" and _smoothing_can_vanish(plan):
        cause = "The variance can reach 0, where a barrier's pathwise slopes are wrong"
        yield Notice("greeks_bumped", f"{cause}, so the Greeks are by `bump`.")
    escaping = ", ".join(name for name in names if _escapes_the_likelihood(plan.problem, name))
    if method.greeks_by == "likelihood_ratio" and escaping:
        yield Notice(
            "greeks_bumped", f"A likelihood ratio would miss a part of these, so they are by `bump`: {escaping}."
        )
