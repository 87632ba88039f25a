"""The formula for a contract under a model, where there is one."""

import math
from functools import singledispatch

import numpy as np

from pricing.contracts.asian import Asian
from pricing.contracts.barrier import Barrier
from pricing.contracts.base import Contract
from pricing.contracts.binary import Binary
from pricing.contracts.compound import Compound
from pricing.contracts.european import European, FinalValueOption
from pricing.contracts.lookback import Lookback
from pricing.contracts.underlying import THE_ASSET
from pricing.market import curves
from pricing.models.base import Model
from pricing.models.black_scholes import LognormalDiffusion
from pricing.reference import bridges, fourier, two_assets
from pricing.reference.normal import bivariate_cdf, black, black_legs, cdf, exchange


def closed_form(contract: Contract, model: Model, today: float = 0.0) -> float | None:
    """Return the contract's price by formula, or None if there is no formula.

    `today` lets a little time pass with the market unchanged, for theta.
    """
    horizon = (contract.inner_contract() or contract).expiry
    if model.cash_dividends(horizon) or (horizon and not model.traits.knows_forwards):
        return None
    try:
        with np.errstate(all="ignore"):
            value = _formula(contract, model, today if horizon else 0.0)
    except (OverflowError, ZeroDivisionError):
        return None
    return value if value is not None and math.isfinite(value) else None


def _market(contract: Contract, model: Model, today: float, time: float) -> bridges.Market:
    times = np.array([today, time])
    terms = (
        model.log_discount(times) + contract.log_funding(times),
        model.log_growth(times)[:, 0],
        model.total_variance(times)[:, 0],
    )
    return bridges.Market(float(model.spots[0]), *(float(later - earlier) for earlier, later in terms))


def _is_plain(contract: Contract, model: Model) -> bool:
    return model.traits.is_lognormal and contract.written_on is THE_ASSET


def _constant_market(contract: Contract, model: Model, today: float) -> bridges.Market | None:
    """Return the market up to the expiry if it is Black-Scholes with constant parameters and some variance, or None."""
    knots = model.breakpoints(continuous=True).union(curves.knots(contract.funding))
    if not _is_plain(contract, model) or any(time < contract.expiry for time in knots):
        return None
    market = _market(contract, model, today, contract.expiry)
    return market if market.variance > 0 else None


@singledispatch
def _formula(contract: Contract, model: Model, today: float) -> float | None:
    return None


@_formula.register(European)
@_formula.register(Binary)
def _final_value(contract: FinalValueOption, model: Model, today: float) -> float | None:
    if contract.written_on is not THE_ASSET:
        return two_assets.european(contract, model, today) if isinstance(contract, European) else None
    market, strike, sign = _market(contract, model, today, contract.expiry), contract.strike, contract.sign
    asset, forward, legs = model.asset_models[0], market.spot * math.exp(market.log_growth), None
    if strike <= 0 or contract.expiry == 0:
        legs = tuple(map(float, black_legs(forward, strike, 0.0, sign)))
    elif isinstance(asset, LognormalDiffusion):
        legs = fourier.merton_legs(asset, today, contract.expiry, forward, strike, sign)
    if legs is None:
        unit_legs = fourier.legs(asset, today, contract.expiry, np.array([math.log(forward / strike)]), sign)
        if unit_legs is None:
            return None
        legs = strike * unit_legs[0].item(), unit_legs[1].item()
    return math.exp(market.log_discount) * float(np.dot(contract.leg_sizes(), legs))


@_formula.register
def _geometric_asian(contract: Asian, model: Model, today: float) -> float | None:
    """Price a fully fixed Asian, or a geometric one, whose average has a normal log (Kemna and Vorst, 1990)."""
    market = _market(contract, model, today, contract.expiry)
    if contract.strike is not None and contract.fixings != "continuous" and not contract.dates.size:
        mean = math.exp(contract.past_share) if contract.average == "geometric" else contract.past_share
        return math.exp(market.log_discount) * max(contract.sign * (mean - contract.strike), 0.0)
    if contract.average != "geometric" or not _is_plain(contract, model):
        return None
    if contract.fixings == "continuous":
        if _constant_market(contract, model, today) is None:
            return None
        left = (contract.expiry - today) / (contract.expiry + contract.averaged_so_far())
        mean = math.log(market.spot) + left * market.drift / 2
        variance, covariance = left**2 * market.variance / 3, left * market.variance / 2
    else:
        weight = 1 / (contract.dates.size + len(contract.past_fixings))
        times = np.array([today, *np.where(contract.dates > 0, contract.dates, today)])
        totals, growth = (
            by_time[1:, 0] - by_time[0, 0] for by_time in (model.total_variance(times), model.log_growth(times))
        )
        logs = math.log(market.spot) + growth - 0.5 * totals
        mean, covariance = contract.past_share + weight * logs.sum(), weight * totals.sum()
        variance = np.diff(totals, prepend=0.0) @ (weight * np.arange(totals.size, 0, -1)) ** 2
    average = math.exp(mean + 0.5 * variance)
    if contract.strike is not None:
        return math.exp(market.log_discount) * black(average, contract.strike, variance, contract.sign)
    forward, ratio_variance = market.spot * math.exp(market.log_growth), market.variance + variance - 2 * covariance
    received, given = (forward, average)[:: int(contract.sign)]
    return math.exp(market.log_discount) * exchange(received, given, ratio_variance)


