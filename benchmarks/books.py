"""Books: worst-of notes on one named market beside the same trades one by one, and how time and memory grow."""

from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import combinations

import numpy as np
import psutil

from benchmarks.report import figure, table
from benchmarks.scaling import peak_megabytes
from benchmarks.scripts import skewed_grid, worst_of_note
from benchmarks.timing import best_of

_NAMES = "ABCDEF"
_WEEK = 7 / 365
_POLL_SECONDS = 1.0


def _market():
    def asset(name, scale):
        grid = skewed_grid()
        surface = grid | {"values": (scale * np.array(grid["values"])).tolist()}
        return {"name": name, "type": "local_vol", "spot": 100, "dividend_yield": 0.02, "surface": surface}

    listed = list(map(asset, _NAMES, np.linspace(0.8, 1.2, len(_NAMES))))
    return {"type": "multi_asset", "rate": 0.03, "correlation": 0.6, "assets": listed}


def book(size, weekdays=1, **top):
    """Each note is on three of the six, has two to three years to run, and was struck at levels of its own.

    Its dates fall on one of so many `weekdays`.
    """
    generator, triples, trades = np.random.default_rng(0), list(combinations(_NAMES, 3)), []
    for number in range(size):
        weeks, start = 12 * int(generator.integers(9, 14)), number // len(triples) % weekdays / 365
        note = worst_of_note(3, weeks, start + weeks * _WEEK, start)
        note["parameters"] = {"initial": generator.uniform(90, 110, 3).round(2).tolist()}
        trades.append({"contract": note, "assets": triples[number % len(triples)]})
    return {"model": _market(), "trades": trades, "sensitivities": ["/model"], **top}


def _one_by_one(service, body):
    """The sums of the prices and of the slopes in the spots, with errors that take them to move together."""
    sums = {name: np.zeros(2) for name in ("price", *_NAMES)}
    for trade in body["trades"]:
        own = [asset for asset in body["model"]["assets"] if asset["name"] in trade["assets"]]
        sent = {"contract": trade["contract"], "model": body["model"] | {"assets": own}, "sensitivities": ["/model"]}
        result = service.answer(sent)
        spots = (found for found in result["sensitivities"] if found["input"].endswith("/spot"))
        for name, found in (("price", result), *zip(trade["assets"], spots, strict=True)):
            sums[name] += found["estimate"], found["standard_error"]
    return sums


def _with_error(estimate, error):
    return f"{estimate:.2f} ± {error:.2f}"


def beside_single_trades(service):
    body = book(120)
    together, found = best_of(1, lambda: service.answer(body, "portfolio"))
    alone, sums = best_of(1, lambda: _one_by_one(service, body))
    spots = [own for own in found["total"]["sensitivities"] if own["input"].endswith("/spot")]
    ours = [_with_error(own["estimate"], own["standard_error"]) for own in (found["total"], spots[0], spots[-1])]
    rows = [
        ("one by one", figure(alone), "", *(_with_error(*sums[name]) for name in ("price", _NAMES[0], _NAMES[-1]))),
        ("as a book", figure(together), f"{together / alone:.2f}", *ours),
    ]
    headings = ["120 notes", "seconds", "share of the time", "value", "slope in the first spot", "in the last"]
    table("A book with all its sensitivities, two workers", headings, rows)


def measured(service, body):
    """Seconds, the largest peak of any process, and the answer. A book's coordinator ends with it, so it is polled."""
    peak = 0.0
    with ThreadPoolExecutor(1) as thread:
        timed = thread.submit(best_of, 1, lambda: service.answer(body, "portfolio"))
        while wait([timed], _POLL_SECONDS).not_done:
            for process in psutil.Process(service.process.pid).children(recursive=True):
                with suppress(OSError, IndexError):  # it has just ended
                    peak = max(peak, peak_megabytes(process))
    seconds, answer = timed.result()
    return seconds, peak, answer


def growth(service):
    days = np.random.default_rng(1).normal(0, 0.01, (250, len(_NAMES))).tolist()
    moves = [{"shifts": {name: {"spot_shift": own} for name, own in zip(_NAMES, day, strict=True)}} for day in days]
    runs = (
        (120, "all sensitivities", {}),
        (1_200, "all sensitivities", {}),
        (120, "the same, and dates on all five weekdays", {"weekdays": 5}),
        (120, f"{len(moves)} scenarios", {"scenarios": moves, "sensitivities": []}),
    )
    rows, first = [], None
    for size, asked, top in runs:
        seconds, peak, _ = measured(service, book(size, **top))
        first = first or seconds
        rows.append((f"{size:,}", asked, figure(seconds), "" if top else f"{seconds / first:.1f}×", figure(peak)))
    table("Larger books, two workers", ["notes", "with", "seconds", "ratio", "largest process's peak so far, MB"], rows)
