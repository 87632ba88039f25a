"""Lognormal assets, by quadrature. Each pricer is a function of the model and of today's time."""

import math
from itertools import pairwise

import numpy as np
from scipy.special import ive, ndtr

from tests.validation import market, pde
from tests.validation.fourier import quadrature

# Deviations beyond which a normal density is nothing.
REACH = 8
# Steps in the wedge's radius at level 0. The strike falls anywhere between two, so they must be fine.
RADII = 120


def _weights(contract, model):
    return contract["underlying"].get("weights", [1.0] * len(model["assets"]))


def log_forward(model, asset, today, expiry):
    own = asset | {"rate": model["rate"]}
    return math.log(asset["spot"]) + market.carry(own, expiry) - market.carry(own, today)


def covariance_of(model, today, expiry):
    total, correlation = np.zeros((2, 2)), model["correlation"]
    knots = [time for time in market.breaks(model) if today < time < expiry]
    for start, end in pairwise(sorted({today, expiry, *knots})):
        volatilities = np.sqrt([market.forward(asset["volatility"], start, end, 2) for asset in model["assets"]])
        total += np.outer(volatilities, volatilities) * (end - start)
    return total * [[1, correlation], [correlation, 1]]


def at_expiry(contract, level):
    """Given the second of two assets, the payoff is a sum of Black's (1976) options on the first."""
    expiry, strike, sign = contract["expiry"], contract["strike"], market.sign(contract)
    kind = contract["underlying"]["type"]

    def price(model, today=0.0):
        weights, covariance = _weights(contract, model), covariance_of(model, today, expiry)
        first, second = (
            weight * math.exp(log_forward(model, asset, today, expiry))
            for weight, asset in zip(weights, model["assets"], strict=True)
        )
        spread = math.sqrt(covariance[1, 1])
        shared = covariance[0, 1] / spread
        own = math.sqrt(covariance[0, 0] - shared**2)
        edges = np.linspace(-REACH - spread, REACH + spread + abs(shared), 30 * 2**level)
        if strike / second > 0:
            kink = math.log(strike / second) / spread + spread / 2
            edges = np.union1d(edges, np.clip(kink, edges[0], edges[-1]))
        z, mass = quadrature(edges)
        forward, other = first * np.exp(shared * z - shared**2 / 2), second * np.exp(spread * z - spread**2 / 2)

        def black(struck):
            d = np.log(forward / np.maximum(struck, 1e-100)) / own - own / 2
            if contract["type"] == "binary":
                return ndtr(sign * d)
            return sign * (forward * ndtr(sign * (d + own)) - struck * ndtr(sign * d))

        in_the_money = sign * (other - strike) > 0
        either_suffices = (kind == "max") == (sign > 0)
        if kind == "basket":
            paid = black(strike - other)
        elif contract["type"] == "binary":
            paid = np.where(in_the_money, 1.0, black(strike)) if either_suffices else in_the_money * black(strike)
        elif either_suffices:
            paid = market.intrinsic(contract, other) + black(np.where(in_the_money, other, strike))
        else:
            paid = in_the_money * (black(strike) - black(other))
        mean = mass * np.exp(-z * z / 2) @ paid / math.sqrt(2 * math.pi)
        return market.discount(model, expiry, today) * contract.get("cash", 1.0) * mean

    return price


def _above_barrier(contract, model):
    """Each asset's log-distance from the lower barrier, its drift and its volatility. The curves must be flat."""
    spots, volatilities = (np.array([asset[name] for asset in model["assets"]]) for name in ("spot", "volatility"))
    drifts = model["rate"] - np.array([market.dividend_yield(asset) for asset in model["assets"]]) - volatilities**2 / 2
    return np.log(spots * _weights(contract, model) / contract["lower"]), drifts, volatilities


