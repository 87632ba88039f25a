"""Scripts that count the dates below a level, and their prices under Black-Scholes by backward quadrature."""

import math
from itertools import pairwise

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import ndtr

from tests.validation import market

# Cells to one deviation of the shortest step at level 0, and deviations to each end.
CELLS, REACH = 6, 8
_COUNT = {"total": "if spot < level:\n  hits += 1", "in_a_row": "hits = hits + 1 if spot < level else 0"}
_THEN = {
    "knocks_in": ("if hits >= needed:\n  hit = True", "pay(max(strike - spot, 0) if hit else rebate)"),
    "stops": ("if hits >= needed:\n  pay(rebate)\n  stop()", "pay(max(strike - spot, 0))"),
}


def draw_terms(chance, level, strike, expiry):
    dates = chance.one_of(4, 6, 12, 26, 52)
    terms = {
        "level": level,
        "strike": strike,
        "needed": chance.one_of(2, 3, max(dates // 4, 2)),
        "rebate": 0.03 * strike,
    }
    kinds = {"counts": chance.one_of(*_COUNT), "then": chance.one_of(*_THEN)}
    return {"type": "counter", "expiry": expiry, "dates": dates, "parameters": terms} | kinds


def as_script(terms):
    each, last = _THEN[terms["then"]]
    events = [({"count": terms["dates"]}, f"{_COUNT[terms['counts']]}\n{each}"), ([terms["expiry"]], last)]
    state = {"hits": 0} | ({"hit": False} if terms["then"] == "knocks_in" else {})
    script = {"type": "script", "expiry": terms["expiry"], "parameters": terms["parameters"], "state": state}
    return script | {"events": [{"dates": dates, "do": text} for dates, text in events]}


def price(terms, model, level):
    """Values are constant on cells, and the level is an edge of two. The last row is for a count that was reached."""
    expiry, given = terms["expiry"], terms["parameters"]
    times, needed = np.linspace(0, expiry, terms["dates"] + 1), given["needed"]
    variances = np.diff([market.accrued(model["volatility"], time, 2) for time in times])
    means = np.diff([market.carry(model, time) for time in times]) - variances / 2
    width, start = math.sqrt(variances.mean()) / (CELLS << level), math.log(model["spot"] / given["level"])
    side = math.ceil((REACH * math.sqrt(variances.sum()) + abs(start) + abs(means).sum()) / width)
    edges = width * np.arange(-side, side + 1)
    kinked = np.minimum(edges, math.log(given["strike"] / given["level"]))
    put = (given["strike"] * np.diff(kinked) - given["level"] * np.diff(np.exp(kinked))) / width
    values = np.tile(put, (needed + 1, 1)) * market.discount(model, expiry)
    if terms["then"] == "knocks_in":
        values[:needed] = given["rebate"] * market.discount(model, expiry)
    for (_, time), mean, variance in reversed(list(zip(pairwise(times), means, variances, strict=True))):
        if terms["then"] == "stops":
            values[needed] = given["rebate"] * market.discount(model, time)
        above = values[:needed] if terms["counts"] == "total" else values[:1]
        values[:needed] = np.where(edges[1:] <= 0, values[1:], above)
        if time == times[1]:
            return float(np.diff(ndtr((edges - start - mean) / math.sqrt(variance))) @ values[0])
        chances = np.diff(ndtr((width * (np.arange(-side, side + 2) - 0.5) - mean) / math.sqrt(variance)))
        values = fftconvolve(np.pad(values, ((0, 0), (side, side)), "edge"), chances[None, ::-1], "valid", axes=1)
    raise AssertionError
