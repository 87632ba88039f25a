"""A book's day against formulas: trades on dates of their own, with Greeks, a value at risk and a P&L explain."""

import math
from itertools import combinations_with_replacement, pairwise

import numpy as np

from tests.validation.books import MODELS, Leg, Move, market_of, moved_asset, valuer, written
from tests.validation.chance import Chance, rounded
from tests.validation.judging import in_units

_NAMES, _SCENARIOS, _LEVEL = "ABC", 40, 0.95
_OWN_SEEDS = 5 << 32
# For the references' differences: of a spot, relative; and of all else.
_SPOT_STEP, _STEP = 1e-3, 1e-5
KINDS = ["few dates", "daily dates"]


def families(index):
    return KINDS[index % len(KINDS)], MODELS[index // len(KINDS) % len(MODELS)]


def _note(chance):
    """Monthly digital coupons from a day of its own, and a call. The first coupon may be tomorrow's."""
    first, names = int(chance.log_between(1, 30)), chance.one_of("A", "A", "BC", "B")
    days = range(first, first + 30 * chance.one_of(3, 6, 12), 30)
    strike = chance.between(85, 110)
    coupons = [Leg(names, "binary", strike, day / 365, 5) for day in days]
    return chance.one_of(1, 2, -1), [*coupons, Leg("A", "european", chance.between(85, 115), days[-1] / 365)]


def _range_accrual(chance):
    strike = chance.between(90, 105)
    return 1, [Leg("A", "binary", strike, day / 365, 0.1) for day in range(2, 366, 2)]


def _greeks(value):
    def spot(**steps):
        return value(Move(spots=tuple((name, _SPOT_STEP * step) for name, step in steps.items())))

    def slope(move):
        return (value(move(_STEP)) - value(move(-_STEP))) / (2 * _STEP)

    step, gamma = 100 * _SPOT_STEP, np.zeros((3, 3))
    for (i, a), (j, b) in combinations_with_replacement(enumerate(_NAMES), 2):
        if a == b:
            gamma[i, j] = (spot(**{a: 1}) - 2 * spot() + spot(**{a: -1})) / step**2
        else:
            corners = (x * y * spot(**{a: x, b: y}) for x in (1, -1) for y in (1, -1))
            gamma[i, j] = gamma[j, i] = sum(corners) / (2 * step) ** 2
    return {
        "delta": [slope(lambda size, name=name: Move(spots=((name, size / 100),))) for name in _NAMES],
        "gamma": gamma,
        "vega": [slope(lambda size, name=name: Move(volatilities=((name, size),))) for name in _NAMES],
        "rho": slope(lambda size: Move(rate=size)),
        "theta": -slope(lambda size: Move(years_earlier=size)),
    }


def _daily_move(chance):
    common = chance.generator.normal()
    spots = [rounded(0.012 * (0.7 * common + 0.7 * chance.generator.normal())) for _ in _NAMES]
    volatilities = [rounded(-0.4 * spot + 0.002 * chance.generator.normal()) for spot in spots]
    return Move(tuple(zip(_NAMES, spots, strict=True)), tuple(zip(_NAMES, volatilities, strict=True)))


def _scenario(move):
    pairs = zip(move.spots, move.volatilities, strict=True)
    return {"shifts": {name: {"spot_shift": spot, "volatility_shift": size} for (name, spot), (_, size) in pairs}}


def _previous(chance, market, value):
    """The request's field, and the true profit from each cause."""
    days = chance.one_of(1, 3)
    then = _daily_move(chance)._replace(rate=0.0005, correlation=0.02, years_earlier=days / 365)
    shifts = zip(market["assets"], then.spots, then.volatilities, strict=True)
    assets = [moved_asset(asset, None, spot, size) for asset, (_, spot), (_, size) in shifts]
    model = market | {"assets": assets, "rate": market["rate"] + then.rate}
    model["correlation"] = market["correlation"] + then.correlation
    steps = [then]
    for undone in (
        {"years_earlier": 0.0},
        {"spots": ()},
        {"volatilities": ()},
        {"rate": 0.0},
        {},
        {"correlation": 0.0},
        {},
    ):
        steps.append(steps[-1]._replace(**undone))
    model["assets"] = [{name: field for name, field in asset.items() if name != "rate"} for asset in assets]
    previous = {"valuation_date": f"2027-01-{11 - days:02}", "model": model}
    return previous, [after - before for before, after in pairwise(map(value, steps))]


def draw(seed, index, seconds=3.0):
    """Its request, and its true figures."""
    chance, (kind, model) = Chance(_OWN_SEEDS + seed, index), families(index)
    market, trades = market_of(chance, model), [_note(chance) for _ in range(chance.one_of(4, 12))]
    trades += [_range_accrual(chance)] * (kind == "daily dates")
    value, moves = valuer(trades, market), [_daily_move(chance) for _ in range(_SCENARIOS)]
    previous, causes = _previous(chance, market, value)
    body = {
        "valuation_date": "2027-01-11",
        "model": market,
        "previous": previous,
        "trades": [written(*trade) for trade in trades],
        "method": {"seed": index, "rel_tolerance": 0.01, "abs_tolerance": 0.05, "max_seconds": seconds},
        "greeks": ["delta", "gamma", "vega", "rho", "theta"],
        "scenarios": list(map(_scenario, moves)),
        "value_at_risk": [_LEVEL],
    }
    changes = [value(move) - value(Move()) for move in moves]
    worst = -np.sort(changes)[: math.ceil(round((1 - _LEVEL) * _SCENARIOS, 9))]
    of_first = _greeks(valuer([(1, trades[0][1])], market))
    places = [_NAMES.index(name) for name in body["trades"][0]["assets"]]
    of_first = {name: np.asarray(greek)[np.ix_(*[places] * np.ndim(greek))] for name, greek in of_first.items()}
    return body, {
        "total Greeks": _greeks(value),
        "a trade's Greeks": of_first,
        "P&L": changes,
        "value at risk": [worst[-1], worst.mean()],
        "explain": causes,
    }


def _misses(figure, truth):
    """Figures that are 0 with no error are right, and say nothing of the error bars."""
    estimates, errors = np.ravel(figure["estimate"]), np.ravel(figure["standard_error"])
    entries = dict.fromkeys(zip(estimates.tolist(), errors.tolist(), np.ravel(truth).tolist(), strict=True))
    # The references' own differences are good to about 1e-4 of themselves.
    misses = ((abs(estimate - true) - 1e-4 * abs(true) - 1e-7, error) for estimate, error, true in entries)
    return [in_units(miss, error) for miss, error in misses if miss > 0 or error > 1e-7]


def misses(found, truths):
    """By kind of figure, in standard errors."""
    total, first = found["total"], found["trades"][0]["result"]
    [at_risk] = total["value_at_risk"]
    pairs = {
        "total Greeks": [(total["greeks"][name], truth) for name, truth in truths["total Greeks"].items()],
        "a trade's Greeks": [(first["greeks"][name], truth) for name, truth in truths["a trade's Greeks"].items()],
        "P&L": zip((scenario["pnl"] for scenario in found["scenarios"]), truths["P&L"], strict=True),
        "value at risk": zip((at_risk, at_risk["expected_shortfall"]), truths["value at risk"], strict=True),
        "explain": zip(total["explain"], truths["explain"], strict=True),
    }
    return {kind: [miss for pair in of_kind for miss in _misses(*pair)] for kind, of_kind in pairs.items()}
