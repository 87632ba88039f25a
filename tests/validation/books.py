"""Random books whose every figure has a formula, in the shapes where shared paths could most easily hide an error."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from tests.support.requests import option, script
from tests.validation import fourier
from tests.validation.chance import Chance, rounded
from tests.validation.judging import in_units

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
    """A call on one asset, or a digital that pays 1 if each asset in `names`, one letter each, is above the strike."""

    names: str
    kind: str
    strike: float
    time: float
    units: float = 1.0


class Move(NamedTuple):
    """A spot's is relative. The first two are pairs of a name and a shift."""

    spots: tuple = ()
    volatilities: tuple = ()
    rate: float = 0.0
    correlation: float = 0.0
    years_earlier: float = 0.0

    def scenario(self):
        shifts = {name: {"spot_shift": own} for name, own in self.spots}
        shifts |= {name: {"volatility_shift": own} for name, own in self.volatilities}
        return {"shifts": shifts, "rate_shift": self.rate, "correlation_shift": self.correlation}


def moved_asset(asset, rate, spot_shift, volatility_shift):
    moved = asset | {"spot": 100 * (1 + spot_shift), "rate": rate}
    if asset["type"] == "local_vol":
        return moved | {"surface": asset["surface"] | {"sigma": asset["surface"]["sigma"] + 10 * volatility_shift}}
    if asset["type"] == "heston":
        return moved | {"v0": (math.sqrt(asset["v0"]) + volatility_shift) ** 2}
    return moved | {"volatility": asset["volatility"] + volatility_shift}


def _both_above(assets, correlation, strike, time):
    """Of two lognormal assets. The joint law's slope in the correlation is its density (Plackett, 1954)."""
    rate, deviations = assets[0]["rate"], np.array([own["volatility"] for own in assets]) * math.sqrt(time)
    a, b = (np.log([own["spot"] / strike for own in assets]) + rate * time) / deviations - deviations / 2
    r, weights = fourier.quadrature(np.linspace(0, correlation, 5))
    densities = np.exp((2 * r * a * b - a * a - b * b) / (2 - 2 * r * r)) / (2 * math.pi * np.sqrt(1 - r * r))
    return math.exp(-rate * time) * (stats.norm.cdf(a) * stats.norm.cdf(b) + weights @ densities)


def _cev(asset, kind, strike, time):
    """Schroder (1989), for β = ½."""
    spot, rate, discount = asset["spot"], asset["rate"], math.exp(-asset["rate"] * time)
    k = 2 * rate / (asset["surface"]["sigma"] ** 2 * math.expm1(rate * time))
    x, y = 2 * k * spot / discount, 2 * k * strike
    digital = discount * stats.ncx2.cdf(x, 2, y)
    return digital if kind == "binary" else spot * stats.ncx2.sf(y, 4, x) - strike * digital


def valuer(trades, market):
    """The book's value, as a function of a move."""
    assets = {own["name"]: own | {"rate": market["rate"]} for own in market["assets"]}

    @cache
    def pricer(name, kind, strike, time):
        return fourier.pricer(option(kind, strike=strike, expiry=time), assets[name], 1)

    @cache
    def price(names, kind, strike, time, move):
        time += move.years_earlier
        spots, volatilities, rate = dict(move.spots), dict(move.volatilities), market["rate"] + move.rate
        moved = [moved_asset(assets[name], rate, spots.get(name, 0.0), volatilities.get(name, 0.0)) for name in names]
        if len(moved) == 2:
            return _both_above(moved, market["correlation"] + move.correlation, strike, time)
        if moved[0]["type"] == "local_vol":
            return _cev(moved[0], kind, strike, time)
        return pricer(names, kind, strike, time)(moved[0])

    def value(move):
        return sum(quantity * leg.units * price(*leg[:4], move) for quantity, legs in trades for leg in legs)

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


def _worst_of(chance, _names, count):
    """Coupons on the worse of the two lognormal assets, which share the first one's paths."""

    def trade():
        strike, pair = chance.between(70, 105), chance.one_of("BC", "CB")
        coupons = [Leg(pair, "binary", strike, time, 25) for time in _DATES[-chance.one_of(2, 4) :]]
        return chance.one_of(1, 3, -1), [*coupons, Leg("A", "european", _strike(chance), 1.0)]

    return [trade() for _ in range(count)]


_SHAPES = {"mixed": lambda *_: [], "cluster": _cluster, "spreads": _spreads, "call spreads": _call_spreads, "far": _far}
_SHAPES |= {"worst-of": _worst_of}
SHAPES = list(_SHAPES)


