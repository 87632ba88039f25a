"""From a book to its answer."""

import json
from bisect import bisect_right
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from pricing.arrays import Vector
from pricing.errors import RequestError
from pricing.estimation.run import Run
from pricing.jit import compile_kernels
from pricing.portfolio import amounts
from pricing.portfolio.book import Book, Position
from pricing.portfolio.ledger import Ledger
from pricing.portfolio.schema import ProfitAndLoss, ScenarioResult, Total
from pricing.portfolio.trades import in_groups, price_group
from pricing.result import Interval, ProblemDetails

# The scenarios' lists of ids repeat one another, so together they are held to this.
_LEFT_OUT_BYTES = 4 * 2**20


def _with_errors(amount: Vector, level: float) -> dict[str, Any]:
    value = amounts.read(amount, level)
    interval = Interval(level=level, lower=value.mean - value.half_width, upper=value.mean + value.half_width)
    return {"estimate": value.mean, "standard_error": value.standard_error, "confidence_interval": interval}


def _trade_json(position: Position, found: str | RequestError) -> str:
    result, error = found, "null"
    if isinstance(found, RequestError):
        result, error = "null", ProblemDetails.of(position.locate(found)).model_dump_json()
    return f'{{"id":{json.dumps(position.id)},"result":{result},"error":{error}}}'


def _ledger(book: Book, run: Run) -> Ledger:
    requests, shifts = book.requests, [scenario.shift for scenario in book.portfolio.scenarios]
    quantities, places = [0.0] * len(requests), dict[int, int]()
    for position in book.positions:
        if isinstance(position.request, int):
            quantities[position.request] += position.quantity
    models = [places.setdefault(id(request.model), len(places)) for request in requests]
    groups = in_groups(requests, len(shifts))

    def advance(ledger: Ledger, group: int) -> Ledger:
        def report(done: int) -> None:
            run.report((len(ledger.results) + done) / len(requests))

        return ledger.with_answers(price_group(requests, groups[group], shifts, run, report), quantities, models)

    return run.fold(len(groups), advance, Ledger.empty(len(shifts)))


def _scenarios(book: Book, ledger: Ledger, unpriced: list[Position]) -> Iterator[ScenarioResult]:
    scenarios, level = book.portfolio.scenarios, book.portfolio.method.confidence
    missing = [(p, set(ledger.not_revalued[p.request])) for p in book.positions if p.request in ledger.not_revalued]
    sizes = {p.place: len(json.dumps(p.id)) + 1 for p in (*unpriced, *(p for p, _ in missing))}
    for place, scenario in enumerate(scenarios):
        # Those that the total has come first, since no other list names them.
        lacking = [*(position for position, places in missing if place in places), *unpriced]
        room = bisect_right(list(accumulate(sizes[p.place] for p in lacking)), _LEFT_OUT_BYTES / len(scenarios))
        yield ScenarioResult(
            id=place if scenario.id is None else scenario.id,
            pnl=ProfitAndLoss(**_with_errors(ledger.sums[1 + place], level)),
            left_out=[position.id for position in sorted(lacking[:room], key=lambda position: position.place)],
            left_out_count=len(lacking),
        )


def price_portfolio(book: Book, run: Run) -> str:
    """A PortfolioResult as JSON."""
    compile_kernels()
    ledger = _ledger(book, run)
    found = [p.request if isinstance(p.request, RequestError) else ledger.results[p.request] for p in book.positions]
    unpriced = [position for position, own in zip(book.positions, found, strict=True) if isinstance(own, RequestError)]
    total = Total(
        **_with_errors(ledger.sums[0], book.portfolio.method.confidence),
        left_out=[position.id for position in unpriced],
        greeks=ledger.greeks or None,
    ).model_dump_json(exclude_none=True)
    trades = ",".join(map(_trade_json, book.positions, found))
    scenarios = ",".join(scenario.model_dump_json() for scenario in _scenarios(book, ledger, unpriced))
    return f'{{"trades":[{trades}],"total":{total},"scenarios":[{scenarios}]}}'
