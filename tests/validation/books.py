"""Random books whose every figure has a formula, in the shapes where shared paths could most easily hide an error."""

import math
from functools import cache
from typing import NamedTuple

from scipy import stats

from tests.support.requests import option, script
from tests.validation import fourier
from tests.validation.chance import Chance, rounded

_NAMES, _DATES, _SCENARIOS, _STEP = "ABC", (0.25, 0.5, 0.75, 1.0), 8, 1e-5
_MODELS = {
    "black_scholes": lambda volatility: {"volatility": volatility},
    "merton": lambda volatility: {
        "volatility": volatility,
        "jumps": [{"intensity": 1, "log_mean": -0.1, "log_std": 0.1}],
    },
    "local_vol": lambda volatility: {"surface": {"type": "cev", "sigma": 10 * volatility, "beta": 0.5}},
    "heston": lambda volatility: {"v0": volatility**2, "theta": volatility**2, "kappa": 2, "xi": 0.3, "rho": -0.4},
}
MODELS = list(_MODELS)


class Leg(NamedTuple):
    """A call on one asset, or a digital that pays 1 above the strike."""

    name: str
    kind: str
    strike: float
    time: float
    units: float = 1.0


def _cev(asset, rate, kind, strike, time):
    """Schroder (1989), for β = ½."""
    spot, discount = asset["spot"], math.exp(-rate * time)
    k = 2 * rate / (asset["surface"]["sigma"] ** 2 * math.expm1(rate * time))
    x, y = 2 * k * spot / discount, 2 * k * strike
    digital = discount * stats.ncx2.cdf(x, 2, y)
    return digital if kind == "binary" else spot * stats.ncx2.sf(y, 4, x) - strike * digital


def valuer(trades, market):
    """The book's value, as a function of moves of the spots and the rate."""
    assets = {own["name"]: own | {"rate": market["rate"]} for own in market["assets"]}

    @cache
    def pricer(name, kind, strike, time):
        return fourier.pricer(option(kind, strike=strike, expiry=time), assets[name], 1)

    @cache
    def price(name, kind, strike, time, spot_shift, rate_shift):
        moved = assets[name] | {"spot": 100 * (1 + spot_shift), "rate": market["rate"] + rate_shift}
        if moved["type"] == "local_vol":
            return _cev(moved, moved["rate"], kind, strike, time)
        return pricer(name, kind, strike, time)(moved)

    def value(spot_shifts, rate_shift=0.0):
        legs = ((quantity, leg) for quantity, own in trades for leg in own)
        return sum(q * leg.units * price(*leg[:4], spot_shifts.get(leg.name, 0.0), rate_shift) for q, leg in legs)

    return value


def _strike(chance):
    return chance.between(85, 115)


def _any_trade(chance, names, kinds):
    dates = _DATES if chance.happens(0.5) else [chance.one_of(*_DATES)]
    kind, name, strike = chance.one_of(*kinds), chance.one_of(*names), _strike(chance)
    legs = [Leg(name, kind, strike, time, 20 if kind == "binary" else 1) for time in dates]
    if "binary" in kinds and chance.happens(0.3):
        legs.append(Leg(chance.one_of(*names), "binary", _strike(chance), 1.0, 10))
    return chance.one_of(1, 1, 2, -1), legs


def _cluster(chance, names, count):
    """They all jump on the same path."""
    strike, dates = _strike(chance), _DATES[-chance.one_of(1, 4) :]
    return [(1, [Leg(names[0], "binary", strike, time, 100 + number) for time in dates]) for number in range(count)]


