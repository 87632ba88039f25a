"""Draws under stochastic-local volatility and random rates, each with a reference that shares no code with the pricer.

A leverage must give European options the prices of its surface alone, which a PDE in one dimension knows. A lognormal
spot and a Hull-White rate are jointly normal, so an option on a geometric mean has Black's formula.
"""

import math

import numpy as np
from scipy import integrate, special

from tests.validation import draws, market, market_draws, model_draws
from tests.validation.chance import Chance, rounded
from tests.validation.references import reference

# After those of requests, methods, markets, scripts, sensitivities, choices, notes and solutions.
_OWN_SEEDS = 12 << 32
KINDS = ["stochastic_local_vol", "no mixing", "random rates", "quotes with rates"]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_RELATIVE_STEP = 1e-4


def _duration(rates, years):
    return years * special.exprel(-rates["mean_reversion"] * years)


def _own_volatility(model, expiry):
    """Of the spot's noise, as a function of time. Black's volatility is an implied one, and Merton's is its own."""
    rates, given = model["rate_model"], model["volatility"]
    if model["type"] == "merton":
        return lambda times: given + 0 * times

    def from_memory(times, memory):
        of_rates = rates["volatility"] * _duration(rates, times)
        return np.sqrt(given**2 - 2 * rates["correlation"] * rates["volatility"] * memory - of_rates**2)

    def growth(time, memory):
        return from_memory(time, memory) - rates["mean_reversion"] * memory

    solved = integrate.solve_ivp(growth, (0, expiry), [0.0], dense_output=True, rtol=1e-11, atol=1e-13).sol
    return lambda times: from_memory(times, solved(times)[0])


def geometric_mean_option(model, dates, strike, sign, paid):
    """The mean's log is normal under the forward measure of the time when it is `paid`. The curves are flat."""
    rates, dates, edges = model["rate_model"], np.array(dates), np.array([0.0, *dates])
    half = np.diff(edges)[:, None] / 2
    times, weights = (edges[:-1, None] + half * (_NODES + 1)).ravel(), (half * _WEIGHTS).ravel()
    own, is_ahead = _own_volatility(model, dates[-1])(times), times < dates[:, None]
    of_bonds = rates["volatility"] * _duration(rates, dates[:, None] - times) * is_ahead
    on_rate, on_spot, correlation = of_bonds.mean(axis=0), own * is_ahead.mean(axis=0), rates["correlation"]
    variance = weights @ (on_rate**2 + 2 * correlation * on_rate * on_spot + on_spot**2)
    drifts = 0.5 * (of_bonds**2 - own**2 * is_ahead).mean(axis=0)
    drifts -= rates["volatility"] * _duration(rates, paid - times) * (on_rate + correlation * on_spot)
    carry = (model["rate"] - model.get("dividend_yield", 0.0)) * dates.mean()
    forward = model["spot"] * math.exp(carry + weights @ drifts + variance / 2)
    above = math.log(forward / strike) / math.sqrt(variance) + math.sqrt(variance) / 2
    legs = forward * special.ndtr(sign * above) - strike * special.ndtr(sign * (above - math.sqrt(variance)))
    return sign * math.exp(-model["rate"] * paid) * float(legs)


def _rate_model(chance, volatility, expiry):
    """Its noise leaves room for that of a spot with this implied volatility."""
    most = min(0.02, 0.3 * volatility / expiry)
    terms = {
        "mean_reversion": chance.one_of(0.0, chance.log_between(0.01, 1)),
        "correlation": chance.between(-0.7, 0.7),
    }
    return {"type": "hull_white", "volatility": chance.between(0.3 * most, most)} | terms


