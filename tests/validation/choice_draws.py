"""The sweep's scripts with exercise() or call(), and Americans with a window."""

from tests.validation import draws, model_draws, notes
from tests.validation.chance import Chance, rounded

# After those of requests, methods, markets, scripts and sensitivities.
_OWN_SEEDS = 5 << 32


def _note(chance, model, expiry):
    def level(low, high):
        return draws.level_at(model, expiry, chance.between(low, high))

    is_dear = model["type"] in ("multi_asset", "heston")
    periods, checks = chance.one_of(2, 4, 6, *[12] * (not is_dear)), chance.one_of(1, 2, *[4, 13] * (not is_dear))
    choice = chance.one_of("call", "call", "exercise")
    terms = {
        "expiry": expiry,
        "periods": periods,
        "observation_dates": {"count": periods * checks},
        "choice": choice,
        "first_right": chance.one_of(1, max(periods // 3, 1)),
        "amount": chance.between(98, 103) if choice == "call" else chance.between(85, 100),
        "coupon": rounded(expiry * chance.between(3, 14) / periods),
        "coupon_barrier": level(-1.5, -0.1),
        "forfeits_coupon": chance.happens(0.25),
        "knock_in": level(-1.6, -0.3),
        "strike": level(0, 0),
    }
    terms |= {"allowed_above": level(-0.5, 0.3)} if chance.happens(0.25) else {}
    return terms | ({"call_level": level(0.2, 1.0)} if chance.happens(0.3) else {})


def _average(chance, model, expiry):
    count, terms = chance.one_of(4, 6, 12, 24), draws.american(chance, model, expiry)
    return terms | {"fixings": {"count": count}, "first_right": chance.one_of(1, 2, count // 2)}


def _window(chance, model, expiry):
    share = chance.one_of(0.01, 0.99) if chance.hardship() else chance.between(0.1, 0.9)
    return draws.american(chance, model, expiry) | {"exercise_from": rounded(expiry * share)}


_TERMS = {"note": _note, "early_average": _average, "bermudan": draws.bermudan, "american": _window}
KINDS = list(_TERMS)


def draw(seed, index, seconds=2.0):
    """With its contract as the references know it."""
    chance = Chance(_OWN_SEEDS + seed, index)
    kind, expiry = chance.one_of("note", "note", "note", *KINDS, "bermudan"), chance.log_between(0.25, 5)
    models = {"early_average": ["black_scholes", "local_vol"], "american": draws.MODELS[:-1]}.get(kind, draws.MODELS)
    if (name := chance.one_of(*models, models[0])) == "multi_asset":
        model = model_draws.multi_asset(chance, expiry)
        weights = [rounded(model["assets"][0]["spot"] / asset["spot"]) for asset in model["assets"]]
        on = {"underlying": {"type": "min" if kind == "note" else chance.one_of("min", "max"), "weights": weights}}
    else:
        model, on = model_draws.single_asset(chance, name, expiry), {}
    greeks = chance.one_of([], draws.GREEKS, [chance.one_of(*draws.GREEKS)], ["delta", "vega", "rho"])
    method = {"seed": int(chance.generator.integers(2**31)), "max_seconds": seconds}
    contract = {"type": kind} | _TERMS[kind](chance, model, expiry) | on
    return {"contract": contract, "model": model, "greeks": list(greeks), "method": method}


def _note_events(terms):
    choice = f"if {terms['first_right']} <= i + 1 < {terms['periods']}"
    choice += f" and spot > {terms['allowed_above']}" if "allowed_above" in terms else ""
    lines = [f"{choice}:", f"  {terms['choice']}({terms['amount']})"]
    if "call_level" in terms:
        lines = [f"if spot > {terms['call_level']}:", f"  pay({notes.NOTIONAL})", "  stop()", *lines]
    coupon = [f"if spot > {terms['coupon_barrier']}:", f"  pay({terms['coupon']})"]
    return [
        (terms["observation_dates"], f"if spot < {terms['knock_in']}:\n  hit = True"),
        ({"count": terms["periods"]}, lines + coupon if terms["forfeits_coupon"] else coupon + lines),
        ([terms["expiry"]], f"pay({notes.NOTIONAL} * (min(spot / {terms['strike']}, 1) if hit else 1))"),
    ]


def as_sent(terms):
    kind, expiry = terms["type"], terms["expiry"]
    if kind == "american":
        return terms
    if kind == "note":
        events, state = _note_events(terms), {"hit": False}
    else:
        level = "spot" if kind == "bermudan" else "total / (i + 1)"
        gain = f"{level} - {terms['strike']}" if terms["option"] == "call" else f"{terms['strike']} - {level}"
        if kind == "bermudan":
            dates = terms["exercise_dates"]
            events, state = [(sorted({*dates, expiry}) if isinstance(dates, list) else dates, f"exercise({gain})")], {}
        else:
            lines = ["total += spot", f"if i + 1 >= {terms['first_right']}:", f"  exercise(max({gain}, 0))"]
            events, state = [(terms["fixings"], lines)], {"total": 0}
    script = {"type": "script", "expiry": expiry, "state": state, "underlying": terms.get("underlying")}
    return script | {"events": [{"dates": dates, "do": text} for dates, text in events]}
