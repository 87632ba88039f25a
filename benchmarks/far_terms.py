"""Scripts with a term that few paths meet or none, which is where an error bar is most easily too small."""

import math

import numpy as np
from scipy import integrate

from tests.support.requests import BLACK_SCHOLES, formula, half_width, option, price, script
from tests.validation.chance import Chance

HEADINGS = ["held", "worst miss, half-widths"]
_QUARTERS = [0.25, 0.5, 0.75, 1]
_METHODS = (
    {},
    {"paths": 4_096},
    {"abs_tolerance": 0.01},
    {"abs_tolerance": 0.01, "sampling": "pseudo", "variance_reduction": ["control_variate"]},
)


def _below(chance, model, nearest, farthest):
    """A level that many deviations below the spot."""
    return 100 * math.exp(-model["volatility"] * chance.between(nearest, farthest))


def _knock_in(chance, model):
    coupon, level, far = chance.between(0.3, 3), _below(chance, model, 0, 2.5), _below(chance, model, 2.5, 4.2)
    events = [(_QUARTERS, f"pay({coupon} * (spot > {level}))"), ([1], f"pay(spot if spot < {far} else 100)")]
    parts = [option("binary", strike=level, expiry=time, cash=coupon) for time in _QUARTERS]
    parts += [option("binary", strike=far, cash=100), option("binary", "put", far, pays="asset")]
    return events, sum(formula(part, model) for part in parts)


def _kink(chance, model):
    gearing, far = chance.log_between(1, 10), _below(chance, model, 2.5, 4.2)
    events = [([0.5], "pay(spot / 10)"), ([1], f"pay({gearing} * max({far} - spot, 0))")]
    return events, 10 + gearing * formula(option("european", "put", far), model)


def _up_and_back(chance, model):
    high, strike = _below(chance, model, -1.7, -0.9), _below(chance, model, -0.5, 0.5)
    events = [([0.5], f"hit = spot > {high}"), ([1], f"pay(hit * max({strike} - spot, 0))")]
    deviation, put = model["volatility"] * 0.5**0.5, option("european", "put", strike, 0.5)

    def weighted_put(normals):
        spots = 100 * np.exp(deviation * normals - deviation**2 / 2)
        puts = [formula(put, model | {"spot": spot}) for spot in spots.tolist()]
        return puts * np.exp(-(normals**2) / 2) / math.sqrt(2 * math.pi)

    start = math.log(high / 100) / deviation + deviation / 2
    return events, integrate.fixed_quad(weighted_put, start, start + 4, n=16)[0]


CASES = {
    "coupons and a far knock-in": _knock_in,
    "a smooth payment and a far put": _kink,
    "a put after a rise": _up_and_back,
}


def row(seeds, name, case):
    """Each seed has its own terms, and one of the methods."""
    misses = []
    for seed in range(seeds):
        chance = Chance(0, seed)
        model = BLACK_SCHOLES | {"rate": 0, "volatility": chance.between(0.1, 0.3)}
        events, value = case(chance, model)
        contract = script("", events=[{"dates": dates, "do": do} for dates, do in events], state={"hit": False})
        result = price(contract, model, seed=seed, **_METHODS[seed % len(_METHODS)])
        misses.append(abs(result["estimate"] - value) / half_width(result))
    return name, f"{np.mean(np.array(misses) <= 1):.1%}", f"{max(misses):.1f}"
