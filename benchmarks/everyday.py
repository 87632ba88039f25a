"""Requests that have no formula, at the default tolerance; and heavy ones, against the clock."""

import numpy as np

from benchmarks.report import figure, table
from benchmarks.timing import best_of
from tests.core.test_least_time import CHOICES, POWERS
from tests.support import notes
from tests.support.coverage import EVERYDAY
from tests.support.requests import CEV, GREEKS, HESTON, assets, basket, half_width, option, request

SECONDS = 2
DAILY = {"count": 900}
HEAVY = {
    "Bermudan max-call, 100 assets, 900 dates": request(
        option("bermudan", exercise_dates=DAILY, underlying={"type": "max"}), assets(100, dividend_yield=0.1)
    ),
    "Asian, 100 assets, 900 fixings": request(
        option("asian", fixings=DAILY, underlying=basket(*[0.01] * 100)), assets(100), abs_tolerance=1e-9
    ),
    "Heston Asian, 5,000 fixings, five Greeks": request(option("asian", fixings={"count": 5_000}), HESTON, GREEKS),
    "Heston American, five Greeks": request(option("american", "put"), HESTON, GREEKS),
    "CEV barrier to 1e-9": request(option("barrier", knock="out", lower=85), CEV, abs_tolerance=1e-9),
    "callable phoenix on three smiles": request(notes.callable_phoenix(), notes.indices()),
    "script with 1,200 powers on 500 dates": request(POWERS),
    "script with 2,048 choices": request(CHOICES),
}


def to_tolerance(service):
    def row(name, case):
        runs = [
            best_of(1, lambda s=seed: service.answer(case["request"] | {"method": {"seed": s}})) for seed in range(5)
        ]
        seconds = [took for took, _ in runs]
        misses = [abs(result["estimate"] - case["expected"]) / half_width(result) for _, result in runs]
        return name, figure(np.median(seconds)), figure(max(seconds)), figure(max(misses))

    headings = ["request", "median seconds", "slowest", "worst miss, half-widths"]
    table("To the default tolerance, five seeds, two workers", headings, map(row, EVERYDAY, EVERYDAY.values()))


def deadlines(service):
    def row(name, body):
        limited = body | {"method": body["method"] | {"max_seconds": SECONDS}}
        seconds, reply = best_of(1, lambda: service.http.post("/v1/price", json=limited))
        if reply.status_code == 422:
            return name, figure(seconds), "refused"
        result = reply.raise_for_status().json()
        return name, figure(seconds), f"{half_width(result) / result['estimate']:.2%}"

    table(
        f"Given {SECONDS} seconds, two workers", ["request", "seconds", "half-width"], map(row, HEAVY, HEAVY.values())
    )
