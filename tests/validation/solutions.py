"""Draws that are solved for one of their own numbers. The goal is their reference price, so that number is the root."""

import pricing
from tests.validation import choice_draws, draws, judging, market
from tests.validation.chance import Chance
from tests.validation.mesh import TooNarrowError
from tests.validation.references import reference, size
from tests.validation.script_draws import as_script, can_be_scripted

# After those of the other kinds of draw.
_OWN_SEEDS = 9 << 32
_SHARE_WITH_CHOICES = 0.15
# A price below this share of the contract's size says next to nothing of its terms, and nobody solves for one.
_LEAST_PRICE = 1e-3
# Honest 95% intervals hold less often than this in under one sweep of a thousand, if it has 100 draws or more.
LEAST_HELD = 0.87


def _monotone_terms(terms):
    """Those in which the price only rises or only falls, so that it has one root."""
    if terms["type"] in ("autocallable", "note"):
        return ["coupon", "coupon", "knock_in"]
    barriers = [] if "rebate" in terms else [side for side in ("lower", "upper") if side in terms]
    return [*["strike"] * ("strike" in terms), *barriers, *barriers]


def draw(seed, index, seconds):
    """The request without its goal, the one that the reference is for, and the name of the term."""
    chance = Chance(_OWN_SEEDS + seed, index)
    has_choice = chance.happens(_SHARE_WITH_CHOICES)
    while True:
        body = (choice_draws if has_choice else draws).draw(int(chance.generator.integers(2**31)), index, seconds)
        terms = body["contract"]
        if (terms["type"] != "american" if has_choice else can_be_scripted(terms)) and _monotone_terms(terms):
            break
    body, name = body | {"greeks": []}, chance.one_of(*_monotone_terms(terms))
    unknown = body | {"contract": terms | {name: "x"}}
    script = choice_draws.as_sent(unknown["contract"]) if has_choice else as_script(unknown)["contract"]
    model = body["model"].get("assets", [body["model"]])[0]
    spread = 0.5 if name == "coupon" else 0.2 * min(market.deviation(model, terms["expiry"]), 1.0)
    guess = terms[name] + spread * chance.between(-1, 1) * (abs(terms[name]) or model["spot"])
    reach = 2 * spread * (abs(terms[name]) or model["spot"])
    solve = {"parameter": "x"} | ({"between": [guess - reach, guess + reach]} if chance.happens(0.4) else {})
    return body | {"contract": script | {"parameters": {"x": guess}}, "solve": solve}, body, name


def trial(seed, index, seconds=4.0):
    """Its `miss` is in reaches of the solution's interval, and is None if the draw is not judged."""
    body, simpler, name = draw(seed, index, seconds)
    kinds = [name, "with a choice" if simpler["contract"]["type"] in choice_draws.KINDS else "without a choice"]
    record = {"draw": index, "request": body, "families": kinds, "raised": None, "miss": None}
    try:
        known, root = reference(simpler)["price"], simpler["contract"][name]
    except TooNarrowError:
        return record
    is_tiny = abs(known["value"]) < _LEAST_PRICE * size(simpler["contract"], simpler["model"])
    if is_tiny or known["precision"] > judging.PRICE_PRECISION * abs(known["value"]):
        return record
    body["solve"]["price"] = known["value"]
    try:
        result = judging.priced(body)
    except pricing.RequestError as error:
        return record | {"raised": repr(error)}
    found, ends = result["solution"], result["solution"]["confidence_interval"]
    # The reference's own doubt, in the parameter's unit.
    doubt = known["precision"] * found["standard_error"] / (result["standard_error"] or 1.0)
    reach = abs(ends["upper" if root > found["estimate"] else "lower"] - found["estimate"])
    miss = judging.in_units(abs(root - found["estimate"]) - doubt, reach)
    return record | {"root": root, "result": result, "miss": miss}


def passes(records):
    misses = [record["miss"] for record in records if record["miss"] is not None]
    is_true = sum(miss <= 1 for miss in misses) >= LEAST_HELD * len(misses)
    return is_true and max(misses, default=0) <= judging.MOST_HALF_WIDTHS and not any(own["raised"] for own in records)