def _random_rates(chance, expiry, greeks):
    model = {"type": chance.one_of("black_scholes", "merton"), "spot": 100.0, "volatility": chance.between(0.1, 0.5)}
    model |= {"rate": chance.between(-0.01, 0.08), "dividend_yield": chance.between(0, 0.04)}
    model |= {"rate_model": _rate_model(chance, model["volatility"], expiry)} | (
        {"jumps": []} if model["type"] == "merton" else {}
    )
    dates = [*chance.times(chance.one_of(1, 3, 11), expiry), expiry][chance.one_of(0, -1) :]
    side, strike = chance.one_of("call", "put"), draws.level_at(model, expiry, chance.between(-1.5, 1.5))
    sign, lag = 1 if side == "call" else -1, chance.one_of(0.0, chance.between(0.1, 2))
    contract = {"type": "asian", "average": "geometric", "option": side, "strike": strike, "fixings": dates}
    if lag:
        paying = f"pay(max({sign} * (exp(total / {len(dates)}) - {strike}), 0))"
        events = [{"dates": dates, "do": "total += log(spot)"}, {"dates": [expiry], "do": paying, "paid_after": lag}]
        contract = {"type": "script", "state": {"total": 0}, "events": events}

    def value(name="spot", move=0.0):
        return geometric_mean_option(model | {name: model[name] + move}, dates, strike, sign, expiry + lag)

    figures = {"price": value()}
    for name, field in {"delta": "spot", "vega": "volatility", "rho": "rate"}.items():
        step = _RELATIVE_STEP * (model["spot"] if field == "spot" else 0.1)
        figures |= {name: (value(field, step) - value(field, -step)) / (2 * step)} if name in greeks else {}
    references = {name: {"value": figure, "precision": 1e-5 * abs(figure) + 1e-8} for name, figure in figures.items()}
    return {"contract": contract | {"expiry": expiry}, "model": model}, references


def _variance(chance, mixing):
    """Like the fits to real indices, most of these break Feller's condition by far."""
    theta = chance.between(0.02, 0.1)
    terms = {"v0": rounded(theta * chance.log_between(0.4, 2.5)), "kappa": chance.log_between(0.5, 6), "theta": theta}
    terms |= {"xi": chance.log_between(0.3, 3 if chance.is_harsh else 1.2), "rho": chance.between(-0.85, 0.2)}
    return {"type": "stochastic_local_vol", "mixing": mixing} | terms


def _on_a_surface(chance, kind, expiry, greeks):
    model = model_draws.single_asset(chance, "local_vol", expiry)
    kinds = ("european", "barrier", "autocallable", "bermudan") if kind == "no mixing" else ("european",)
    contract = {"type": (name := chance.one_of(*kinds))} | getattr(draws, name)(chance, model, expiry)
    body = simpler = {"contract": contract, "model": model, "greeks": greeks}
    if kind == "quotes with rates" or chance.happens(0.3):
        # Under random rates a fit that is sent is used as it is, and only quotes keep their prices.
        body, simpler = market_draws.on_quotes(chance, body, may_send_fit=kind != "quotes with rates")
    changes = {}
    if kind != "quotes with rates" or chance.happens(0.5):
        changes = _variance(chance, 0.0 if kind == "no mixing" else chance.one_of(1.0, 0.7, chance.between(0.1, 1)))
    if kind == "quotes with rates":
        changes["rate_model"] = _rate_model(chance, 0.5 * market.deviation(model, expiry) / expiry**0.5, expiry)
    return body | {"model": body["model"] | changes}, reference(simpler)


def families(seed, index):
    return {Chance(_OWN_SEEDS + seed, index).one_of(*KINDS)}


def draw(seed, index, seconds):
    """The request and its references. The default theta holds the leverage still, so it has none."""
    chance = Chance(_OWN_SEEDS + seed, index)
    kind, expiry = chance.one_of(*KINDS), chance.log_between(0.1, 10)
    greeks = chance.one_of([], [], ["delta", "gamma"], ["delta", "vega", "rho"])
    method = {"seed": int(chance.generator.integers(2**31)), "max_seconds": seconds}
    body, references = (
        _random_rates(chance, expiry, greeks) if kind == "random rates" else _on_a_surface(chance, kind, expiry, greeks)
    )
    return body | {"greeks": body.get("greeks", greeks), "method": method}, references
