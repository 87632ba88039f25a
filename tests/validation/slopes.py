"""The sweep's requests for sensitivities, and their references: differences of the prices in references.py."""

import copy
import math
import time
from functools import reduce
from operator import getitem

import numpy as np

import pricing
from tests.validation import choice_draws, counters, draws, judging, market, market_draws, model_draws, references
from tests.validation.chance import Chance
from tests.validation.mesh import TooNarrowError
from tests.validation.script_draws import as_script, is_scripted

# After those of requests, methods, markets and scripts.
_OWN_SEEDS = 4 << 32
# At level 0, as a share of the size over which the price bends.
STEP = 0.06
INPUTS_A_DRAW = 2
# A reference judges if it is this good a share of its value, or better than the error that it judges.
PRECISION = 0.01
LEAST_WITHIN_TWO, MOST_BEYOND_FOUR = 0.93, 0.005
_POSITIONS = {"times", "time", "strikes", "spots"}


def _places(node, place=()):
    if isinstance(node, dict | list):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from () if key in _POSITIONS else _places(item, (*place, key))
    elif isinstance(node, int | float) and not isinstance(node, bool):
        is_fixed = ("switch_rates" in place and place[-1] == place[-2]) or (
            place[0] == "correlation" and place[1:] not in ((), (0, 1))
        )
        yield from () if is_fixed else [place]


def kind_of(model, place):
    names = [part for part in place if isinstance(part, str) and part != "assets"]
    if names[-1] == "values" and names[0] == "surface":
        return "quote" if reduce(getitem, place[:-3], model)["type"] == "implied" else "grid node"
    grouped = {"quanto": "quanto", "jumps": "jumps", "surface": "cev", "dividends": "cash dividend"}
    grouped |= dict.fromkeys(("v0", "kappa", "theta", "xi", "rho"), "heston")
    grouped |= dict.fromkeys(("volatilities", "switch_rates", "start"), "regimes")
    return "discount factor" if names[-1] == "discount_factors" else grouped.get(names[0], names[0].replace("_", " "))


def _varied(chance, body):
    """As a request may spell it, with the market's own quotes, a quanto or a matrix."""
    model, kind = body["model"], body["contract"]["type"]
    if model["type"] == "local_vol" and chance.happens(0.5):
        quotes = market_draws.noisy_quotes(chance, model, body["contract"].get("inner", body["contract"])["expiry"])
        model = model | {"surface": {"type": "implied"} | quotes}
    elif "assets" not in model and kind not in ("asian", "counter") and chance.happens(0.2):
        model = market_draws.quanto(chance, body)[0]["model"]
    elif len(model.get("assets", ())) == 2 and chance.happens(0.5):
        model = model | {"correlation": [[1, model["correlation"]], [model["correlation"], 1]]}
    if isinstance(rate := model["rate"], dict) and chance.happens(0.4):
        factors = [market.discount(model, time) for time in rate["times"]]
        model = model | {"rate": {"times": rate["times"], "discount_factors": factors}}
    return body | {"model": model}


def _plain(model):
    """As the references take it. Quotes become their fit, since the fit is what defines the model."""
    if isinstance(rate := model["rate"], dict) and "discount_factors" in rate:
        values = (-np.log(rate["discount_factors"]) / rate["times"]).tolist()
        model = model | {"rate": {"times": rate["times"], "values": values}}
    if isinstance(model.get("correlation"), list):
        model = model | {"correlation": model["correlation"][0][1]}
    if "start" in model:
        model = model | {"start": (np.array(model["start"]) / sum(model["start"])).tolist()}
    if model.get("surface", {}).get("type") == "implied":
        terms = {name: value for name, value in model.items() if name != "surface"}
        quotes = {name: value for name, value in model["surface"].items() if name != "type"}
        model = model | {"surface": pricing.calibrate(terms | {"quotes": quotes})["model"]["surface"]}
    return model


def _counter(chance, body):
    expiry = body["contract"]["expiry"]
    model = model_draws.single_asset(chance, "black_scholes", expiry, dividends=False)
    level, strike = (draws.level_at(model, expiry, chance.between(*span)) for span in ((-1.2, 0.2), (-0.5, 0.5)))
    return body | {"contract": counters.draw_terms(chance, level, strike, expiry), "model": model}


