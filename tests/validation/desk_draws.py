"""What desks send: worst-of notes on two quoted smiles, in mid-life, and often next to a level or a date."""

import numpy as np

import pricing
from tests.support.smiles import ssvi
from tests.validation.chance import Chance, rounded

# After those of requests, methods, markets, scripts, sensitivities and choices.
_OWN_SEEDS = 6 << 32
PLACES = ["at the call level", "at the coupon barrier", "above the knock-in", "between the levels"]
KINDS = ["autocallable note", "callable note", *PLACES, "eve of a date", "daily knock-in", "1% bumps"]


def _asset(chance, rate, spot, expiry):
    level, dividend_yield = chance.between(0.15, 0.35), chance.between(0, 0.03)
    times = np.array([time for time in (0.1, 0.25, 0.5, 1, 1.5, 2.5) if time < expiry] + [rounded(1.1 * expiry)])
    moneyness = np.outer(level * np.sqrt(times), np.linspace(-4.5, 2.5, 13))
    values = ssvi(times, moneyness, level, chance.between(-0.8, -0.3), chance.between(0.6, 1.1))
    values += chance.one_of(0, 0.002) * chance.generator.standard_normal(values.shape)
    strikes = spot * np.exp(moneyness + (rate - dividend_yield) * times[:, None])
    quotes = {"times": times.tolist(), "strikes": strikes.round(3).tolist(), "values": values.round(5).tolist()}
    return {"type": "local_vol", "spot": spot, "dividend_yield": dividend_yield}, quotes


def _script(terms):
    ending = ["call(100)"] if not terms["call_level"] else ["if worst >= call_level:", "    pay(100)", "    stop()"]
    worst, names = "worst = min(spots / initial)", ["initial", "coupon", "coupon_barrier", "knock_in", "call_level"]
    past = [rounded(terms["coupon_dates"][0] - 0.25 * k) for k in (3, 2, 1)]
    events = [
        {"dates": terms["knock_in_dates"], "do": [worst, "knocked_in = knocked_in or worst < knock_in"]},
        {"dates": past + terms["coupon_dates"], "do": [worst, "if worst >= coupon_barrier:", "    pay(coupon)"]},
        {"dates": past + terms["coupon_dates"][:-1], "do": [worst, *ending]},
        {"dates": [terms["expiry"]], "do": [worst, "pay(100 * min(worst, 1) if knocked_in else 100)"]},
    ]
    given = {"parameters": {name: terms[name] for name in names if terms[name]}, "state_is_current": True}
    return {
        "type": "script",
        "expiry": terms["expiry"],
        "events": events,
        "state": {"knocked_in": terms["knocked_in"]},
    } | given


def _terms(chance):
    """With the worst asset's performance today, and the kinds that the draw is of."""
    first = chance.one_of(1 / 365, 3 / 365, chance.between(0.02, 0.24))
    watches = chance.one_of(0, 3, 13, 63)
    coupon_dates = [
        rounded(first + k / 4) for k in range(chance.one_of(2, 3) if watches == 63 else chance.one_of(3, 6, 9))
    ]
    expiry, place = coupon_dates[-1], chance.one_of(*PLACES)
    watched = (
        [rounded(first + k / 4 / watches) for k in range(-watches, watches * (len(coupon_dates) - 1) + 1)]
        if watches
        else [expiry]
    )
    terms = {
        "type": "worst_of_note",
        "expiry": expiry,
        "coupon_dates": coupon_dates,
        "knock_in_dates": [date for date in watched if date > 1e-3],
        "coupon": chance.between(1.5, 3.5),
        "coupon_barrier": chance.one_of(0.7, 0.75, 0.8),
        "knock_in": chance.one_of(0.6, 0.65),
        "call_level": chance.one_of(1.0, 1.0, 0.95, None),
        "knocked_in": place != "above the knock-in" and chance.happens(0.2),
        "bump": chance.one_of(None, 0.01),
    }
    near = [terms["call_level"] or 1.0, terms["coupon_barrier"], terms["knock_in"] + 0.02, chance.between(0.82, 0.93)]
    kinds = {"callable note" if terms["call_level"] is None else "autocallable note", place}
    flags = {"eve of a date": first < 0.01, "daily knock-in": watches == 63, "1% bumps": terms["bump"]}
    worst = near[PLACES.index(place)] * chance.between(0.99, 1.01)
    return terms, worst, kinds | {name for name, applies in flags.items() if applies}


def families(seed, index):
    return _terms(Chance(_OWN_SEEDS + seed, index))[2]


def draw(seed, index, seconds):
    """The request that is sent, and the one that its reference is for, which has the fitted local volatilities."""
    chance = Chance(_OWN_SEEDS + seed, index)
    (terms, worst, _), rate = _terms(chance), chance.between(0, 0.05)
    spots = [chance.one_of(100.0, 4_500.0, 37.5) for _ in range(2)]
    performances = chance.generator.permutation([worst, worst * chance.one_of(1.005, chance.between(1.02, 1.3))])
    terms["initial"] = [rounded(spot / performance) for spot, performance in zip(spots, performances, strict=True)]
    quoted, fitted = [], []
    for asset, quotes in (_asset(chance, rate, spot, terms["expiry"]) for spot in spots):
        quoted.append(asset | {"surface": {"type": "implied"} | quotes})
        fitted.append(
            asset | {"surface": pricing.calibrate(asset | {"rate": rate, "quotes": quotes})["model"]["surface"]}
        )
    model = {"type": "multi_asset", "rate": rate, "correlation": chance.between(0.3, 0.85)}
    method = {"seed": int(chance.generator.integers(2**31)), "max_seconds": seconds}
    asked = {"greeks": ["delta", "gamma"], "method": method, "sticky": "local_vol"}
    sent = {"contract": _script(terms), "model": model | {"assets": quoted}, "bumps": {"spot": terms["bump"]}} | asked
    return sent, {"contract": terms, "model": model | {"assets": fitted}} | asked
