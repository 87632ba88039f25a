"""Short ways to write requests, and the one way in which tests judge an estimate."""

import pricing

BLACK_SCHOLES = {"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2}
HESTON = {"type": "heston", "spot": 100, "rate": 0.05, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7}
JUMPS = [{"intensity": 1, "log_mean": -0.1, "log_std": 0.1}, {"intensity": 0.5, "log_mean": 0.05, "log_std": 0.03}]
MERTON = BLACK_SCHOLES | {"type": "merton", "volatility": 0.15, "jumps": JUMPS}
CEV = {"type": "local_vol", "spot": 100, "rate": 0, "surface": {"type": "cev", "sigma": 3, "beta": 0.5}}
REGIMES = {"type": "regime_switching", "spot": 100, "rate": 0.03, "volatilities": [0.12, 0.35]}
REGIMES |= {"switch_rates": [[0, 0.5], [2, 0]], "start": [1, 0]}
VARIANCE = {"type": "stochastic_local_vol", "v0": 0.04, "kappa": 2, "theta": 0.04, "xi": 0.6, "rho": -0.6}
RATES = {"type": "hull_white", "mean_reversion": 0.05, "volatility": 0.01, "correlation": 0.4}
PLAIN = {"sampling": "pseudo", "variance_reduction": []}
GREEKS = ["delta", "gamma", "vega", "rho", "theta"]


def option(kind, side="call", strike=100, expiry=1, **terms):
    return {"type": kind, "option": side, "strike": strike, "expiry": expiry, **terms}


def script(do, dates=(1,), **terms):
    return {"type": "script", "expiry": 1, "events": [{"dates": dates, "do": do}], **terms}


def callable_note(choice="if 1 <= i < 7:\n    call(100)"):
    """Two years, with a weekly knock-in."""
    events = [
        {"dates": {"count": 104}, "do": "if spot < 70:\n    knocked_in = True"},
        {"dates": {"count": 8}, "do": f"pay(2.5)\n{choice}"},
        {"dates": [2], "do": "pay(min(spot, 100) if knocked_in else 100)"},
    ]
    return {"type": "script", "expiry": 2, "state": {"knocked_in": False}, "events": events}


def assets(count, correlation=0.5, **each):
    listed = [{"type": "black_scholes", "spot": 100, "volatility": 0.2, **each}] * count
    return {"type": "multi_asset", "rate": 0.05, "assets": listed, "correlation": correlation}


def basket(*weights):
    return {"type": "basket", "weights": list(weights)}


def request(contract, model=BLACK_SCHOLES, greeks=(), **method):
    return {"contract": contract, "model": model, "method": method, "greeks": list(greeks)}


def price(contract, model=BLACK_SCHOLES, greeks=(), **method):
    return pricing.price(request(contract, model, greeks, **method))


def formula(contract, model=BLACK_SCHOLES):
    return price(contract, model, type="analytic")["estimate"]


def half_width(result):
    return (result["confidence_interval"]["upper"] - result["confidence_interval"]["lower"]) / 2


def warning_codes(result):
    return [warning["code"] for warning in result["diagnostics"]["warnings"]]


def digits(result):
    """All that must be the same from one run to the next."""
    return {name: value for name, value in result.items() if name != "diagnostics"}


def assert_close(result, expected, sharp=None, precision=1e-9):
    """A small error, and a miss within twice the 95% interval's reach: about four standard errors."""
    interval, estimate = result["confidence_interval"], result["estimate"]
    reach = max(interval["upper"] - estimate, estimate - interval["lower"])
    assert half_width(result) <= (sharp or 1.05e-3 * abs(expected) + 1e-4)
    assert abs(estimate - expected) <= 2 * reach + precision, f"{estimate} ± {reach}, expected {expected}"


ASIAN_60 = option("asian", fixings={"count": 60})
# From Zhemin Wu's thesis, Pricing American Options using Monte Carlo Method (Oxford, 2012).
THESIS_MARKET = {"type": "black_scholes", "spot": 20, "rate": 0.05, "volatility": 0.4}
THESIS_PUT = option("bermudan", "put", 20, exercise_dates={"count": 32})
MAX_CALL = option("bermudan", expiry=3, exercise_dates={"count": 9}, underlying={"type": "max"})