def draw(seed, index, seconds=2.0, choices=False):
    """The request, its contract as the references know it, and the places of the inputs that are judged."""
    drawn = (choice_draws if choices else draws).draw
    chance, body = Chance(_OWN_SEEDS + seed, index), drawn(_OWN_SEEDS + seed + 1, index, seconds) | {"greeks": []}
    # Early exercise and Heston's model have the dearest references, and fewer ways to go wrong here.
    while body["model"]["type"] not in ("black_scholes", "local_vol", "multi_asset") and chance.happens(0.5):
        body = drawn(int(chance.generator.integers(2**31)), index, seconds) | {"greeks": []}
    body = _varied(chance, _counter(chance, body) if chance.happens(0.1) and not choices else body)
    terms, by_kind = body["contract"], {}
    for place in _places(body["model"]):
        if place != ("correlation",) or len(body["model"]["assets"]) == 2:
            by_kind.setdefault(kind_of(body["model"], place), []).append(place)
    # What every model has would otherwise crowd out the rest.
    kinds = sorted(
        by_kind, key=lambda kind: chance.between(0, 1) * (3 if kind in ("spot", "rate", "dividend yield") else 1)
    )
    places = [chance.one_of(*by_kind[kind]) for kind in kinds[:INPUTS_A_DRAW]]
    if terms["type"] == "counter":
        body = body | {"contract": counters.as_script(terms)}
    elif choices:
        body = body | {"contract": choice_draws.as_sent(terms)}
    elif is_scripted(body, seed, index):
        body = as_script(body)
    return body | {"sensitivities": [pointer_to(place) for place in places]}, terms, places


def pointer_to(place):
    return "/".join(map(str, ("/model", *place)))


def _size(model, plain, place, expiry):
    value, deviation = reduce(getitem, place, model), min(market.deviation(plain, expiry), 0.3)
    asset = model["assets"][place[1]] if place[0] == "assets" else model
    if "rate" in place or "dividend_yield" in place:
        return (
            deviation
            / expiry
            * (value * reduce(getitem, place[:-2], model)["times"][place[-1]] if "discount_factors" in place else 1)
            / 2
        )
    if place[-1] in ("spot", "amount"):
        return min(asset["spot"] * deviation / 2, value)
    if "correlation" in place or place[-1] == "rho":
        return min(1 - abs(value), 0.5)
    if place[-1] == "beta":
        return min(1 / max(abs(math.log(asset["spot"])), 1), 1 - value)
    if "values" in place:  # a node has far less room beside its neighbours than above 0
        return value / (10 if kind_of(model, place) in ("quote", "volatility") else 2)
    return deviation if place[-1] == "log_mean" else value or 0.1


def _moved(model, place, amount):
    model = copy.deepcopy(model)
    reduce(getitem, place[:-1], model)[place[-1]] += amount
    return model


def _price(terms, model, level):
    if terms["type"] == "counter":
        return counters.price(terms, model, level)
    return float(references.method(terms, model)(terms, model, [], level)["price"])


def reference(terms, model, place):
    """By differences of second order, in steps that halve with each level."""
    size = STEP * _size(model, _plain(model), place, terms.get("inner", terms)["expiry"])
    weights = (
        {1: 0.5, -1: -0.5} if reduce(getitem, place, model) or "dividend_yield" in place else {0: -1.5, 1: 2, 2: -0.5}
    )

    def slope(level):
        step = size / 2**level
        return sum(w * _price(terms, _plain(_moved(model, place, k * step)), level) for k, w in weights.items()) / step

    try:
        with np.errstate(all="ignore"):
            value, error = references.extrapolated(*map(slope, range(3)), references.is_regular(terms, _plain(model)))
    except (TooNarrowError, ValueError, pricing.RequestError):  # the step made an arbitrage, say
        return {"value": 0.0, "precision": math.inf}
    floor = references.ABSOLUTE_FLOOR * references.size(terms, model) / size
    return {"value": float(value), "precision": float(error + references.RELATIVE_FLOOR["greek"] * abs(value) + floor)}


def miss(found, known):
    """In standard errors, after the reference's precision. None if that is too rough to judge."""
    if not known["precision"] <= max(PRECISION * abs(known["value"]), found["standard_error"]):
        return None
    return judging.in_units(abs(found["estimate"] - known["value"]) - known["precision"], found["standard_error"])


def trial(seed, index, seconds=2.0, choices=False, **method):
    body, terms, places = draw(seed, index, seconds, choices)
    body["method"] |= method
    record, started = {"draw": index, "request": body, "raised": None, "figures": []}, time.perf_counter()
    try:
        result = pricing.price(body)
    except Exception as error:
        return record | {"raised": repr(error)}
    record["seconds"], found = time.perf_counter() - started, {own["input"]: own for own in result["sensitivities"]}
    families = [terms["type"], *["script"] * (body["contract"]["type"] == "script")]
    for place in places:
        own = found[pointer_to(place)]
        known = references.cached([terms, body["model"], place], lambda at=place: reference(terms, body["model"], at))
        kinds = [kind_of(body["model"], place), *families, own["method"]]
        record["figures"].append(own | known | {"miss": miss(own, known), "families": kinds})
    return record


def passes(records):
    misses = [own["miss"] for record in records for own in record["figures"] if own["miss"] is not None]
    is_true = sum(own <= 2 for own in misses) >= LEAST_WITHIN_TWO * len(misses)
    return (
        is_true
        and sum(own > 4 for own in misses) <= MOST_BEYOND_FOUR * len(misses)
        and not any(r["raised"] for r in records)
    )
