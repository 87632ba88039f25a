"""Made-up option chains from a known model, with the faults of real ones. It shares no code with the pricer."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, optimize
from scipy.stats import norm

from tests.support.smiles import ssvi

SPOT, RATE, YIELD = 100.0, 0.05, 0.02
# The lattice reaches so low that a put loses nothing at its edge.
_SPACING, _STEPS_A_YEAR, _TODAY = 0.0125, 400, 280
_NODES = SPOT * np.exp(_SPACING * np.arange(-_TODAY, 81))


def forward(time):
    return SPOT * np.exp((RATE - YIELD) * time)


def black(time, strike, sign, volatility):
    deviation = volatility * np.sqrt(time)
    d1 = np.log(forward(time) / strike) / deviation + deviation / 2
    legs = forward(time) * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - deviation))
    return np.exp(-RATE * time) * sign * legs


def black_volatility(time, strike, sign, price):
    return optimize.brentq(lambda volatility: black(time, strike, sign, volatility) - price, 0.005, 3)


@dataclass(frozen=True)
class Known:
    """True prices [expiry, call | put, strike]."""

    times: np.ndarray
    strikes: np.ndarray
    listed: np.ndarray
    european: np.ndarray

    def volatility(self, time, strike):
        side, column = int(strike < forward(time)), np.searchsorted(self.strikes, strike)
        return black_volatility(time, strike, 1 - 2 * side, self.european[self.times == time][0, side, column])


def on_ssvi(times=(0.05, 0.25, 0.5, 1, 2), strikes=range(50, 150, 2)):
    times, strikes = np.array(times), np.array(strikes, float)
    volatilities = ssvi(times, np.log(strikes / forward(times)[:, None]))
    prices = black(times[:, None, None], strikes, np.array([[1], [-1]]), volatilities[:, None])
    return Known(times, strikes, prices, prices)


@cache
def on_a_skewed_lattice(times=(0.1, 0.25, 0.5, 1, 2)):
    """American options on a spot that jumps between neighbouring nodes, with a local volatility like an index's."""
    variances = np.clip(0.2 * (_NODES / SPOT) ** -1.5, 0.1, 0.8) ** 2 / _SPACING**2
    up = (RATE - YIELD - variances * np.expm1(-_SPACING)) / (np.exp(_SPACING) - np.exp(-_SPACING))
    rates = np.diag(up[:-1], 1) + np.diag((variances - up)[1:], -1)
    step = linalg.expm((rates - np.diag(rates.sum(axis=1) + RATE)) / _STEPS_A_YEAR)
    strikes = _NODES[_TODAY - 40 : _TODAY + 32 : 2]
    paid = np.maximum(np.hstack([_NODES[:, None] - strikes, strikes - _NODES[:, None]]), 0.0)
    american, european, by_time = paid, paid, []
    for count in range(1, round(times[-1] * _STEPS_A_YEAR) + 1):
        american, european = np.maximum(step @ american, paid), step @ european
        by_time += [(american[_TODAY], european[_TODAY])] * (count / _STEPS_A_YEAR in times)
    return Known(np.array(times), strikes, *np.array(by_time).transpose(1, 0, 2).reshape(2, len(times), 2, -1))


def rows_of(known, seed=0, stale=0.03, settled=False):
    """Each true price lies somewhere within its spread, unless its row is stale. Also the places of the stale rows."""
    random, rows, stale_rows = np.random.default_rng(seed), [], []
    for (expiry, side, column), price in np.ndenumerate(known.listed):
        half_spread = 0.01 + 0.004 * price
        middle = price + half_spread * random.uniform(-0.7, 0.7)
        if random.random() < stale:
            middle += random.choice([-1, 1]) * (8 * half_spread + 0.05 * price)
            stale_rows.append(len(rows))
        sides = {"bid": max(np.floor(100 * (middle - half_spread)), 0), "ask": np.ceil(100 * (middle + half_spread))}
        prices = {"price": max(round(price, 2), 0.01)} if settled else {k: cents / 100 for k, cents in sides.items()}
        terms = {"expiry": float(known.times[expiry]), "strike": float(known.strikes[column])}
        rows.append(terms | {"option": ("call", "put")[side]} | {name: float(own) for name, own in prices.items()})
    return rows, stale_rows


def on_chain(rows, exercise="european", **market):
    surface = {"type": "chain", "options": rows, "exercise": exercise}
    return {"type": "local_vol", "spot": SPOT, "rate": RATE, "surface": surface} | market


def american_rows(rate, dividend_yield, volatility, strikes, times, steps=600):
    """Under a flat volatility, as the mean of two of Cox, Ross and Rubinstein's trees."""

    def tree(time, sign, count):
        up, step = np.exp(volatility * np.sqrt(time / count)), time / count
        chance = (np.exp((rate - dividend_yield) * step) - 1 / up) / (up - 1 / up)
        spots = SPOT * up ** np.arange(-count, count + 1, 2.0)[:, None]
        values = np.maximum(sign * (spots - strikes), 0.0)
        for _ in range(count):
            spots, held = up * spots[:-1], np.exp(-rate * step) * (chance * values[1:] + (1 - chance) * values[:-1])
            values = np.maximum(held, sign * (spots - strikes))
        return values[0]

    return [
        {"expiry": time, "strike": strike, "option": side, "bid": round(price - 0.03, 2), "ask": round(price + 0.03, 2)}
        for time in times
        for side, sign in (("call", 1), ("put", -1))
        for strike, price in zip(
            strikes, ((tree(time, sign, steps) + tree(time, sign, steps + 1)) / 2).tolist(), strict=True
        )
    ]
