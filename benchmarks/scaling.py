"""How time and memory grow with paths, steps, dates, assets, Greeks, trades and workers."""

import http.client
import json
from pathlib import Path

from benchmarks.report import figure, table
from benchmarks.timing import best_of
from tests.support.requests import ASIAN_60, BLACK_SCHOLES, GREEKS, PLAIN, assets, basket, option, request

CALL = option("european")


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def _seconds(service, body, tries=3, route="price"):
    return best_of(tries, lambda: service.answer(body, route))[0]


def growth(service):
    series = {
        "European, paths": {n: request(CALL, paths=n, **PLAIN) for n in (10**7, 10**8, 10**9)},
        "Asian, fixings": {
            n: request(option("asian", fixings={"count": n}), paths=20_000, **PLAIN) for n in (100, 1_000, 10_000)
        },
        "Bermudan, dates": {
            n: request(option("bermudan", "put", exercise_dates={"count": n}), paths=20_000) for n in (10, 100, 1_000)
        },
        "basket, assets": {
            n: request(option("european", underlying=basket(*[1 / n] * n)), assets(n), paths=10**6, **PLAIN)
            for n in (1, 10, 100)
        },
    }
    rows = (
        (
            name,
            ", ".join(f"{n:,}" for n in bodies),
            ", ".join(figure(_seconds(service, body, 2)) for body in bodies.values()),
            figure(max(map(peak_megabytes, service.workers()))),
        )
        for name, bodies in series.items()
    )
    table("Growth on one worker", ["what grows", "sizes", "seconds", "worker's peak so far, MB"], rows)


def greeks(service):
    rows = []
    for name, method in (("default", {}), ("plain", PLAIN)):
        alone, both = (
            _seconds(service, request(ASIAN_60, greeks=names, paths=2**19, **method)) for names in ((), GREEKS)
        )
        rows.append((name, figure(alone), figure(both), figure(both / alone) + "×"))
    table("Five Greeks of the 60-fixing Asian, 524,288 paths", ["method", "price, s", "with Greeks, s", "ratio"], rows)


def two_workers(one, two):
    body = request(ASIAN_60, paths=8_000_000, **PLAIN)
    alone, both = map(
        min, zip(*[[_seconds(service, body, 1) for service in (one, two)] for _ in range(5)], strict=True)
    )
    table(
        "Workers, 8 million Asian paths",
        ["one, s", "two, s", "ratio"],
        [(figure(alone), figure(both), figure(alone / both) + "×")],
    )


def _book(size):
    contracts = (
        option("european", ("call", "put")[k % 2], 70 + 60 * k / size, 0.25 * (1 + k % 8)) for k in range(size)
    )
    return {"model": BLACK_SCHOLES, "trades": [{"contract": contract} for contract in contracts]}


def portfolios(service):
    def one_by_one():
        connection = http.client.HTTPConnection("127.0.0.1", service.port)
        for trade in _book(1_000)["trades"]:
            connection.request("POST", "/v1/price", json.dumps(trade | {"model": BLACK_SCHOLES}))
            connection.getresponse().read()

    rows = [("1,000 sent one by one", figure(best_of(2, one_by_one)[0]), "")]
    for size in (1_000, 10_000):
        rows.append(
            (
                f"{size:,} as a book",
                figure(_seconds(service, _book(size), route="portfolio")),
                figure(peak_megabytes(service.process)),
            )
        )
    table("European trades on one model, two workers", ["trades", "seconds", "service's peak, MB"], rows)
