"""The built-in payoffs on dates, written straight from their definitions, to check the programs that state them."""

import numpy as np


def _side(contract):
    return 1 if contract["option"] == "call" else -1


def _option(contract, level, strike):
    return np.maximum(_side(contract) * (level - strike), 0)


def _struck_at_or_on(contract, figure, final):
    """A floating strike is the figure. A fixed one is set against it."""
    if contract.get("strike") is None:
        return _option(contract, final, figure)
    return _option(contract, figure, contract["strike"])


def _level(barrier, time, absent):
    if not isinstance(barrier, list):
        return absent if barrier is None else barrier
    return next((step.get("level", absent) for step in barrier if time <= step["until"]), absent)


def _barrier(contract, levels, discounts):
    expiry, rebate = contract["expiry"], contract.get("rebate", 0)
    hit, at_hit = np.full(levels[expiry].size, contract.get("touched", False)), 0.0
    for time in contract["monitoring"]:
        outside = levels[time] <= _level(contract.get("lower"), time, -np.inf)
        outside |= levels[time] >= _level(contract.get("upper"), time, np.inf)
        at_hit, hit = at_hit + discounts[time] * rebate * (outside & ~hit), hit | outside
    plain = _option(contract, levels[expiry], contract["strike"])
    if contract["knock"] == "in":
        return discounts[expiry] * np.where(hit, plain, rebate)
    if contract.get("rebate_paid") == "expiry":
        return discounts[expiry] * np.where(hit, rebate, plain)
    return discounts[expiry] * np.where(hit, 0, plain) + at_hit


def _at_expiry(contract, levels):
    kind, final = contract["type"], levels[contract["expiry"]]
    if kind == "european":
        return _option(contract, final, contract["strike"])
    if kind == "binary":
        paid = final if contract.get("pays") == "asset" else contract.get("cash", 1)
        return paid * (_option(contract, final, contract["strike"]) > 0)
    if kind == "asian":
        past = [np.full(final.size, value) for value in contract.get("past_fixings", ())]
        fixings = np.array([*past, *(levels[time] for time in contract["fixings"] if time >= 0)])
        is_geometric = contract.get("average") == "geometric"
        return _struck_at_or_on(contract, np.exp(np.log(fixings).mean(0)) if is_geometric else fixings.mean(0), final)
    seeks_maximum = (contract["option"] == "call") == (contract.get("strike") is not None)
    so_far = contract.get("running_max" if seeks_maximum else "running_min")
    seen = [levels[time] for time in (0, *contract["monitoring"])]
    seen += [] if so_far is None else [np.full(final.size, so_far)]
    return _struck_at_or_on(contract, np.max(seen, axis=0) if seeks_maximum else np.min(seen, axis=0), final)


def present_values(contract, levels, discounts):
    """[path]. `levels` and `discounts` give the underlying and the discount factor by time. Dates must be listed."""
    if contract["type"] == "barrier":
        return _barrier(contract, levels, discounts)
    return discounts[contract["expiry"]] * _at_expiry(contract, levels)
