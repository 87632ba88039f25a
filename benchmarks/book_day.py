"""A desk's day on a book of notes that were struck on different days: its value, risk, value at risk and explain."""

from datetime import date, timedelta

import numpy as np

from benchmarks.books import measured
from benchmarks.report import figure, table
from tests.support import notes
from tests.support.requests import GREEKS, option

_TODAY, _NAMES, _SCENARIOS = date(2027, 1, 11), ("US", "EU", "JP"), 250
_LEVEL = "worst = min(spots / initial)"
_COUPON = [_LEVEL, "owed += 1.8", "if worst >= 0.7:", "    pay(owed)", "    owed = 0"]
_AUTOCALL = ["if worst >= 1 and i >= 3:", "    pay(100)", "    stop()"]


def _market(spots=(100, 100, 100)):
    """Three quoted indices. Two are quantos, and one of those pays cash dividends."""
    market = notes.indices(spots=spots, correlation=0.65)
    quanto = {"quanto": {"rate": 0.03, "fx_volatility": 0.08, "correlation": 0.2}}
    dividends = [{"time": f"{year}-05-17", "amount": 1} for year in range(2027, 2032)]
    extras = ({}, quanto | {"dividends": dividends}, quanto)
    by_asset = zip(market["assets"], _NAMES, extras, strict=True)
    return market | {"assets": [asset | {"name": name} | extra for asset, name, extra in by_asset]}


def _note(number, generator):
    """It was struck up to four years ago, for five. Every third has a daily knock-in, and the rest one at the end."""
    start = _TODAY - timedelta(int(generator.integers(30, 4 * 365)))
    start -= timedelta(max(start.weekday() - 4, 0))
    end, is_daily = start + timedelta(5 * 364), number % 3 == 0
    schedule, is_hit = {"start": str(start)}, "hit" if is_daily else "worst < 0.6"
    events = [
        {"dates": schedule | {"every": "1B"}, "do": "hit = hit or min(spots / initial) < 0.6"},
        {"dates": schedule | {"every": "13W"}, "paid_after": "5B", "do": [*_COUPON, *_AUTOCALL]},
        {"dates": [str(end)], "paid_after": "5B", "do": [_LEVEL, f"pay(100 * min(worst, 1) if {is_hit} else 100)"]},
    ]
    terms = {"parameters": {"initial": generator.uniform(90, 125, 3).round(2).tolist()}, "state_is_current": True}
    terms |= {"state": {"owed": 0} | ({"hit": False} if is_daily else {}), "events": events[not is_daily :]}
    return {
        "quantity": -1_000 * int(generator.integers(1, 10)),
        "contract": {"type": "script", "expiry": str(end)} | terms,
    }


def _callable_note(number):
    return {"quantity": -5_000, "contract": notes.callable_phoenix(years=2 + number, watches_a_year=4)}


def book(size=30, callable_notes=0):
    """With two puts on each index."""
    generator = np.random.default_rng(0)
    puts = [
        {
            "quantity": -5_000,
            "assets": [name],
            "contract": option("european", "put", *terms),
            "method": {"rel_tolerance": 0.01},
        }
        for name in _NAMES
        for terms in ((70, "2028-06-16"), (90, "2027-12-17"))
    ]
    trades = [*(_note(number, generator) for number in range(size)), *map(_callable_note, range(callable_notes)), *puts]
    return {"valuation_date": str(_TODAY), "calendar": ["XNYS", "XETR"], "model": _market(), "trades": trades}


def _daily_moves():
    """Spots move together by about 1% with fat tails, and volatilities against them."""
    generator = np.random.default_rng(1)
    spots = 0.009 * (0.8 * generator.standard_t(5, (_SCENARIOS, 1)) + 0.5 * generator.normal(size=(_SCENARIOS, 3)))
    moves = np.stack([spots, -0.5 * spots + 0.003 * generator.normal(size=spots.shape)], axis=2).round(5).tolist()
    fields = ("spot_shift", "volatility_shift")
    return [
        {"shifts": {name: dict(zip(fields, move, strict=True)) for name, move in zip(_NAMES, day, strict=True)}}
        for day in moves
    ]


def _share(found):
    """The error of the largest entry, or of each of a list, as a share of it."""
    estimates, errors = np.abs(found["estimate"]), np.array(found["standard_error"])
    shares = [errors.flat[estimates.argmax()] / estimates.max()] if estimates.ndim != 1 else errors / estimates
    return ", ".join(f"{figure(100 * share)}%" for share in shares)


def _of_greeks(total):
    return "; ".join(f"{name} {_share(greek)}" for name, greek in total["greeks"].items())


def _of_value_at_risk(total):
    return f"99% value at risk {_share(total['value_at_risk'][0])}"


def _of_explain(total):
    return "; ".join(f"{cause['cause']} {_share(cause)}" for cause in total["explain"][:3])


def day(service):
    previous = {"valuation_date": str(_TODAY - timedelta(3)), "model": _market((101, 100.5, 99.2))}
    risk = {"greeks": GREEKS, "sensitivities": [f"/model/assets/{place}/surface" for place in range(3)]}
    daily = {"scenarios": _daily_moves(), "value_at_risk": [0.99]}
    tasks = [
        (book(), "value", {}, _share),
        (book(), "five Greeks, and vega by quote", risk, _of_greeks),
        (book(), f"{_SCENARIOS} scenarios", daily, _of_value_at_risk),
        (book(callable_notes=2), "the same with two callable notes", daily, _of_value_at_risk),
        (book(), "P&L explain", {"previous": previous}, _of_explain),
        (book(300), "value", {}, _share),
    ]
    rows = []
    for body, name, top, errors in tasks:
        seconds, peak, answer = measured(service, body | top)
        shared = sum("shared_by" in trade["result"]["diagnostics"] for trade in answer["trades"])
        rows.append((len(body["trades"]), name, figure(seconds), shared, errors(answer["total"]), figure(peak)))
    headings = [
        "trades",
        "asked for",
        "seconds",
        "on shared paths",
        "standard errors",
        "largest process's peak so far, MB",
    ]
    table("A book's day, two workers", headings, rows)
