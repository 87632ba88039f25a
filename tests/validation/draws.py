"""The sweep's requests. Levels are set in deviations of the model, so that every contract has something at stake."""

import math
from functools import partial

from tests.validation import market, model_draws
from tests.validation.chance import Chance, rounded

GREEKS = ["delta", "gamma", "vega", "rho", "theta"]
MODELS = ["black_scholes", "merton", "local_vol", "heston", "regime_switching", "multi_asset"]
EXCHANGE = {"strike": 0.0, "underlying": {"type": "basket", "weights": [1.0, -1.0]}}


def _expiry(chance):
    if chance.hardship():
        return chance.one_of(chance.log_between(0.004, 0.03), chance.between(5, 10), 10.0)
    return chance.log_between(0.08, 4)


def _first(model):
    """The asset that stands for the model when levels are set."""
    return model["assets"][0] | {"rate": model["rate"]} if "assets" in model else model


def level_at(model, expiry, deviations, carried=0.0):
    own, deviation = _first(model), min(market.deviation(model, expiry), 0.7)
    paid = sum(amount for time, amount in market.dividends(own).items() if time < expiry)
    growth = market.carry(own, expiry) + math.log1p(-paid / own["spot"])
    return rounded(own["spot"] * math.exp(deviation * deviations + carried * growth))


def _option(chance, model, expiry, carried=None):
    reach = 3.0 if chance.hardship() else 1.0
    carried = chance.between(0.5, 1) if carried is None else carried
    strike = level_at(model, expiry, chance.between(-reach, reach), carried)
    return {"option": chance.one_of("call", "put"), "strike": strike, "expiry": expiry}


def _schedule(chance, expiry):
    if chance.happens(0.25):
        return [*chance.times(chance.one_of(2, 3, 5), expiry), *[expiry] * chance.happens(0.7)]
    return {"count": chance.one_of(2, 4, 4, 6, 12, 12, 24)}


def _monitoring(chance, expiry):
    return "continuous" if chance.happens(0.6) else _schedule(chance, expiry)


def _distance(chance):
    """To a barrier, in deviations."""
    return chance.log_between(0.02, 0.25) if chance.hardship() else chance.between(0.3, 1.8)


def european(chance, model, expiry):
    return _option(chance, model, expiry)


def binary(chance, model, expiry):
    pays = {"pays": "asset"} if "assets" not in model and chance.happens(0.3) else {"cash": chance.one_of(1.0, 100.0)}
    return _option(chance, model, expiry) | pays


def asian(chance, model, expiry):
    terms = _option(chance, model, expiry, carried=0.5) | {"fixings": _schedule(chance, expiry)}
    terms["average"] = chance.one_of("arithmetic", "arithmetic", "geometric")
    if model["type"] == "local_vol" or "dividends" in model:
        # The only variant that has a reference here.
        return terms | {"average": "arithmetic"}
    if chance.happens(0.25):
        del terms["strike"]
        return terms | {"strike_type": "floating"}
    if chance.happens(0.15):
        return terms | {"fixings": "continuous"}
    if terms["average"] == "arithmetic" and chance.happens(0.2):
        terms["past_fixings"] = [rounded(terms["strike"] * chance.between(0.9, 1.1)) for _ in range(2)]
    return terms


def barrier(chance, model, expiry):
    terms = _option(chance, model, expiry) | {"knock": chance.one_of("in", "out", "out")}
    terms["monitoring"] = _monitoring(chance, expiry)
    sides = chance.one_of(["lower"], ["lower"], ["upper"], ["upper"], ["lower", "upper"])
    for side in sides:
        terms[side] = level_at(model, expiry, _distance(chance) * (1 if side == "upper" else -1))
    if chance.happens(0.3):
        terms["rebate"] = rounded(model["spot"] * chance.between(0.005, 0.05))
        terms |= {"rebate_paid": chance.one_of("hit", "expiry")} if terms["knock"] == "out" else {}
    return terms


def lookback(chance, model, expiry):
    terms = _option(chance, model, expiry) | {"monitoring": _monitoring(chance, expiry)}
    if is_floating := chance.happens(0.5):
        del terms["strike"]
        terms["strike_type"] = "floating"
    if chance.happens(0.5):
        name, side = ("running_max", 1) if (terms["option"] == "put") == is_floating else ("running_min", -1)
        terms[name] = level_at(model, expiry, side * _distance(chance) / 2)
    return terms


def compound(chance, model, expiry):
    inner = {"type": "european"} | _option(chance, model, expiry)
    first = expiry * (chance.log_between(0.005, 0.1) if chance.hardship() else chance.between(0.15, 0.8))
    # An at-the-money option is worth about 0.4 of a deviation.
    strike = 0.4 * min(market.deviation(model, expiry), 1) * model["spot"] * chance.log_between(0.3, 1.8)
    return {"option": chance.one_of("call", "put"), "strike": rounded(strike), "expiry": rounded(first), "inner": inner}


