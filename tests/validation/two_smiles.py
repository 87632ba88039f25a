"""A worst-of note on two correlated local volatilities, by Hundsdorfer and Verwer's splitting (in 't Hout, 2017)."""

from itertools import pairwise

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.linalg import solve_banded

from tests.validation import market
from tests.validation.mesh import Mesh

NOTIONAL = 100.0
# Steps along each spot at level 0. The cost goes as their square.
SPOT_STEPS = 64
# With this weight on its implicit stages the scheme damps the ringing of a jump.
THETA = 0.5 + 3**0.5 / 6


def _weights(spots):
    """[first | second derivative, below | at | above, node]. They are 0 at the two ends, where the value is flat."""
    below, above = np.diff(spots)[:-1], np.diff(spots)[1:]
    span = below + above
    first = [-above / (below * span), (above - below) / (below * above), below / (above * span)]
    second = [2 / (below * span), -2 / (below * above), 2 / (above * span)]
    return np.pad([first, second], ((0, 0), (0, 0), (1, 1)))


def _applied(bands, values, axis):
    """`values` are [first spot, second spot, layer]."""
    values, bands = values.swapaxes(0, axis), bands[:, :, None, None]
    out = bands[1] * values
    out[1:] += bands[0, 1:] * values[:-1]
    out[:-1] += bands[2, :-1] * values[1:]
    return out.swapaxes(0, axis)


def _solved(bands, values, axis):
    """(1 - bands)⁻¹ values."""
    values = values.swapaxes(0, axis)
    matrix = np.array([-np.roll(bands[2], 1), 1 - bands[1], -np.roll(bands[0], -1)])
    found = solve_banded((1, 1), matrix, values.reshape(len(values), -1), check_finite=False)
    return found.reshape(values.shape).swapaxes(0, axis)


def _step(values, model, meshes, weights, start, end):
    length, along, slopes = end - start, [], []
    for asset, mesh, (first, second) in zip(model["assets"], meshes, weights, strict=True):
        diffusion = mesh.spots * market.local_volatility(asset["surface"], (start + end) / 2, mesh.spots)
        drift = (model["rate"] - asset["dividend_yield"]) * mesh.spots
        along.append(length * (drift * first + diffusion**2 / 2 * second))
        slopes.append(diffusion * first)

    def change(values):
        parts = [_applied(bands, values, axis) for axis, bands in enumerate(along)]
        mixed = _applied(slopes[0], _applied(slopes[1], values, 1), 0)
        return parts[0] + parts[1] + length * model["correlation"] * mixed, parts

    def corrected(guess, parts):
        for axis, bands in enumerate(along):
            guess = _solved(THETA * bands, guess - THETA * parts[axis], axis)
        return guess

    at_end, parts = change(values)
    at_start, new_parts = change(corrected(values + at_end, parts))
    return corrected(values + (at_end + at_start) / 2, new_parts) * np.exp(-model["rate"] * length)


def _just_before(values, terms, date, above):
    """The layers are [not knocked in, knocked in]. The knock-in of a date comes before its payments."""
    if date in terms["coupon_dates"]:
        if date < terms["expiry"] and terms["call_level"]:
            values = values + above(terms["call_level"]) * (NOTIONAL - values)
        elif date < terms["expiry"]:
            values = np.minimum(values, NOTIONAL)
        values = values + terms["coupon"] * above(terms["coupon_barrier"])
    if date in terms["knock_in_dates"]:
        values = values[:, :, 1:] + above(terms["knock_in"]) * (values - values[:, :, 1:])
    return values


def figures(terms, model, greeks, level):
    """The price, and delta and gamma with the local volatilities held: over the `bump` if there is one."""
    dates, initial = sorted({*terms["coupon_dates"], *terms["knock_in_dates"]}), terms["initial"]
    shares = [1.0, *(terms[name] for name in ("coupon_barrier", "knock_in", "call_level") if terms[name])]
    changes = [time for asset in model["assets"] for time in asset["surface"]["times"]]
    meshes = [
        Mesh(
            asset | {"rate": model["rate"]},
            terms["expiry"],
            start * np.unique(shares),
            dates + changes,
            level,
            SPOT_STEPS,
        )
        for asset, start in zip(model["assets"], initial, strict=True)
    ]
    weights = [_weights(mesh.spots) for mesh in meshes]

    def above(share):
        return np.outer(*(mesh.above(share * start) for mesh, start in zip(meshes, initial, strict=True)))[:, :, None]

    worst = np.minimum.outer(*(mesh.spots / start for mesh, start in zip(meshes, initial, strict=True)))
    values = NOTIONAL * np.stack([np.ones_like(worst), np.minimum(worst, 1)], axis=2)
    for start, end in reversed(list(pairwise(meshes[0].dates))):
        values = _just_before(values, terms, end, above)
        for later, earlier in pairwise(meshes[0].times(start, end)):
            values = _step(values, model, meshes, weights, earlier, later)
    surface = RectBivariateSpline(*(mesh.spots for mesh in meshes), values[:, :, int(terms["knocked_in"])])
    spots = np.array([asset["spot"] for asset in model["assets"]])
    moves = spots * (terms["bump"] or 1e-4)
    near = surface(*(spot + move * np.array([-1, 0, 1]) for spot, move in zip(spots, moves, strict=True)))
    slope, value, bend = np.array([-0.5, 0, 0.5]), np.array([0, 1, 0]), np.array([1, -2, 1])
    gamma = [[bend @ near @ value, slope @ near @ slope], [slope @ near @ slope, value @ near @ bend]]
    delta = [slope @ near @ value, value @ near @ slope]
    return {"price": near[1, 1], "delta": delta / moves, "gamma": gamma / np.outer(moves, moves)}
