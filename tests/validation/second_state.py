"""Asians and lookbacks whose value is not homogeneous in the spot: under local volatility, or with cash dividends."""

import math
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from tests.validation import market, pde
from tests.validation.solvers import solver

# At level 0. The value is smooth in both, so a spline and Gauss's rule need few.
AVERAGES, TOUCH_LEVELS = 16, 12


def asian(contract, model, mesh_for):
    """Arithmetic, with a fixed strike. Each layer is a put for one mean that the fixings to come must reach."""
    expiry, dates, past = contract["expiry"], contract["fixings"], contract.get("past_fixings", [])
    count = len(dates) + len(past)
    needed = (count * contract["strike"] - sum(past)) / len(dates)
    mesh = mesh_for(expiry, [needed], dates)
    equation, spots = solver(mesh, model), mesh.spots
    # The mean needed is at most the whole sum, when one fixing is left and all before it were 0.
    width = needed * min(market.deviation(model, expiry), 0.5)
    ends = np.arcsinh(np.array([-needed, 2 * len(dates) * needed]) / width)
    steps = AVERAGES * mesh.split
    means = needed + width * np.sinh(np.linspace(*ends, steps + 1))

    def fix(left, held):
        if left == 1:
            return held * pde.positive_part(means[:, None, None] - spots) / count
        after = np.clip((left * means[:, None, None] - spots) / (left - 1), means[0], means[-1])
        cell = np.clip(np.searchsorted(means, after) - 1, 0, steps - 1)
        value = 0.0
        for coefficient in CubicSpline(means, held).c:
            value = value * (after - means[cell]) + np.take_along_axis(coefficient, cell, axis=0)
        return value

    events = {date: partial(fix, len(dates) - done) for done, date in enumerate(dates)}
    put = CubicSpline(means, equation.read(equation.march(np.ones(spots.size), events), model["spot"]))(needed)
    if contract["option"] == "put":
        return put
    # Parity. The first layer discounts from expiry, and the second gathers each fixing's excess.
    events = dict.fromkeys(dates, lambda held: np.array([held[0], held[1] + held[0] * (spots - needed) / count]))
    return put + equation.read(equation.march([np.ones(spots.size), 0 * spots], events), model["spot"])[1]


def lookback(contract, model, mesh_for):
    """The mean of an extreme is the integral, over levels beyond the extreme so far, of the chance of a touch."""
    expiry, spot, strike, sign = contract["expiry"], model["spot"], contract.get("strike"), market.sign(contract)
    is_maximum, extreme = pde.extreme_so_far(contract, spot)
    mesh, side = mesh_for(expiry, [extreme], []), 1 if is_maximum else -1
    # From the mesh's model, so that a shift leaves the levels where they are.
    width = market.deviation(mesh.model, expiry)
    span = math.asinh(abs(math.log(mesh.spots[-1 if is_maximum else 1] / extreme)) / width)
    nodes, weights = np.polynomial.legendre.leggauss(round(TOUCH_LEVELS * mesh.split**0.5))
    touch = {"expiry": expiry, "knock": "out", "rebate": 1.0, "rebate_paid": "expiry"}
    is_continuous = contract.get("monitoring", "continuous") == "continuous"
    touch["monitoring"] = "continuous" if is_continuous else pde.lookback_dates(contract)
    found = extreme * pde.cash(model, expiry)
    for stretched, weight in zip((nodes + 1) * span / 2, weights * span / 2, strict=True):
        level = extreme * math.exp(side * width * math.sinh(stretched))
        touched = pde.barrier(touch | {"upper" if is_maximum else "lower": level}, model, mesh_for)
        found += side * weight * level * width * math.cosh(stretched) * touched
    if strike:
        found = sign * (found - strike * pde.cash(model, expiry))
    else:
        found = sign * (pde.solved(mesh, model, mesh.spots) - found)
    return found


def figures(contract, model, greeks, level):
    found = pde.figures(contract, model, greeks, level, {"asian": asian, "lookback": lookback})
    if contract["type"] == "lookback" and pde.extreme_so_far(contract, model["spot"])[1] == model["spot"]:
        # The end of the integral moves with the spot, which these leave out.
        del found["delta"], found["gamma"]
    return found
