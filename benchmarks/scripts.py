"""Scripts: a worst-of note and its sensitivities beside DAL in the same run, and how time and memory grow."""

import json
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np

import pricing
from benchmarks.report import figure, table
from benchmarks.scaling import peak_megabytes
from benchmarks.timing import best_of
from tests.support.requests import PLAIN, assets, basket, option, request, script
from tests.support.smiles import index_quotes
from tests.validation import market

_WEEKS, _EXPIRY, _OUR_PATHS, _DAL_PATHS = 156, 156 * 7 / 365, 262_144, 32_768
_KNOCK_IN = "if min(spots / initial) < 0.6:\n    knocked_in = True"
_OBSERVE = "worst = min(spots / initial)\nif worst >= 0.7:\n    pay(2)\nif worst >= 1:\n    pay(100)\n    stop()"
_REDEEM = "pay(100 * min(min(spots / initial), 1) if knocked_in else 100)"


def worst_of_note(count, dates, expiry, start=0):
    watched, observed = ({"count": own, "start": start} for own in (dates, 12))
    texts = (_KNOCK_IN, watched), (_OBSERVE, observed), (_REDEEM, [expiry])
    events = [{"dates": schedule, "do": text} for text, schedule in texts]
    return script("", expiry=expiry, events=events, parameters={"initial": [100] * count}, state={"knocked_in": False})


def _in_dal(grid, adjoint):
    given = {"spots": grid["spots"], "times": grid["times"], "volatilities": np.transpose(grid["values"]).tolist()}
    given |= {"paths": _DAL_PATHS // (2 if adjoint else 1), "adjoint": adjoint}
    text = json.dumps(given | {"rate": 0.03, "yield": 0.02, "correlation": 0.6})
    command = [sys.executable, Path(__file__).with_name("dal_note.py")]
    printed = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    found = next(json.loads(line) for line in printed.splitlines() if line.startswith("{"))
    return found | {"speed": given["paths"] / found["seconds"]}


def _quotes():
    return index_quotes((1 / 12, 0.25, 0.5, 1, 2, 3, 5), np.geomspace(40, 180, 14).round().tolist(), carry=0.01)


def _fitted_grid(spots, times):
    fit = pricing.calibrate(
        {"type": "local_vol", "spot": 100, "rate": 0.03, "dividend_yield": 0.02, "quotes": _quotes()}
    )
    values = [market.local_volatility(fit["model"]["surface"], time, spots).tolist() for time in times]
    return {"type": "grid", "times": times.tolist(), "spots": spots.tolist(), "values": values}


def skewed_grid():
    spots, times = np.geomspace(20, 300, 21), np.linspace(0, 3, 7)
    values = np.minimum(0.25 * (spots / 100) ** (-0.8 * np.exp(-0.15 * times))[:, None], 0.9)
    return {"type": "grid", "times": times.tolist(), "spots": spots.tolist(), "values": values.tolist()}


def _on(surface, **method):
    asset = {"type": "local_vol", "spot": 100, "dividend_yield": 0.02, "surface": surface}
    model = {"type": "multi_asset", "rate": 0.03, "assets": [asset] * 3, "correlation": 0.6}
    return request(worst_of_note(3, _WEEKS, _EXPIRY), model, **method)


def _best_in_turns(*runs):
    """Taking turns gives all the same share of the machine's slow spells."""
    turns = [[run() for run in runs] for _ in range(5)]
    return [min(own, key=lambda found: found["seconds"]) for own in zip(*turns, strict=True)]


def _timed(service, body):
    def run():
        seconds, result = best_of(1, lambda: service.answer(body))
        return result | {"seconds": seconds, "speed": result["diagnostics"]["paths"] / seconds}

    return run


def beside_dal(service):
    """DAL gets the same fitted volatility, as a grid."""
    body = _on({"type": "implied"} | _quotes(), paths=_OUR_PATHS, steps=_WEEKS, **PLAIN)
    grid = _fitted_grid(np.geomspace(10, 400, 100), np.linspace(0, _EXPIRY, 79))
    ours, theirs = _best_in_turns(_timed(service, body), lambda: _in_dal(grid, adjoint=False))
    runs = (
        ("ours", ours, ours["estimate"], f"{ours['speed'] / theirs['speed']:.1f}×"),
        (f"DAL, {theirs['numbers']}", theirs, theirs["price"], ""),
    )
    rows = [
        (name, figure(run["speed"]), figure(3 * _WEEKS * run["speed"] / 1e6), f"{value:.2f}", ratio)
        for name, run, value, ratio in runs
    ]
    table("A worst-of note", ["engine", "paths a second", "million asset-steps a second", "price", "ratio"], rows)


def sensitivities(service):
    grid, quotes = skewed_grid(), {"type": "implied"} | _quotes()
    fixed = {"paths": _OUR_PATHS // 2, "steps": _WEEKS, **PLAIN}
    cases = {"grids, fixed paths": _on(grid, **fixed), "grids, to 0.1%": _on(grid), "quotes, to 0.1%": _on(quotes)}
    runs = [_timed(service, body | {"sensitivities": asked}) for body in cases.values() for asked in ([], ["/model"])]
    *ours, dal_price, dal = _best_in_turns(*runs, lambda: _in_dal(grid, False), lambda: _in_dal(grid, True))
    pairs = [*zip(cases, ours[::2], ours[1::2], strict=True), ("DAL, grids", dal_price, dal)]
    rows = [
        (
            name,
            run.get("slopes") or len(run["sensitivities"]),
            figure(run["speed"]),
            f"{alone['speed'] / run['speed']:.1f}",
            f"{run['speed'] / dal['speed']:.1f}×",
        )
        for name, alone, run in pairs
    ]
    table(
        "The note with all its sensitivities", ["run", "figures", "paths a second", "prices' time", "beside DAL"], rows
    )


def greeks_by_adjoint(service):
    worst = request(worst_of_note(3, _WEEKS, _EXPIRY), assets(3))
    asian = option("asian", fixings={"count": 52}, underlying=basket(*[0.1] * 10))
    cases = {
        "worst-of note, 3 assets": worst,
        "the same on 10, for a year": request(worst_of_note(10, 52, 1), assets(10)),
    }
    cases |= {"Asian on 10 assets": request(asian, assets(10))}
    rows = []
    for name, body in cases.items():
        methods = ({"greeks_by": way, "greeks_tolerance": 0.05} for way in ("bump", "adjoint"))
        bodies = [body | {"greeks": ["delta", "vega", "rho"], "method": method} for method in methods]
        rows.append((name, *(figure(best_of(2, lambda own=own: service.answer(own))[0]) for own in bodies)))
    table("Delta, vega and rho to 5%, in seconds", ["contract", "bump", "adjoint"], rows)


def growth(service):
    rows, sizes = [], ((252, 4_096), (2_520, 4_096), (2_520, 16_384))
    for asked, (dates, paths) in product(([], ["/model"]), sizes):
        body = request(worst_of_note(10, dates, dates / 252), assets(10), paths=paths, **PLAIN) | {
            "sensitivities": asked
        }
        seconds, _ = best_of(2, lambda body=body: service.answer(body))
        rows.append(
            (
                f"{dates:,}",
                f"{paths:,}",
                "all" if asked else "",
                figure(seconds),
                figure(max(map(peak_megabytes, service.workers()))),
            )
        )
    table("A daily note on 10 assets", ["dates", "paths", "sensitivities", "seconds", "worker's peak so far, MB"], rows)
