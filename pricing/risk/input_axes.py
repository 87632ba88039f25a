"""Over what move of each input the price bends, and how far that number can move."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pricing.market.curves import DiscountFactors, ImpliedVolatilities
from pricing.market.forwards import Forwards
from pricing.models.inputs import Input
from pricing.risk.stencils import Axes, Axis
from pricing.valuation.problem import Problem
from pricing.valuation.terms import can_make_jump, has_term, room_of_parameter, size_of_parameter

SINGULAR = 1e-6
"""A correlation matrix with an eigenvalue below this has no room to move."""
# A quote's scale is this share of a volatility's, since one quote alone soon makes an arbitrage with its neighbours.
_QUOTE_SHARE = 0.05
# A price bends no faster as the volatility of variance, or that of an exchange rate, falls below these.
_LEAST_XI, _LEAST_FX_VOLATILITY = 0.3, 0.1
# Nor does it bend faster as the mixing, or the volatility of rates, falls below these.
_LEAST_MIXING, _LEAST_RATE_VOLATILITY = 0.5, 0.005


def _holder(problem: Problem, number: Input) -> Any:
    """The part of the model that has this input as a field, or in a list that is a field."""
    names = [at for at, part in enumerate(number.place) if isinstance(part, str)]
    node: Any = problem.model
    for key in number.place[: names[-1]]:
        node = node[key] if isinstance(key, int) else getattr(node, key)
    return node


def _nonnegative_axis(size: float, value: float, ceiling: float = math.inf) -> Axis:
    """The axis of a number that cannot be negative, and whose typical move is `size`."""
    return Axis(0.5 * size, size, room_below=value, room_above=ceiling - value)


def _volatility_node_axis(axis: Axis, curve: ImpliedVolatilities, node: int) -> Axis:
    """The axis of one node of a volatility curve, which may move until total variance would fall on one side of it."""
    time, value = curve.times[node], curve.values[node]
    before = curve.values[node - 1] ** 2 * max(curve.times[node - 1], 0.0) if node else 0.0
    after = curve.values[node + 1] ** 2 * curve.times[node + 1] if node + 1 < len(curve.times) else math.inf
    below, above = (abs(math.sqrt(total / time) - value) if time else math.inf for total in (before, after))
    return replace(
        axis, scale=max(min(axis.scale, below, above), 0.01 * axis.scale), room_below=below, room_above=above
    )


def _correlation_axis(size: int, number: Input, least_eigenvalue: float) -> Axis:
    below = above = least_eigenvalue
    if not number.place[1:] and size > 1:
        below, above = number.value + 1 / (size - 1), 1 - number.value
    return Axis(min(0.5, max(min(below, above), SINGULAR)), 1.0, room_below=below, room_above=above)


def _model_parameter_axis(problem: Problem, number: Input, life: float) -> Axis:
    holder, value, deviation = _holder(problem, number), number.value, max(problem.deviation, 0.01)
    match number.fields[-1]:
        case "v0" | "theta":
            return _nonnegative_axis(max(value, 0.5 * max(holder.v0, holder.theta), 1e-4), value)
        case "kappa" | "intensity" | "switch_rates":
            return _nonnegative_axis(max(value, 0.5 / life), value)
        case "xi" | "fx_volatility":
            return _nonnegative_axis(max(value, _LEAST_XI if number.fields == ("xi",) else _LEAST_FX_VOLATILITY), value)
        case "rho" | "correlation":
            return Axis(max(min(0.5, 1 - abs(value)), 0.02), 1.0, room_below=1 + value, room_above=1 - value)
        case "log_mean" | "log_std":
            size = min(deviation / max(holder.intensity * life, 1.0) ** 0.5, 0.5)
            room = value if number.fields[-1] == "log_std" else math.inf
            # The peak of the density of where the jumps land.
            density = holder.intensity * life / math.hypot(holder.log_std, deviation) / math.sqrt(2 * math.pi)
            return Axis(size, 2 * size, room_below=room, crossings=density * problem.contract.has_cliffs())
        case "mixing":
            return _nonnegative_axis(max(value, _LEAST_MIXING), value)
        case "beta":
            size = 1 / max(abs(math.log(problem.model.spots[number.asset or 0])), 1.0)
            return Axis(0.5 * size, size, room_above=1 - value)
    return _nonnegative_axis(1.0 if number.fields == ("start",) else value or 0.02, value)


def _rate_model_axis(problem: Problem, number: Input, life: float) -> Axis:
    if number.fields[-1] != "correlation":
        least = _LEAST_RATE_VOLATILITY if number.fields[-1] == "volatility" else 0.5 / life
        return _nonnegative_axis(max(number.value, least), number.value)
    # The share of the rate's variance that no spot drives is all that is left for a higher correlation to take.
    independent_share = float(problem.model.rate_loadings[-1]) ** 2 if problem.model.random_rates else 1.0
    room = (
        1 - abs(number.value)
        if problem.assets == 1
        else independent_share * np.linalg.eigvalsh(problem.model.correlation_matrix)[0] / 2
    )
    below, above = (1 + number.value, 1 - number.value) if problem.assets == 1 else (room, room)
    return Axis(max(min(0.5, room), 0.02), 1.0, room_below=below, room_above=above)


def _term_axis(problem: Problem, axes: Axes, number: Input) -> Axis:
    """The axis of a point of the contract's funding curve, or of a script's parameter.

    A parameter is taken to bend the price over the same share of itself as a spot does.
    """
    holders = [part for part in problem.contract.parts if has_term(part, number.place)]
    if not number.is_parameter:
        curve = next((part.funding for part in holders), 0.0)
        if not isinstance(curve, DiscountFactors):
            return axes.rate
        return replace(axes.rate, unit=number.value * (curve.times[int(number.place[-1])] or 1.0))
    spot = min(axes.spots, key=lambda axis: axis.scale)
    unit = min((size_of_parameter(part, number.place) for part in holders), default=1.0)
    rooms = np.reshape([room_of_parameter(part, number.place) for part in holders], (-1, 2))
    below, above = (rooms.min(axis=0, initial=math.inf) / unit).tolist()
    is_smooth = not any(can_make_jump(part, number.place) for part in holders)
    return Axis(spot.scale, spot.typical_move, unit, below, above, is_smooth=is_smooth)


def _axis(problem: Problem, axes: Axes, number: Input, least_eigenvalue: float) -> Axis:
    if number.is_of_contract:
        return _term_axis(problem, axes, number)
    spot, volatility = axes.spots[number.asset or 0], axes.volatilities[number.asset or 0]
    holder, fields, life = _holder(problem, number), number.fields, axes.time.typical_move
    if fields == ("spot",):
        return spot
    if fields == ("correlation",):
        return _correlation_axis(problem.assets, number, least_eigenvalue)
    if fields == ("variance_correlation",):
        matrix = problem.model.variance_matrix
        return _correlation_axis(len(matrix), number, float(np.linalg.eigvalsh(matrix).min(initial=1.0)))
    if fields[0] == "rate_model":
        return _rate_model_axis(problem, number, life)
    if fields[-1] == "amount":
        return replace(spot, room_below=number.value / spot.unit, room_above=math.inf)
    if fields[-1] == "proportion":
        return replace(spot, unit=1 - number.value, room_below=number.value, room_above=0.5)
    if isinstance(holder, Forwards):
        return replace(spot, unit=number.value, room_below=math.inf, room_above=math.inf)
    if isinstance(holder, DiscountFactors):
        return replace(axes.rate, unit=number.value * (holder.times[int(number.place[-1])] or 1.0))
    if {"rate", "dividend_yield"} & set(fields):
        return axes.rate
    if isinstance(holder, ImpliedVolatilities):
        return _volatility_node_axis(volatility, holder, int(number.place[-1]))
    if fields[-1] in ("volatility", "volatilities", "values"):
        share = _QUOTE_SHARE if getattr(holder, "type", None) == "implied" else 1.0
        return replace(volatility, scale=share * volatility.scale, room_below=number.value)
    return _model_parameter_axis(problem, number, life)


def with_inputs(axes: Axes, problem: Problem, inputs: Sequence[Input]) -> Axes:
    least = float(np.linalg.eigvalsh(problem.model.correlation_matrix)[0])
    return replace(
        axes, inputs={number.pointer: (number.place, _axis(problem, axes, number, least)) for number in inputs}
    )