@_formula.register
def _barrier(contract: Barrier, model: Model, today: float) -> float | None:
    market = _constant_market(contract, model, today)
    stepped = isinstance(contract.upper, tuple) or isinstance(contract.lower, tuple)
    if market is None or ((stepped or contract.monitoring != "continuous") and not contract.is_hit(market.spot)):
        return None
    discount, sign = math.exp(market.log_discount), contract.sign
    if contract.is_hit(market.spot):
        survivor, alive, paid = 0.0, 0.0, float(not contract.touched)
    else:
        levels = (*(level.item() for level in contract.levels(np.zeros(1))), contract.strike)
        lower, upper, strike = (math.log(level / market.spot) if level > 0 else -math.inf for level in levels)
        if math.isinf(lower) and math.isinf(upper):
            return None
        in_the_money = (strike, math.inf) if sign > 0 else (-math.inf, strike)
        asset, chance = bridges.surviving_legs(market, lower, upper, *in_the_money)
        survivor = sign * (asset - contract.strike * chance)
        alive = bridges.surviving_legs(market, lower, upper, -math.inf, math.inf)[1]
        paid = bridges.paid_at_hit(market, lower, upper) if contract.pays_at_hit else 0.0
    if contract.knock == "in":
        plain = black(market.spot * math.exp(market.log_growth), contract.strike, market.variance, sign)
        return discount * (plain - survivor + alive * contract.rebate)
    return discount * survivor + contract.rebate * (paid if contract.pays_at_hit else discount * (1 - alive))


@_formula.register
def _lookback(contract: Lookback, model: Model, today: float) -> float | None:
    market, direction = _constant_market(contract, model, today), contract.direction
    if market is None or contract.monitoring != "continuous":
        return None
    reached = contract.hurdle(market.spot)
    against = market.spot * math.exp(market.log_growth) if contract.strike is None else contract.strike
    locked_in = direction * (reached - against)
    return math.exp(market.log_discount) * (locked_in + bridges.beyond_extreme(market, reached, direction))


@_formula.register
def _geske(contract: Compound, model: Model, today: float) -> float | None:
    """Price a compound option by Geske (1979), with forwards and total variances in place of constant parameters."""
    first, second, inner = (
        _market(contract, model, today, contract.expiry),
        _market(contract, model, today, contract.inner.expiry),
        contract.inner,
    )
    if not _is_plain(contract, model) or min(first.variance, inner.strike) <= 0:
        return None
    growth, discount = (
        math.exp(second.log_growth - first.log_growth),
        math.exp(second.log_discount - first.log_discount),
    )

    def inner_value(shock: float) -> float:
        spot = first.spot * math.exp(first.drift + math.sqrt(first.variance) * shock)
        return discount * black(spot * growth, inner.strike, second.variance - first.variance, inner.sign)

    low, high = -40.0, 40.0
    for _ in range(60):  # the shock at which the inner option is worth the strike
        middle = 0.5 * (low + high)
        low, high = (low, middle) if inner.sign * (inner_value(middle) - contract.strike) > 0 else (middle, high)
    side, deviations = contract.sign * inner.sign, np.sqrt([first.variance, second.variance])
    a, b = -low, (math.log(first.spot / inner.strike) + second.drift) / deviations[1]
    rho = contract.sign * deviations[0] / deviations[1]
    asset = bivariate_cdf(side * (a + deviations[0]), inner.sign * (b + deviations[1]), rho)
    legs = first.spot * math.exp(second.log_growth) * asset - inner.strike * bivariate_cdf(
        side * a, inner.sign * b, rho
    )
    premium = contract.strike * math.exp(first.log_discount) * cdf(side * a)
    return side * math.exp(second.log_discount) * legs - contract.sign * premium
