"""Models with a desk's parameters, and under each `hardship` those that strain a simulation."""

import math

import numpy as np

from tests.validation.chance import rounded


def _spot(chance):
    return chance.one_of(100.0, 100.0, chance.log_between(1, 5_000))


def _rate(chance, expiry, ordinary, harsh, curves=True):
    # At most e² of growth to expiry, as in a currency with high inflation.
    low, high = np.clip(harsh, -2 / expiry, 2 / expiry) if chance.hardship() else ordinary
    if not (curves and chance.happens(0.3)):
        return chance.between(low, high)
    times = sorted({*chance.times(chance.one_of(1, 2, 3), expiry), rounded(expiry * chance.between(0.95, 1.5))})
    forwards = [chance.between(low, high) for _ in times]
    return {"times": times, "values": list(map(rounded, np.cumsum(forwards * np.diff([0, *times])) / times))}


def _interest(chance, expiry, curves=True):
    return _rate(chance, expiry, (-0.005, 0.07), (-0.05, 0.45), curves)


def _yield(chance, expiry, curves=True):
    return _rate(chance, expiry, (0.0, 0.04), (0.0, 0.25), curves) if chance.happens(0.6) else 0.0


def _volatility(chance, expiry, curves=True):
    level = chance.log_between(0.1, 0.5)
    if chance.hardship():
        level = chance.one_of(chance.log_between(0.005, 0.06), chance.between(0.6, 1.2))
    if not (curves and chance.happens(0.35)):
        return level
    times = [*chance.times(chance.one_of(1, 2, 3), expiry), rounded(expiry * chance.between(1.01, 1.5))]
    forwards = np.array([level * chance.log_between(0.7, 1.4) for _ in times])
    if chance.hardship():
        # A burst, or a stretch of all but flat total variance.
        forwards[chance.one_of(*range(len(times)))] *= chance.one_of(3.0, 0.2, 0.03)
    return {
        "times": times,
        "values": list(map(rounded, np.sqrt(np.cumsum(forwards**2 * np.diff([0, *times])) / times))),
    }


def _market(chance, expiry, dividends):
    spot = _spot(chance)
    market = {"spot": spot, "rate": _interest(chance, expiry), "dividend_yield": _yield(chance, expiry)}
    if dividends and chance.happens(0.3):
        times = chance.times(chance.one_of(1, 1, 2, 4), expiry)
        most = 0.2 / len(times) if chance.hardship() else 0.025
        market["dividends"] = [{"time": time, "amount": chance.between(most * spot / 8, most * spot)} for time in times]
    return market


def _jump(chance, expiry):
    intensity, mean, deviation = (0.1, 2.0), (-0.2, 0.03), (0.03, 0.2)
    if chance.hardship():
        rare_crash = (0.002, 0.05), (-1.0, -0.3), (0.05, 0.3)
        large_and_up = (0.05, min(0.5, 1 / expiry)), (0.3, 1.0), (0.2, 0.8)
        frequent = (2.0, min(20.0, 30 / expiry)), (-0.03, 0.01), (0.02, 0.06)
        intensity, mean, deviation = chance.one_of(rare_crash, large_and_up, frequent)
    return {
        "intensity": chance.log_between(*intensity),
        "log_mean": chance.between(*mean),
        "log_std": chance.between(*deviation),
    }


def black_scholes(chance, expiry):
    return {"volatility": _volatility(chance, expiry)}


def merton(chance, expiry):
    jumps = [_jump(chance, expiry) for _ in range(chance.one_of(1, 1, 1, 2))]
    return {"volatility": _volatility(chance, expiry), "jumps": jumps}


def _cev(chance, spot):
    beta = chance.between(-1.5, 0.2) if chance.hardship() else chance.between(0.3, 0.95)
    at_spot = chance.between(0.35, 0.6) if chance.hardship() else chance.between(0.12, 0.35)
    return {"type": "cev", "sigma": rounded(at_spot * spot ** (1 - beta)), "beta": beta}


def _skewed_grid(chance, expiry, spot):
    level, moneyness = chance.log_between(0.12, 0.35), np.array([0.5, 0.75, 0.9, 1.0, 1.1, 1.3, 1.8])
    skew = chance.between(-3.0, 1.5) if chance.hardship() else chance.between(-1.2, -0.2)
    logs = np.log(moneyness)
    smile = level * np.exp(skew * logs + chance.between(0.0, 0.8) * logs**2)
    times = [*chance.times(chance.one_of(1, 2), expiry), expiry]
    spread = 2.5 if chance.hardship() else 1.25
    rows = [np.clip(smile * chance.log_between(1 / spread, spread), 0.03, 1.5) for _ in times]
    values = [list(map(rounded, row)) for row in rows]
    return {"type": "grid", "times": times, "spots": list(map(rounded, spot * moneyness)), "values": values}


def heston(chance, expiry):
    theta, kappa = chance.log_between(0.02, 0.12), chance.log_between(0.8, 4.0)
    # xi² / 2 kappa theta: Feller's condition holds under 1, and fitted surfaces mostly break it a little.
    xi = math.sqrt(2 * kappa * theta * chance.log_between(0.3, 3.0))
    if chance.hardship():
        kappa, xi = chance.log_between(0.2, 1.5), chance.between(0.7, 1.5)
    v0 = theta * (chance.log_between(0.1, 6.0) if chance.hardship() else chance.log_between(0.5, 2.0))
    rho = chance.one_of(-0.95, 0.9, chance.between(0.2, 0.9)) if chance.hardship() else chance.between(-0.85, -0.1)
    model = {"v0": rounded(v0), "kappa": kappa, "theta": theta, "xi": rounded(xi), "rho": rho}
    return model | ({"jumps": [_jump(chance, expiry)]} if chance.happens(0.25) else {})


def regime_switching(chance, expiry):
    calm, wild = chance.between(0.08, 0.2), chance.between(0.25, 0.5)
    if chance.hardship():
        calm, wild = chance.log_between(0.02, 0.08), chance.between(0.4, 1.0)
    leave, back = chance.log_between(0.2, 3.0), chance.log_between(0.5, 6.0)
    if chance.hardship():
        leave, back = chance.one_of(0.0, 0.01, leave), chance.one_of(0.0, min(20.0, rounded(40 / expiry)))
    start = chance.one_of([1, 0], [0, 1], [0.75, 0.25])
    return {"volatilities": [calm, wild], "switch_rates": [[0, leave], [back, 0]], "start": start}


def single_asset(chance, kind, expiry, dividends=True):
    model = {"type": kind} | _market(chance, expiry, dividends)
    if kind == "local_vol":
        spot = model["spot"]
        return model | {"surface": _cev(chance, spot) if chance.happens(0.5) else _skewed_grid(chance, expiry, spot)}
    own = {"black_scholes": black_scholes, "merton": merton, "heston": heston, "regime_switching": regime_switching}
    return model | own[kind](chance, expiry)


def multi_asset(chance, expiry, count=2, curves=True):
    """More than two assets are independent."""
    spot = _spot(chance)
    assets = [
        {
            "type": "black_scholes",
            "spot": rounded(spot * chance.between(0.9, 1.1)),
            "dividend_yield": _yield(chance, expiry, curves),
            "volatility": _volatility(chance, expiry, curves),
        }
        for _ in range(count)
    ]
    correlation = chance.one_of(-0.9, 0.95, -0.5) if chance.hardship() else chance.between(-0.2, 0.85)
    model = {"type": "multi_asset", "rate": _interest(chance, expiry, curves), "assets": assets}
    return model | {"correlation": correlation if count == 2 else 0.0}
