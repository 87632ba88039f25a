"""What each date does to the value of a note with a choice, and of an average that may be exercised."""

from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from tests.validation import market
from tests.validation.solvers import solver

NOTIONAL = 100.0
# At level 0. The value has a kink across the averages, so they are many.
AVERAGES = 48


def just_before(terms, date, level, above, positive_part, held):
    """From the layers [not knocked in, knocked in] just after a date, or None at expiry.

    `above(x)` is 1 where the underlying's `level` is above x, and `positive_part` is as smooth as the mesh needs.
    """
    checks = market.dates(terms["observation_dates"], terms["expiry"])
    period, is_between = divmod(checks.index(date) + 1, len(checks) // terms["periods"])
    if held is None:
        held = NOTIONAL * np.array([1 + 0 * level, 1 - positive_part(1 - level / terms["strike"])])
    if not is_between:
        coupon, side = terms["coupon"] * above(terms["coupon_barrier"]), 1 if terms["choice"] == "exercise" else -1
        held = held + coupon * terms["forfeits_coupon"]
        if terms["first_right"] <= period < terms["periods"]:
            allowed = above(terms["allowed_above"]) if "allowed_above" in terms else 1.0
            held = held + allowed * side * np.array([positive_part(side * (terms["amount"] - own)) for own in held])
        if "call_level" in terms:
            held = held + above(terms["call_level"]) * (NOTIONAL - held)
        held = held + coupon * (not terms["forfeits_coupon"])
    return np.array([held[1] + above(terms["knock_in"]) * (held[0] - held[1]), held[1]])


def on_one_asset(positive_part, terms, model, mesh_for):
    dates = market.dates(terms["observation_dates"], terms["expiry"])
    names = ("coupon_barrier", "knock_in", "strike", "allowed_above", "call_level")
    mesh = mesh_for(terms["expiry"], [terms[name] for name in names if name in terms], dates)
    events = {date: partial(just_before, terms, date, mesh.spots, mesh.above, positive_part) for date in dates}
    equation, last = solver(mesh, model), events.pop(dates[-1])(None)
    return equation.read(equation.march(last, events), model["spot"])[0]


def early_average(positive_part, terms, model, mesh_for):
    """Each layer is for one average so far."""
    expiry, strike = terms["expiry"], terms["strike"]
    dates = market.dates(terms["fixings"], expiry)
    mesh = mesh_for(expiry, [strike], dates)
    equation, spots, width = solver(mesh, model), mesh.spots, strike * min(market.deviation(model, expiry), 0.5) / 3
    ends = np.arcsinh(np.array([-strike, spots[-1]]) / width)
    means = strike + width * np.sinh(np.linspace(*ends, AVERAGES * mesh.split + 1))

    def fix(count, held):
        after = means[:, None, None] + (spots - means[:, None, None]) / count
        cell, value = np.clip(np.searchsorted(means, after) - 1, 0, means.size - 2), 0.0
        for coefficient in CubicSpline(means, held).c:
            value = value * (after - means[cell]) + np.take_along_axis(coefficient, cell, axis=0)
        gain = market.sign(terms) * (after - strike)
        return value + positive_part(gain - value) if count >= terms["first_right"] else value

    events = {date: partial(fix, done + 1) for done, date in enumerate(dates)}
    return equation.read(equation.march(np.zeros((means.size, spots.size)), events), model["spot"])[0]
