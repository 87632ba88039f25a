"""Fitting quotes, beside QuantLib's Andreasen-Huge interpolation in the same run.

`python -m benchmarks.surfaces FILE...` adds files that hold a calibration's `spot`, curves and `quotes`.
"""

import json
import math
import sys
from pathlib import Path

import numpy as np
import QuantLib as ql  # noqa: N813

import pricing
from benchmarks.report import figure, table
from benchmarks.timing import best_of
from pricing.market.local_fit import fit_to
from tests.support.smiles import index_quotes
from tests.validation import market

_TODAY = ql.Date(1, 1, 2025)
# In deviations from the forward. Farther quotes spoil its fit of the near ones.
_FARTHEST = 4.0


def _made_up():
    def smooth(times, strikes):
        quotes = index_quotes(
            (np.geomspace(36, 1_825, times).round() / 365).tolist(), np.geomspace(50, 160, strikes).tolist()
        )
        return {"spot": 100, "rate": 0.03, "quotes": quotes}

    noisy = smooth(8, 16)
    values = noisy["quotes"]["values"] + 2e-3 * np.random.default_rng(0).standard_normal((8, 16))
    noisy["quotes"]["values"] = values.tolist()
    sizes = [(8, 16), (32, 16), (32, 64), (32, 256)]
    return {f"smooth, {times} × {strikes}": smooth(times, strikes) for times, strikes in sizes} | {
        "20 bp of noise": noisy
    }


def _curve(curve):
    days = range(0, 365 * 31, 5)
    factors = [math.exp(-market.accrued(curve, day / 365)) for day in days]
    return ql.YieldTermStructureHandle(ql.DiscountCurve([_TODAY + day for day in days], factors, ql.Actual365Fixed()))


def _andreasen_huge(body):
    """Seconds, and the rms error within two deviations of the forward."""
    ql.Settings.instance().evaluationDate = _TODAY
    quotes, options, central = body["quotes"], ql.CalibrationSet(), []
    for time, row in zip(quotes["times"], quotes["values"], strict=True):
        days, forward = round(365 * time), body["spot"] * math.exp(market.carry(body, time))
        for strike, value in (pair for pair in zip(quotes["strikes"], row, strict=True) if pair[1]):
            distance = abs(math.log(strike / forward)) / (value * time**0.5)
            payoff = ql.PlainVanillaPayoff(ql.Option.Call if strike > forward else ql.Option.Put, strike)
            if distance <= _FARTHEST:
                option = ql.VanillaOption(payoff, ql.EuropeanExercise(_TODAY + days))
                options.push_back((option, ql.SimpleQuote(value)))
            central += [(days / 365, strike, value)] * (distance <= 2)
    curves = ql.QuoteHandle(ql.SimpleQuote(body["spot"])), _curve(body["rate"]), _curve(market.dividend_yield(body))
    fit = ql.AndreasenHugeVolatilityInterpl(options, *curves)
    seconds, _ = best_of(1, fit.calibrationError)
    surface = ql.AndreasenHugeVolatilityAdapter(fit)
    return seconds, math.sqrt(
        np.mean([(surface.blackVol(t, strike, True) - value) ** 2 for t, strike, value in central])
    )


def fits(files=()):
    rows, own = [], {Path(file).stem: json.loads(Path(file).read_text()) for file in files}
    for name, given in (_made_up() | own).items():
        body = {field: value for field, value in given.items() if field != "source"}
        seconds, fit = best_of(3, lambda b=body: fit_to.cache_clear() or pricing.calibrate(b | {"type": "local_vol"}))
        count = sum(error is not None for row in fit["errors"] for error in row)
        row = [name, count, figure(1e3 * seconds), figure(1e4 * fit["central_rms_error"]), "", "", ""]
        if len(body["quotes"]["strikes"]) <= 64:  # it solves for a parameter a strike, so more take too long
            theirs, error = _andreasen_huge(body)
            row[-3:] = figure(1e3 * theirs), figure(1e4 * error), figure(theirs / seconds) + "×"
        rows.append(row)
    headings = ["surface", "quotes", "ours, ms", "rms, bp", "Andreasen-Huge, ms", "rms, bp", "ratio of times"]
    table("Fitting a local volatility", headings, rows)


if __name__ == "__main__":
    fits(sys.argv[1:])
