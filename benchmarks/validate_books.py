"""The sweep of books: `make validate-books`, or `make validate-books ARGS="--draws 100 --seed 3"`."""

import argparse
import json
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.report import figure, table

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from pricing.estimation.run import Run
from service.work import answer
from tests.validation import book_days, books

HEADINGS = ["family", "books", "trades on shared paths", "totals held", "P&L held", "worst miss, half-widths"]
HEADINGS += ["slopes within 2 errors", "worst, errors"]
# For each kind of figure: the miss that 95% should be within, and the one that is gross.
LIMITS = {"total": (1, 2), "pnl": (1, 2), "slopes": (2, 4)}
LEAST_HELD, MOST_GROSS = 0.93, 0.003


def trial(seed, index):
    families, (body, truths) = books.families(index), books.draw(seed, index)
    found = json.loads(answer("portfolio", body, Run()))
    shared = [own["result"] is not None and "shared_by" in own["result"]["diagnostics"] for own in found["trades"]]
    return {"draw": index, "families": families, "shared": shared} | books.misses(found, truths)


def day_trial(seed, index):
    body, truths = book_days.draw(seed, index)
    found = json.loads(answer("portfolio", body, Run()))
    shared = ["shared_by" in trade["result"]["diagnostics"] for trade in found["trades"]]
    return {"draw": index, "families": book_days.families(index), "shared": shared} | book_days.misses(found, truths)


def report_days(records, seed):
    """Whether they pass. Every miss is in standard errors."""
    kinds = [kind for kind in records[0] if kind not in ("draw", "families", "shared")]
    groups = {name: [own for own in records if name in own["families"]] for name in (*book_days.KINDS, *books.MODELS)}
    rows = [
        (
            name,
            len(group),
            f"{_all(group, 'shared').mean():.1%}",
            *(f"{(_all(group, kind) <= 2).mean():.1%}, {figure(_all(group, kind).max())}" for kind in kinds),
        )
        for name, group in (groups | {"all": records}).items()
        if group
    ]
    table(f"A book's day, seed {seed}: within 2 errors, and the worst", [*HEADINGS[:3], *kinds], rows)
    for record in records:
        for kind in (kind for kind in kinds if max(record[kind], default=0) > 4):
            print(f"Day {record['draw']} {record['families']}: {kind} {np.round(record[kind], 1).tolist()}")
    return all(
        (_all(records, kind) <= 2).mean() >= LEAST_HELD and (_all(records, kind) > 4).mean() <= MOST_GROSS
        for kind in kinds
    )


def _all(records, name):
    return np.concatenate([record[name] for record in records])


def _row(name, records):
    total, pnl, slopes = (_all(records, kind) for kind in LIMITS)
    shares = (f"{own.mean():.1%}" for own in (_all(records, "shared"), total <= 1, pnl <= 1))
    worst = figure(max(total.max(), pnl.max()))
    return name, len(records), *shares, worst, f"{(slopes <= 2).mean():.1%}", figure(slopes.max())


def report(records, seed):
    """Whether they pass."""
    groups = {name: [own for own in records if name in own["families"]] for name in (*books.SHAPES, *books.MODELS)}
    rows = [_row(name, group) for name, group in (groups | {"all": records}).items() if group]
    table(f"Books, seed {seed}", HEADINGS, rows)
    for record in records:
        for kind in (kind for kind, (_, gross) in LIMITS.items() if max(record[kind]) > gross):
            print(f"Draw {record['draw']} {record['families']}: {kind} {np.round(record[kind], 1).tolist()}")
    return all(
        (_all(records, kind) <= usual).mean() >= LEAST_HELD and (_all(records, kind) > gross).mean() <= MOST_GROSS
        for kind, (usual, gross) in LIMITS.items()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=432, help="24 make one of each shape under each model")
    parser.add_argument("--days", type=int, default=64, help="books with Greeks, a value at risk and a P&L explain")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--model", choices=books.MODELS, help="only the draws that have it")
    options, passes = parser.parse_args(), True
    parts = (options.draws, books, trial, report), (options.days, book_days, day_trial, report_days)
    with ProcessPoolExecutor() as pool:
        for count, draws, run, judge in parts:
            if indices := [at for at in range(count) if options.model in (None, draws.families(at)[1])]:
                passes &= judge(list(pool.map(partial(run, options.seed), indices)), options.seed)
    sys.exit(0 if passes else 1)


if __name__ == "__main__":
    main()
