"""Draws on one asset, varied with what a market adds: noisy quotes, a quanto, a future, or a basket around it."""

import numpy as np

import pricing
from tests.support.smiles import ssvi
from tests.validation import market, model_draws
from tests.validation.chance import Chance, rounded

# The draws of requests use the seed itself, and those of methods the next 2³².
_OWN_SEEDS = 2 << 32
VARIATIONS = ["quotes", "quanto", "future", "mixed"]


def noisy_quotes(chance, model, expiry):
    """Around a smile without arbitrage, with holes, and strikes that differ by expiry."""
    times = [*chance.times(chance.one_of(1, 2, 4, 7), expiry), rounded(expiry * chance.one_of(1.0, 1.0, 1.3))]
    level, rho = market.deviation(model, expiry) / expiry**0.5, chance.between(-0.8, 0.2)
    noise = level * (chance.between(0.01, 0.03) if chance.hardship() else chance.log_between(0.001, 0.01))
    places = np.linspace(-chance.between(2, 5), chance.between(1.5, 3), chance.one_of(5, 9, 15, 30))
    moneyness = np.outer(np.minimum(level * np.sqrt(times), 0.5), places)
    values = ssvi(times, moneyness, level, rho, chance.between(0.3, 1.1))
    values += noise * chance.generator.standard_normal(values.shape)
    paid = [sum(amount for at, amount in market.dividends(model).items() if at <= time) for time in times]
    forwards = (model["spot"] - np.array(paid)) * np.exp(market.carry(model, np.array(times)))
    return {
        "times": times,
        "strikes": [list(map(rounded, row)) for row in forwards[:, None] * np.exp(moneyness)],
        "values": [[None if chance.happens(0.1) else rounded(value) for value in row] for row in values],
    }


def on_quotes(chance, body, may_send_fit=True):
    """Sent as quotes or as their fit. The reference is for the fit, whose Greeks do not hold the quotes still."""
    model, contract = body["model"], body["contract"]
    quotes = noisy_quotes(chance, model, contract.get("inner", contract)["expiry"])
    terms = {name: value for name, value in model.items() if name != "surface"}
    fitted = body | {"model": model | {"surface": pricing.calibrate(terms | {"quotes": quotes})["model"]["surface"]}}
    if chance.happens(0.3) and may_send_fit:
        return fitted, fitted
    return body | {"model": model | {"surface": {"type": "implied"} | quotes}}, fitted | {"greeks": []}


def quanto(chance, body):
    size = chance.between(0.2, 0.5) if chance.hardship() else chance.between(0.05, 0.15)
    terms = {"rate": chance.between(-0.005, 0.07), "fx_volatility": size, "correlation": chance.between(-0.8, 0.8)}
    varied = body | {"model": body["model"] | {"quanto": terms}}
    return varied, varied


def _future(chance, body):
    model = {name: value for name, value in body["model"].items() if not name.startswith("dividend")}
    varied = body | {"model": model | {"is_future": True}}
    return varied, varied


def _mixed(chance, body):
    """Beside a correlated asset that the contract never looks at, or that is too far away to lead."""
    contract, model, kind = body["contract"], body["model"], chance.one_of("merton", "local_vol", "heston")
    other = model_draws.single_asset(chance, kind, contract["expiry"]) | {"spot": model["spot"]}
    other |= {"dividends": []} | ({"surface": {"type": "cev", "sigma": 0.3, "beta": 1}} if kind == "local_vol" else {})
    underlying = chance.one_of({"type": "basket", "weights": [0.0, 1.0]}, {"type": "min", "weights": [1e9, 1.0]})
    assets = [{name: value for name, value in own.items() if name != "rate"} for own in (other, model)]
    basket = {"type": "multi_asset", "rate": model["rate"], "assets": assets, "correlation": chance.between(-0.5, 0.9)}
    varied = body | {"contract": contract | {"underlying": underlying}, "model": basket}
    return varied, body | {"greeks": [name for name in body["greeks"] if name in ("rho", "theta")]}


def varied(body, seed, index):
    """The names of its variations, and what makes the request and the one that its reference is for."""
    chance, model, kind = Chance(_OWN_SEEDS + seed, index), body["model"], body["contract"]["type"]
    odds = {
        "quotes": (on_quotes, 0.5 * (model["type"] == "local_vol")),
        # An Asian's reference takes the forward for granted.
        "quanto": (quanto, 0.15 * (kind != "asian")),
        "future": (_future, 0.04),
        "mixed": (_mixed, 0.15 * (model["type"] != "regime_switching")),
    }
    for name, (vary, share) in odds.items():
        if "assets" not in model and chance.happens(share):
            return {name}, lambda vary=vary: vary(chance, body)
    return set(), lambda: (body, body)