def autocallable(chance, model, expiry):
    call = chance.between(-0.1, 0.5)
    coupon = call - chance.between(0.1, 1.0)
    terms = {
        "expiry": expiry,
        "observation_dates": _schedule(chance, expiry),
        "notional": chance.one_of(1.0, 100.0),
        "call_level": level_at(model, expiry, call),
        "coupon": chance.between(0.005, 0.05),
        "coupon_barrier": level_at(model, expiry, coupon),
        "knock_in": level_at(model, expiry, min(coupon, 0) - chance.between(0.1, 1.0)),
        "strike": _first(model)["spot"],
    }
    return terms | ({"memory": True, "missed_coupons": chance.one_of(0, 0, 2)} if chance.happens(0.5) else {})


def american(chance, model, expiry):
    terms = _option(chance, model, expiry, carried=0.0)
    # Mostly the side on which early exercise pays.
    pays_early = "put" if market.carry(_first(model), expiry) > 0 and "dividends" not in model else "call"
    return terms | ({"option": pays_early} if chance.happens(0.5) else {})


def bermudan(chance, model, expiry):
    return american(chance, model, expiry) | {"exercise_dates": _schedule(chance, expiry)}


CONTRACTS = {
    terms.__name__: terms
    for terms in (european, binary, asian, barrier, lookback, compound, autocallable, bermudan, american)
}


def _on_one_asset(model_kind, chance, kind, expiry):
    # Dividends give these a second state, too dear on top of a variance or a jump integral.
    is_too_dear = kind in ("asian", "lookback") and model_kind in ("heston", "merton")
    model = model_draws.single_asset(chance, model_kind, expiry, dividends=not is_too_dear)
    return CONTRACTS[kind](chance, model, expiry), model


def _on_two_at_expiry(chance, kind, expiry):
    model = model_draws.multi_asset(chance, expiry)
    terms, share = CONTRACTS[kind](chance, model, expiry), chance.between(0.2, 0.8)
    spread = EXCHANGE | {"strike": rounded(abs(terms["strike"] - _first(model)["spot"]) / 2)}
    basket = {"underlying": {"type": "basket", "weights": [share, rounded(1 - share)]}}
    extremes = [{"underlying": {"type": extreme}} for extreme in ("max", "min")]
    return terms | chance.one_of(EXCHANGE, spread, basket, *extremes), model


def _barrier_on_worst(chance, kind, expiry):
    count = chance.one_of(2, 2, 3, 4)
    model = model_draws.multi_asset(chance, expiry, count, curves=False)
    spot = _first(model)["spot"]
    underlying = {"type": "min", "weights": [rounded(spot / asset["spot"]) for asset in model["assets"]]}
    terms = _option(chance, model, expiry, carried=0.0) | {"lower": level_at(model, expiry, -_distance(chance))}
    return terms | {"knock": chance.one_of("in", "out") if count == 2 else "out", "underlying": underlying}, model


def _dated_on_two(chance, kind, expiry):
    model = model_draws.multi_asset(chance, expiry)
    weights = [rounded(_first(model)["spot"] / asset["spot"]) for asset in model["assets"]]
    extreme = "min" if kind == "autocallable" else chance.one_of("min", "max")
    return CONTRACTS[kind](chance, model, expiry) | {"underlying": {"type": extreme, "weights": weights}}, model


def _early_exchange(chance, kind, expiry):
    model = model_draws.multi_asset(chance, expiry, curves=False)
    return CONTRACTS[kind](chance, model, expiry) | EXCHANGE, model


# The contract × model cells that have a reference. Barriers have the most variants, and so come twice as often.
CELLS = [(kind, partial(_on_one_asset, model)) for kind in [*CONTRACTS, "barrier"] for model in MODELS[:-1]]
CELLS += [(kind, _on_two_at_expiry) for kind in ("european", "european", "binary")]
CELLS += [("barrier", _barrier_on_worst)] * 2 + [("bermudan", _early_exchange), ("american", _early_exchange)]
CELLS += [("autocallable", _dated_on_two), ("bermudan", _dated_on_two)]


def draw(seed, index, seconds=2.0):
    """The request, which depends on the seed and the index alone."""
    chance = Chance(seed, index)
    kind, on_model = chance.one_of(*CELLS)
    terms, model = on_model(chance, kind, _expiry(chance))
    greeks = []
    if chance.happens(0.5):
        greeks = GREEKS if chance.happens(0.6) else [chance.one_of(*GREEKS)]
    method = {"seed": int(chance.generator.integers(2**31)), "max_seconds": seconds}
    return {"contract": {"type": kind} | terms, "model": model, "greeks": list(greeks), "method": method}
