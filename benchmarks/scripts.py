"""Scripts: a worst-of note beside DAL in the same run, and how time and memory grow."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import pricing
from benchmarks.report import figure, table
from benchmarks.scaling import peak_megabytes
from benchmarks.timing import best_of
from tests.support.requests import PLAIN, assets, request, script
from tests.support.smiles import index_quotes, on_quotes
from tests.validation import market

_WEEKS, _EXPIRY, _OUR_PATHS, _DAL_PATHS = 156, 156 * 7 / 365, 262_144, 32_768
_KNOCK_IN = "if min(spots / initial) < 0.6:\n    knocked_in = True"
_OBSERVE = "worst = min(spots / initial)\nif worst >= 0.7:\n    pay(2)\nif worst >= 1:\n    pay(100)\n    stop()"
_REDEEM = "pay(100 * min(min(spots / initial), 1) if knocked_in else 100)"


def _note(count, dates, expiry):
    texts = ((_KNOCK_IN, {"count": dates}), (_OBSERVE, {"count": 12}), (_REDEEM, [expiry]))
    events = [{"dates": schedule, "do": text} for text, schedule in texts]
    return script("", expiry=expiry, events=events, parameters={"initial": [100] * count}, state={"knocked_in": False})


def _in_dal(quotes):
    """On the same fitted volatility, as a grid."""
    surface = pricing.calibrate(
        {"type": "local_vol", "spot": 100, "rate": 0.03, "dividend_yield": 0.02, "quotes": quotes}
    )
    spots, times = np.geomspace(10, 400, 100), np.linspace(0, _EXPIRY, 79)
    volatilities = np.array([market.local_volatility(surface["model"]["surface"], time, spots) for time in times]).T
    given = {
        "spots": spots.tolist(),
        "times": times.tolist(),
        "volatilities": volatilities.tolist(),
        "paths": _DAL_PATHS,
    }
    text = json.dumps(given | {"rate": 0.03, "yield": 0.02, "correlation": 0.6})
    command = [sys.executable, Path(__file__).with_name("dal_note.py")]
    printed = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    return next(json.loads(line) for line in printed.splitlines() if line.startswith("{"))


def beside_dal(service):
    quotes = index_quotes((1 / 12, 0.25, 0.5, 1, 2, 3, 5), np.geomspace(40, 180, 14).round().tolist(), carry=0.01)
    asset = {name: value for name, value in on_quotes(quotes, dividend_yield=0.02).items() if name != "rate"}
    model = {"type": "multi_asset", "rate": 0.03, "assets": [asset] * 3, "correlation": 0.6}
    body = request(_note(3, _WEEKS, _EXPIRY), model, paths=_OUR_PATHS, steps=_WEEKS, **PLAIN)
    # Taking turns gives both the same share of the machine's slow spells.
    turns = [(best_of(1, lambda: service.answer(body)), _in_dal(quotes)) for _ in range(5)]
    (seconds, result), theirs = (
        min((ours for ours, _ in turns), key=lambda run: run[0]),
        min((run for _, run in turns), key=lambda run: run["seconds"]),
    )
    speeds = _OUR_PATHS / seconds, _DAL_PATHS / theirs["seconds"]
    rows = [
        (
            "ours",
            figure(speeds[0]),
            figure(3 * _WEEKS * speeds[0] / 1e6),
            f"{result['estimate']:.2f}",
            f"{speeds[0] / speeds[1]:.1f}×",
        ),
        (
            f"DAL, {theirs['numbers']}",
            figure(speeds[1]),
            figure(3 * _WEEKS * speeds[1] / 1e6),
            f"{theirs['price']:.2f}",
            "",
        ),
    ]
    table("A worst-of note", ["engine", "paths a second", "million asset-steps a second", "price", "ratio"], rows)


def growth(service):
    rows = []
    for dates, paths in ((252, 16_384), (2_520, 16_384), (2_520, 65_536)):
        body = request(_note(10, dates, dates / 252), assets(10), paths=paths, **PLAIN)
        seconds, _ = best_of(2, lambda body=body: service.answer(body))
        rows.append((f"{dates:,}", f"{paths:,}", figure(seconds), figure(max(map(peak_megabytes, service.workers())))))
    table("A daily note on 10 assets", ["dates", "paths", "seconds", "worker's peak so far, MB"], rows)
