"""Draws written as scripts. They keep their references, and lose all help from their kind."""

import math

from tests.validation.chance import Chance

# After those of requests, methods and markets.
_OWN_SEEDS = 3 << 32
_SHARE = 0.4


def _gain(terms, level="spot", strike=None):
    strike = terms["strike"] if strike is None else strike
    return f"({level} - {strike})" if terms["option"] == "call" else f"({strike} - {level})"


def _european(terms):
    return [], f"pay(max({_gain(terms)}, 0))", {}


def _binary(terms):
    return [], f"if {_gain(terms)} > 0:\n  pay({terms.get('cash', 'spot')})", {}


def _asian(terms):
    is_geometric, past = terms["average"] == "geometric", terms.get("past_fixings", [])
    each = f"total += {'log(spot)' if is_geometric else 'spot'}\ncount += 1"
    average = "exp(total / count)" if is_geometric else "total / count"
    gain = _gain(terms, average) if "strike" in terms else _gain(terms, strike=average)
    return [(terms["fixings"], each)], f"pay(max({gain}, 0))", {"total": math.fsum(past), "count": len(past)}


def is_watched(terms):
    return terms["type"] in ("barrier", "lookback") and terms.get("monitoring", "continuous") == "continuous"


def _monitoring(terms):
    """Continuous monitoring is the same in one window as in several, and the calls have several."""
    return {"count": 3 if terms["option"] == "call" else 1} if is_watched(terms) else terms["monitoring"]


def _extremes(terms):
    """The names of the lowest and the highest level that an event has seen."""
    if not is_watched(terms):
        return {"min": "spot", "max": "spot"}
    # A `min` has no `high`. The draws that need one put their asset second, beside one that is too far away to lead.
    is_on_min = (terms.get("underlying") or {}).get("type") == "min"
    return {"min": "low", "max": "highs[1]" if is_on_min else "high"}


def _barrier(terms):
    levels = _extremes(terms)
    signs = {"lower": f"{levels['min']} <=", "upper": f"{levels['max']} >="}
    touches = " or ".join(f"{sign} {terms[side]}" for side, sign in signs.items() if side in terms)
    rebate, value = terms.get("rebate", 0), f"max({_gain(terms)}, 0)"
    if terms.get("rebate_paid") == "hit":
        return [(terms["monitoring"], f"if {touches}:\n  pay({rebate})\n  stop()")], f"pay({value})", {}
    if_hit, if_not = (value, rebate) if terms["knock"] == "in" else (rebate, value)
    each = f"if {touches}:\n  hit = True"
    return [(_monitoring(terms), each)], f"pay({if_hit} if hit else {if_not})", {"hit": False}


def _lookback(terms):
    is_floating = "strike" not in terms
    extreme, start = ("max", 0) if (terms["option"] == "put") == is_floating else ("min", 1e14)
    level = _extremes(terms)[extreme]
    gain, each = (
        _gain(terms, strike="best") if is_floating else _gain(terms, "best"),
        f"best = {extreme}(best, {level})",
    )
    state = {"best": terms.get(f"running_{extreme}", start)}
    return [*[([0], each)] * (level == "spot"), (_monitoring(terms), each)], f"pay(max({gain}, 0))", state


def _autocallable(terms):
    notional, coupon, dates = terms["notional"], f"{terms['notional']} * {terms['coupon']}", terms["observation_dates"]
    lines = [f"if spot >= {terms['coupon_barrier']}:", f"  pay({coupon} * (1 + missed))", "  missed = 0"]
    lines += ["else:", "  missed += 1"] * terms.get("memory", False)
    lines += [f"if spot >= {terms['call_level']}:", f"  pay({notional})", "  stop()"]
    dates = sorted({*dates, terms["expiry"]}) if isinstance(dates, list) else dates
    repaid = f"pay({notional} * (min(spot / {terms['strike']}, 1) if spot < {terms['knock_in']} else 1))"
    return [(dates, lines)], repaid, {"missed": terms.get("missed_coupons", 0)}


_WRITERS = {own.__name__[1:]: own for own in (_european, _binary, _asian, _barrier, _lookback, _autocallable)}


def can_be_scripted(terms):
    """A script pays only on its dates, and has no continuous average."""
    pays_at_a_touch = is_watched(terms) and terms.get("rebate_paid") == "hit"
    return terms["type"] in _WRITERS and terms.get("fixings") != "continuous" and not pays_at_a_touch


def is_scripted(body, seed, index):
    return can_be_scripted(body["contract"]) and Chance(_OWN_SEEDS + seed, index).happens(_SHARE)


def as_script(body):
    terms = body["contract"]
    before, at_expiry, state = _WRITERS[terms["type"]](terms)
    events = [{"dates": dates, "do": text} for dates, text in (*before, ([terms["expiry"]], at_expiry))]
    script = {"type": "script", "expiry": terms["expiry"], "events": events, "state": state}
    return body | {"contract": script | {"underlying": terms.get("underlying")}}