def _spreads(chance, names, count):
    """They offset each other on nearly every path."""
    dates, found = _DATES[-chance.one_of(1, 4) :], []
    for _ in range(max(count // 8, 1)):
        strike, gap, quantity = _strike(chance), chance.log_between(1e-3, 1), chance.log_between(1, 100)
        for sign, own in ((1, strike), (-1, strike + gap)):
            found.append((sign * quantity, [Leg(names[0], "binary", own, time, 100) for time in dates]))
    return found


def _call_spreads(chance, names, count):
    """Neither leg jumps, but together they all but do."""
    strike, gap, found = chance.between(85, 135), chance.log_between(1e-2, 1), []
    for sign, own in ((1, strike), (-1, strike + gap)):
        found.append((sign * 100 / gap, [Leg(names[0], "european", own, time) for time in _DATES[-1 - (count > 8) :]]))
    return found


def _far(chance, names, _count):
    """A large holding with a term that few paths meet."""
    terms = Leg(names[0], "european", 90, 0.5), Leg(names[0], "binary", chance.between(150, 230), 1.0, 100)
    return [(chance.log_between(1, 100), list(terms))]


_SHAPES = {"mixed": lambda *_: [], "cluster": _cluster, "spreads": _spreads, "call spreads": _call_spreads, "far": _far}
SHAPES = list(_SHAPES)


def _written(quantity, legs):
    names = sorted({leg.name for leg in legs})
    if len(legs) == 1:
        _, kind, strike, time, units = legs[0]
        contract = option(kind, strike=strike, expiry=time, **({"cash": units} if kind == "binary" else {}))
    else:
        texts = {"binary": "pay({} * (spots[{}] > {}))", "european": "pay({} * max(spots[{}] - {}, 0))"}
        events = [
            {"dates": [leg.time], "do": texts[leg.kind].format(leg.units, names.index(leg.name), leg.strike)}
            for leg in legs
        ]
        contract = script("", events=events, expiry=max(leg.time for leg in legs))
    return {"contract": contract, "assets": names, "quantity": quantity}


def _move(chance, names):
    def size(largest):
        return chance.one_of(-1, 1) * chance.log_between(1e-6, largest)

    return ({}, size(0.01)) if chance.happens(0.2) else ({name: size(0.3) for name in names}, 0.0)


def families(index):
    """The shape of a draw, and the model of its first asset."""
    return SHAPES[index % len(SHAPES)], MODELS[index // len(SHAPES) % len(MODELS)]


def draw(seed, index):
    """Its request, and the true total, P&L in each scenario, and slope in each spot."""
    chance, (shape, model) = Chance(seed, index), families(index)
    names, count = _NAMES[: chance.one_of(1, 2, 3)], chance.one_of(2, 8, 40)
    assets = [
        {"name": name, "type": kind, "spot": 100, **_MODELS[kind](chance.between(0.15, 0.35))}
        for name, kind in zip(_NAMES, (model, MODELS[0], MODELS[0]), strict=True)
    ]
    market = {"type": "multi_asset", "rate": 0.03, "correlation": chance.between(0, 0.6), "assets": assets}
    # The allowances for other trades' jumps would cover for a spread's.
    kinds = ["european"] if shape == "call spreads" else ["binary", "european"]
    trades = _SHAPES[shape](chance, names, count)
    trades += [_any_trade(chance, names, kinds) for _ in range(chance.one_of(2, 8, 40))]
    moves, value = [_move(chance, names) for _ in range(_SCENARIOS)], valuer(trades, market)
    body = {
        "model": market,
        "trades": [_written(*own) for own in trades],
        "method": {"seed": index, "rel_tolerance": rounded(chance.log_between(3e-3, 3e-2)), "max_seconds": 2},
        "scenarios": [
            {"shifts": {name: {"spot_shift": own} for name, own in spots.items()}, "rate_shift": rate}
            for spots, rate in moves
        ],
        "sensitivities": [f"/model/assets/{place}/spot" for place in range(len(names))],
    }
    slopes = [(value({name: _STEP}) - value({name: -_STEP})) / (200 * _STEP) for name in names]
    return body, (value({}), [value(*move) - value({}) for move in moves], slopes)


def misses(found, truths):
    """In half-widths for the total and the P&L, and in standard errors for the slopes."""

    def in_half_widths(own, truth):
        return abs(own["estimate"] - truth) / (own["confidence_interval"]["upper"] - own["estimate"])

    total, changes, slopes = truths
    return {
        "total": [in_half_widths(found["total"], total)],
        "pnl": [in_half_widths(own["pnl"], truth) for own, truth in zip(found["scenarios"], changes, strict=True)],
        "slopes": [
            abs(own["estimate"] - truth) / (own["standard_error"] + 1e-300)
            for own, truth in zip(found["total"]["sensitivities"], slopes, strict=True)
        ],
    }
