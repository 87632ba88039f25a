"""Europeans, binaries and geometric Asians without cash dividends, from the moments of the log of what they pay on."""

import math
from itertools import pairwise

import numpy as np

from tests.validation import market
from tests.validation.pde import fixings

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)
# Bounds the cost where the transform hardly decays. The levels then disagree, and the draw is not judged.
MOST_PANELS = 400


def _heston_step(model, z, loading, length):
    """Heston's Riccati equation from any start, about its stable root (Albrecher et al., 2007)."""
    curvature, pull = model["xi"] ** 2 / 2, model["kappa"] - model["rho"] * model["xi"] * z
    root = np.sqrt(pull**2 - 2 * curvature * z * (z - 1))
    settled, decay = (pull - root) / (2 * curvature), np.exp(-root * length)
    denominator = 1 - (loading - settled) * curvature * (1 - decay) / root
    constant = model["kappa"] * model["theta"] * (settled * length - np.log(denominator) / curvature)
    return constant, settled + (loading - settled) * decay / denominator


def _two_regime_step(model, z, later, length):
    """exp((generator + exponents) × length) × later (Buffington and Elliott, 2002), by Sylvester's formula."""
    (_, leave), (back, _) = model["switch_rates"]
    first, second = (volatility**2 * z * (z - 1) / 2 for volatility in model["volatilities"])
    mean, gap = (first - leave + second - back) / 2, (first - leave - second + back) / 2
    root = np.sqrt(gap**2 + leave * back) + 1e-100
    fast = np.exp((mean + root) * length)
    odd = -fast * np.expm1(-2 * root * length) / (2 * root)
    even = fast - root * odd
    return (even + odd * gap) * later[0] + odd * leave * later[1], (even - odd * gap) * later[1] + odd * back * later[0]


def moment(model, dates, power, today):
    """E[(G / spot)^power] for the geometric mean G on `dates`: each step's return counts for the dates after it."""
    log, loading, by_regime = 0.0, 0.0, (1.0, 1.0)
    for count, (end, start) in enumerate(pairwise([*reversed(dates), today]), 1):
        z, length = power * count / len(dates), end - start
        log = log + z * (market.carry(model, end) - market.carry(model, start))
        for jump in model.get("jumps", []):
            # Merton (1976).
            size = np.expm1(z * jump["log_mean"] + (z * jump["log_std"]) ** 2 / 2)
            log = log + jump["intensity"] * length * (size - z * market.mean_jump(jump))
        if model["type"] == "heston":
            constant, loading = _heston_step(model, z, loading, length)
            log = log + constant
        elif model["type"] == "regime_switching":
            by_regime = _two_regime_step(model, z, by_regime, length)
        else:
            log = log + z * (z - 1) / 2 * length * market.forward(model["volatility"], start, end, 2)
    mixture = np.dot(model["start"], by_regime) if "start" in model else 1.0
    return mixture * np.exp(log + loading * model.get("v0", 0.0))


def quadrature(edges):
    """Gauss-Legendre nodes and weights on each panel."""
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (NODES + 1)).ravel(), (half * WEIGHTS).ravel()


def _frequencies(model, dates, moneyness, level):
    """Each level goes further out as well as finer, so that the levels' gap shows truncation too."""
    probes = np.geomspace(1, 1e6, 60)
    # Jumps make the transform dip and recover, so the diffusion alone says when it has died.
    alive = probes[np.abs(moment(model | {"jumps": []}, dates, 0.5 + 1j * probes, 0.0)) > 1e-8 / 30**level]
    end = 1.3 * max(alive, default=1.0)
    turning = abs(moneyness) + abs(market.carry(model, dates[-1])) + market.deviation(model, dates[-1])
    for jump in model.get("jumps", []):
        turning += abs(jump["log_mean"]) + jump["intensity"] * dates[-1] * abs(market.mean_jump(jump))
    panels = math.ceil(min(4 + end * turning / 8, MOST_PANELS) * 1.5**level)
    # The poles at ±i/2 need short panels near 0.
    return quadrature(np.union1d(np.linspace(0, end, panels + 1), np.geomspace(0.25, end, 14 + 2 * level)))


def pricer(contract, model, level):
    """The price as a function of a model near this one and of today's time, by Lewis's (2001) integral."""
    dates = fixings(contract, level) if contract["type"] == "asian" else [contract["expiry"]]
    strike, is_call = contract["strike"], contract["option"] == "call"
    u, weights = _frequencies(model, dates, math.log(model["spot"] / strike), level)
    z = 0.5 + 1j * u

    def price(model, today=0.0):
        spot = model["spot"]
        terms = weights * moment(model, dates, z, today) * (spot / strike) ** z / math.pi
        chance_above, mean_below = np.sum(terms / z).real, strike * np.sum(terms / (1 - z)).real
        mean = spot * moment(model, dates, np.array([1 + 0j]), today)[0].real
        asset, chance = (mean - mean_below, chance_above) if is_call else (mean_below, 1 - chance_above)
        if contract["type"] == "binary":
            paid = asset if contract.get("pays") == "asset" else contract.get("cash", 1.0) * chance
        else:
            paid = market.sign(contract) * (asset - strike * chance)
        return market.discount(model, contract["expiry"], today) * paid

    return price