def _payment(leg, names):
    spots = [f"spots[{names.index(name)}]" for name in leg.names]
    level = spots[0] if len(spots) == 1 else f"min({', '.join(spots)})"
    return f"({level} > {leg.strike})" if leg.kind == "binary" else f"max({level} - {leg.strike}, 0)"


def written(quantity, legs):
    names = list(dict.fromkeys(name for leg in legs for name in leg.names))
    if len(legs) == 1:
        _, kind, strike, time, units = legs[0]
        contract = option(kind, strike=strike, expiry=time, **({"cash": units} if kind == "binary" else {}))
    else:
        events = [{"dates": [leg.time], "do": f"pay({leg.units} * {_payment(leg, names)})"} for leg in legs]
        contract = script("", events=events, expiry=max(leg.time for leg in legs))
    return {"contract": contract, "assets": names, "quantity": quantity}


def _move(chance, names):
    def size(largest):
        return chance.one_of(-1, 1) * chance.log_between(1e-6, largest)

    kind = chance.one_of("spots", "spots", "spots", "volatilities", "rate", "correlation")
    if kind in ("spots", "volatilities"):
        return Move(**{kind: tuple((name, size(0.3 if kind == "spots" else 0.1)) for name in names)})
    return Move(**{kind: size(0.01 if kind == "rate" else 0.3)})


def _slopes(market, names):
    """By their pointers: the move that is a given change in each number."""
    found = {"/model/rate": lambda step: Move(rate=step), "/model/correlation": lambda step: Move(correlation=step)}
    for place, name in enumerate(names):
        found[f"/model/assets/{place}/spot"] = lambda step, name=name: Move(spots=((name, step / 100),))
        if "volatility" in market["assets"][place]:
            found[f"/model/assets/{place}/volatility"] = lambda step, name=name: Move(volatilities=((name, step),))
    return found


def families(index):
    """The shape of a draw, and the model of its first asset."""
    return SHAPES[index % len(SHAPES)], MODELS[index // len(SHAPES) % len(MODELS)]


def market_of(chance, model):
    assets = [
        {"name": name, "type": kind, "spot": 100, **_MODELS[kind](chance.between(0.15, 0.35))}
        for name, kind in zip(_NAMES, (model, MODELS[0], MODELS[0]), strict=True)
    ]
    return {"type": "multi_asset", "rate": 0.03, "correlation": chance.between(0, 0.6), "assets": assets}


def draw(seed, index):
    """Its request, and the true total, P&L in each scenario, and slope in each number asked for."""
    chance, (shape, model) = Chance(seed, index), families(index)
    names, count = _NAMES[: 3 if shape == "worst-of" else chance.one_of(1, 2, 3)], chance.one_of(2, 8, 40)
    market = market_of(chance, model)
    # The allowances for other trades' jumps would cover for a spread's.
    kinds = ["european"] if shape == "call spreads" else ["binary", "european"]
    trades = _SHAPES[shape](chance, names, count)
    trades += [_any_trade(chance, names, kinds) for _ in range(chance.one_of(2, 8, 40))]
    moves, value = [_move(chance, names) for _ in range(_SCENARIOS)], valuer(trades, market)
    asked = _slopes(market, names)
    body = {
        "model": market,
        "trades": [written(*own) for own in trades],
        "method": {"seed": index, "rel_tolerance": rounded(chance.log_between(3e-3, 3e-2)), "max_seconds": 2},
        "scenarios": [move.scenario() for move in moves],
        "sensitivities": list(asked),
    }
    slopes = {pointer: (value(move(_STEP)) - value(move(-_STEP))) / (2 * _STEP) for pointer, move in asked.items()}
    return body, (today := value(Move()), [value(move) - today for move in moves], slopes)


def misses(found, truths):
    """In half-widths for the total and the P&L, and in standard errors for the slopes."""

    def in_half_widths(own, truth):
        return in_units(abs(own["estimate"] - truth), own["confidence_interval"]["upper"] - own["estimate"])

    total, changes, slopes = truths
    by_pointer = {own["input"]: own for own in found["total"]["sensitivities"]}
    return {
        "total": [in_half_widths(found["total"], total)],
        "pnl": [in_half_widths(own["pnl"], truth) for own, truth in zip(found["scenarios"], changes, strict=True)],
        "slopes": [
            in_units(abs(by_pointer[pointer]["estimate"] - truth), by_pointer[pointer]["standard_error"])
            for pointer, truth in slopes.items()
        ],
    }