def worst_of_independent(contract, level):
    """A down-and-out. The chance of all surviving to end above a level is a product, by reflection (Harrison, 1985)."""
    expiry, lower, strike = contract["expiry"], contract["lower"], contract["strike"]

    def price(model, today=0.0):
        time = expiry - today
        starts, drifts, volatilities = _above_barrier(contract, model)
        deviations = volatilities * math.sqrt(time)

        def survival(heights):
            direct, mirrored = (
                ndtr((side * starts + drifts * time - heights[:, None]) / deviations) for side in (1, -1)
            )
            return np.prod(direct - np.exp(-2 * drifts * starts / volatilities**2) * mirrored, axis=1)

        kink, alive = max(math.log(strike / lower), 0.0), survival(np.zeros(1))[0]
        top = max(kink, np.min(starts + drifts * time + deviations * (REACH + deviations)))
        is_call = contract["option"] == "call"
        heights, mass = quadrature(np.linspace(*((kink, top) if is_call else (0.0, kink)), 8 * 2**level))
        beyond = survival(heights) if is_call else alive - survival(heights)
        paid = lower * np.exp(heights) * mass @ beyond + is_call * max(lower - strike, 0.0) * alive
        return market.discount(model, expiry, today) * paid

    return price


def worst_of_two(contract, level):
    """A lower barrier on two correlated assets: Brownian motion killed on a wedge (Iyengar, 1985), with Girsanov."""
    expiry, lower = contract["expiry"], contract["lower"]
    vanilla = at_expiry(contract, level)

    def price(model, today=0.0):
        time, correlation = expiry - today, model["correlation"]
        starts, drifts, volatilities = _above_barrier(contract, model)
        # From a standard normal pair to the log-distances; the barriers are then at the angles 0 and `wedge`.
        mixing = volatilities[:, None] * math.sqrt(time) * [[math.sqrt(1 - correlation**2), correlation], [0, 1]]
        start, drift = np.linalg.solve(mixing, starts), np.linalg.solve(mixing, drifts * time)
        wedge, distance = math.acos(-correlation), math.hypot(*start)
        # The payoff bends on the ray where the assets are level, and on each ray where the worst is at the strike.
        level_ray = math.atan2(*np.linalg.solve(mixing, np.ones(2))[::-1])
        panels = 2 + 2 * level + int(distance / 2)
        sides = np.linspace(0, level_ray, panels + 1), np.linspace(level_ray, wedge, panels + 1)[1:]
        angles, angle_mass = quadrature(np.concatenate(sides))
        rays = np.array([np.cos(angles), np.sin(angles)])
        slopes = np.min(mixing @ rays, axis=0)
        centre = math.hypot(*(start + drift))
        radii = np.linspace(max(centre - REACH, 0.0), centre + REACH + mixing.max(), RADII * 2**level + 1)
        # The orders beyond this add under e⁻³² of the first.
        orders = math.pi / wedge * np.arange(1, 8 + REACH * math.sqrt(radii[-1] * distance) * wedge / math.pi)
        modes = ive(orders, distance * radii[:, None]) * np.sin(orders * math.atan2(start[1], start[0]))
        exponent = radii[:, None] * (drift @ rays) - drift @ (start + drift / 2) - (radii[:, None] - distance) ** 2 / 2
        density = 2 / wedge * radii[:, None] * np.exp(exponent) * (modes @ np.sin(orders[:, None] * angles))
        paid = market.intrinsic(contract, lower * np.exp(radii[:, None] * slopes))
        out = market.discount(model, expiry, today) * np.trapezoid(density * paid @ angle_mass, radii)
        return out if contract["knock"] == "out" else vanilla(model, today) - out

    return price


def early_exchange(contract, model, level):
    """With the second asset as numeraire, an option on one asset (Bjerksund and Stensland, 1993). Flat volatilities."""
    (first, second), (long, short) = model["assets"], _weights(contract, model)
    covariance = covariance_of(model, 0.0, 1.0)
    ratio = first | {"spot": long * first["spot"], "rate": market.dividend_yield(second)}
    ratio["volatility"] = math.sqrt(covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1])
    return pde.figures(contract | {"strike": -short * second["spot"]}, ratio, [], level)["price"]


def pricer(contract, model, level):
    if contract["type"] != "barrier":
        return at_expiry(contract, level)
    return (worst_of_two if len(model["assets"]) == 2 else worst_of_independent)(contract, level)
