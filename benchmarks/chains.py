"""Made-up option chains from known models: the time from rows to a fit, and how well the model comes back."""

import numpy as np

from benchmarks.report import figure, table
from benchmarks.timing import best_of
from tests.support import chains


def _on_ssvi(expiries, strikes):
    return chains.on_ssvi(np.geomspace(0.02, 3, expiries).round(6), np.linspace(50, 150, strikes).round(4))


def _worst_miss(fit, known):
    """Of the model's volatility from the true one, in half-spreads."""
    quotes = fit["quotes"]
    by_expiry = zip(
        quotes["times"], *map(quotes.get, ("strikes", "values", "bids", "asks")), fit["errors"], strict=True
    )
    return max(
        abs(value + error - known.volatility(time, strike)) / ((ask - bid) / 2)
        for time, *columns in by_expiry
        for strike, value, bid, ask, error in list(zip(*columns, strict=True))[:: 1 + len(columns[0]) // 100]
    )


def fits(service):
    """Each is sent once, since a worker keeps its fits."""
    cases = {f"European, 32 × {strikes:,}": ("european", _on_ssvi(32, strikes)) for strikes in (55, 220, 880)}
    rows = []
    for name, (exercise, known) in (cases | {"American, 5 × 36": ("american", chains.on_a_skewed_lattice())}).items():
        options, _ = chains.rows_of(known)
        quotes = chains.on_chain(options, exercise)["surface"]
        body = {"type": "local_vol", "spot": chains.SPOT, "rate": chains.RATE, "quotes": quotes}
        seconds, fit = best_of(1, lambda body=body: service.answer(body, "calibrate"))
        forwards = np.array([fit["forwards"]["times"], fit["forwards"]["values"]])
        worst_forward = abs(forwards[1] / chains.forward(forwards[0]) - 1).max()
        counts = f"{len(options):,}", f"{fit['used']:,}", figure(seconds), f"{fit['inside_spread']:.1%}"
        rows.append((name, *counts, figure(1e4 * worst_forward), figure(_worst_miss(fit, known))))
    headings = ["chain", "rows", "used", "seconds", "inside spreads", "worst forward, bp", "worst miss, half-spreads"]
    table("Option chains", headings, rows)
