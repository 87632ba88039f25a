"""Notes as desks trade them: daily dates, several smiles, memory coupons, and lives that have begun."""

import numpy as np

from tests.support.smiles import ssvi

_EXPIRIES = (0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5)
# The level, the correlation and the curvature of each made-up index's smile.
_SMILES = ((0.18, -0.75, 1.1), (0.23, -0.6, 1.0), (0.27, -0.5, 0.9))
_RATE, _YIELD = 0.03, 0.01
_COUPON = ["worst = min(spots / initial)", "owed += coupon", "if worst >= 0.7:", "    pay(owed)", "    owed = 0"]
_AUTOCALL = ["if worst >= 1 and i >= 1:", "    pay(100)", "    stop()"]


def indices(count=3, spots=(100, 100, 100), correlation=0.7):
    """Each index is quoted at 15 strikes for 10 expiries."""
    times, assets = np.array(_EXPIRIES), []
    for spot, (level, rho, eta) in list(zip(spots, _SMILES, strict=False))[:count]:
        moneyness = np.outer(level * np.sqrt(times), np.linspace(-4.5, 2.5, 15))
        strikes = spot * np.exp(moneyness + (_RATE - _YIELD) * times[:, None])
        values = ssvi(times, moneyness, level, rho, eta)
        quotes = {"times": times.tolist(), "strikes": strikes.round(3).tolist(), "values": values.round(5).tolist()}
        surface = {"type": "implied"} | quotes
        assets.append({"type": "local_vol", "spot": spot, "dividend_yield": _YIELD, "surface": surface})
    return {"type": "multi_asset", "rate": _RATE, "assets": assets, "correlation": correlation}


def phoenix(assets=3, years=5, watches_a_year=252, ending=_AUTOCALL, **state):
    """A worst-of note with quarterly memory coupons, and a knock-in at 60% that is watched so often."""
    events = [
        {"dates": {"count": years * watches_a_year}, "do": "hit = hit or min(spots / initial) < 0.6"},
        {"dates": {"count": 4 * years}, "do": [*_COUPON, *ending]},
        {"dates": [years], "do": "pay(100 * min(min(spots / initial), 1) if hit else 100)"},
    ]
    terms = {"parameters": {"initial": [100] * assets, "coupon": 2}, "state": {"hit": False, "owed": 0} | state}
    return {"type": "script", "expiry": years, "events": events} | terms


def callable_phoenix(assets=3, years=2, watches_a_year=252):
    """The same, but its issuer may call it on any coupon date from the second on."""
    return phoenix(assets, years, watches_a_year, ending=[f"if 1 <= i < {4 * years - 1}:", "    call(100)"])


def variance_swap(years=1):
    """It pays the realised variance of daily returns, in points of volatility squared."""
    events = [
        {"dates": {"count": 252 * years}, "do": ["total += log(spot / last) ** 2", "last = spot"]},
        {"dates": [years], "do": f"pay(10000 * total / {years})"},
    ]
    return {"type": "script", "expiry": years, "state": {"last": 100, "total": 0}, "events": events}
