"""Scripts: a worst-of note and its sensitivities beside DAL in the same run, and how time and memory grow."""

import json
import statistics
import subprocess
import sys
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.report import figure, table
from benchmarks.scaling import peak_megabytes
from benchmarks.timing import best_of
from tests.support import notes
from tests.support.requests import PLAIN, assets, basket, half_width, option, request, script
from tests.support.smiles import index_quotes

_WEEKS, _EXPIRY, _PRICE_PATHS, _ADJOINT_PATHS = 156, 156 * 7 / 365, 1_048_576, 262_144
_LIKE_DAL = {"steps": _WEEKS, "sampling": "sobol", "variance_reduction": []}
_KNOCK_IN = "if min(spots / initial) < 0.6:\n    knocked_in = True"
_OBSERVE = "worst = min(spots / initial)\nif worst >= 0.7:\n    pay(2)\nif worst >= 1:\n    pay(100)\n    stop()"
_REDEEM = "pay(100 * min(min(spots / initial), 1) if knocked_in else 100)"


def worst_of_note(count, dates, expiry, start=0):
    watched, observed = ({"count": own, "start": start} for own in (dates, 12))
    texts = (_KNOCK_IN, watched), (_OBSERVE, observed), (_REDEEM, [expiry])
    events = [{"dates": schedule, "do": text} for text, schedule in texts]
    return script("", expiry=expiry, events=events, parameters={"initial": [100] * count}, state={"knocked_in": False})


def _in_dal(grid, paths, adjoint):
    given = {"spots": grid["spots"], "times": grid["times"], "volatilities": np.transpose(grid["values"]).tolist()}
    given |= {"paths": paths, "adjoint": adjoint}
    text = json.dumps(given | {"rate": 0.03, "yield": 0.02, "correlation": 0.6})
    command = [sys.executable, Path(__file__).with_name("dal_note.py")]
    printed = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    found = next(json.loads(line) for line in printed.splitlines() if line.startswith("{"))
    return found | {"speed": given["paths"] / found["seconds"]}


def _quotes():
    return index_quotes((1 / 12, 0.25, 0.5, 1, 2, 3, 5), np.geomspace(40, 180, 14).round().tolist(), carry=0.01)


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
    """Both get the same grid, the same steps, and as many Sobol points."""
    grid, rows = skewed_grid(), []
    for name, paths, asked in (("price", _PRICE_PATHS, []), ("all sensitivities", _ADJOINT_PATHS, ["/model"])):
        body = _on(grid, paths=paths, **_LIKE_DAL) | {"sensitivities": asked}
        ours, dal = _best_in_turns(_timed(service, body), partial(_in_dal, grid, paths, bool(asked)))
        speeds = figure(ours["speed"]), figure(dal["speed"]), f"{ours['speed'] / dal['speed']:.1f}×"
        counts = f"{len(ours.get('sensitivities') or ())}, {dal['slopes']}"
        rows.append((name, f"{paths:,}", *speeds, f"{ours['estimate']:.2f}, {dal['estimate']:.2f}", counts))
    table("A worst-of note", ["task", "paths", "ours a second", "DAL's", "ratio", "prices", "figures"], rows)


def sensitivities(service):
    rows = []
    for name, surface in (("grids", skewed_grid()), ("quotes", {"type": "implied"} | _quotes())):
        runs = (_timed(service, _on(surface) | {"sensitivities": asked}) for asked in ([], ["/model"]))
        alone, run = _best_in_turns(*runs)
        rows.append((name, len(run["sensitivities"]), figure(alone["seconds"]), figure(run["seconds"])))
    table("The note to 0.1%, in seconds", ["surfaces", "figures", "price", "with all sensitivities"], rows)


def real_notes(service):
    """Each seed fits its quotes afresh, since a fit that is cached would flatter the time."""
    cases = {
        "phoenix, 5 years, daily knock-in": notes.phoenix(),
        "the same, callable by its issuer, 2 years": notes.callable_phoenix(),
    }
    rows = []
    for name, contract in cases.items():
        bodies = (request(contract, notes.indices(spots=[100 + 1e-3 * seed] * 3), seed=seed) for seed in range(5))
        runs = [_timed(service, body)() for body in bodies]
        seconds, widths = [run["seconds"] for run in runs], [half_width(run) / run["estimate"] for run in runs]
        rows.append((name, figure(statistics.median(seconds)), figure(max(seconds)), f"{max(widths):.3%}"))
    table("Notes on three smiles", ["contract", "median seconds", "slowest", "widest half-width"], rows)


def solutions(service):
    """Each run fits its quotes afresh, as in `real_notes`."""
    rows = []
    for name, contract in (("phoenix, 5 years", notes.phoenix()), ("callable, 2 years", notes.callable_phoenix())):
        medians = []
        for offset, solve in ((1e-4, None), (2e-4, {"parameter": "coupon", "price": 98})):
            markets = (notes.indices(spots=[100 + 1e-3 * seed + offset] * 3) for seed in range(3))
            bodies = (request(contract, market, seed=seed) | {"solve": solve} for seed, market in enumerate(markets))
            medians.append(statistics.median(_timed(service, body)()["seconds"] for body in bodies))
        rows.append((name, *map(figure, medians), f"{medians[1] / medians[0]:.1f}×"))
    table("Solving for the coupon, in seconds", ["contract", "one price", "solved", "ratio"], rows)


def greeks_of_notes(service):
    """The error of each Greek's largest entry, as a share of that entry."""
    eve = notes.phoenix(years=2)
    eve["events"][1]["dates"] = [1 / 365, *(quarter / 4 for quarter in range(1, 9))]
    eve["events"][1]["do"] = [line.replace(" and i >= 1", "") for line in eve["events"][1]["do"]]
    cases = {
        "phoenix, 5 years, daily knock-in": (notes.phoenix(), (100, 100, 100)),
        "2 years, the day before a call, worst at 99.5%": (eve, (99.5, 104, 108)),
        "callable by its issuer, 2 years": (notes.callable_phoenix(), (100, 100, 100)),
    }
    rows = []
    for name, (contract, spots) in cases.items():
        found = service.answer(
            request(contract, notes.indices(spots=spots), ["delta", "gamma", "vega"], max_seconds=15)
        )
        shares = []
        for greek in found["greeks"].values():
            estimates, errors = (np.array(greek[part]) for part in ("estimate", "standard_error"))
            largest = abs(estimates).argmax()
            shares.append(f"{errors.flat[largest] / abs(estimates.flat[largest]):.1%}")
        rows.append((name, *shares))
    table("Errors of the Greeks after 15 seconds", ["contract", "delta", "gamma", "vega"], rows)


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
