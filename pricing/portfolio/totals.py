"""Adding a book's trades up into its answer."""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from pricing.estimation.interval import SampleMean
from pricing.estimation.run import Run
from pricing.jit import compile_kernels
from pricing.portfolio import amounts
from pricing.portfolio.book import Book, Position
from pricing.portfolio.schema import ProfitAndLoss, ScenarioResult, Total
from pricing.portfolio.trades import Answer, Priced, price_all
from pricing.result import Greek, Interval, ProblemDetails


def _with_errors(value: SampleMean, level: float) -> dict[str, Any]:
    interval = Interval(level=level, lower=value.mean - value.half_width, upper=value.mean + value.half_width)
    return {"estimate": value.mean, "standard_error": value.standard_error, "confidence_interval": interval}


def _total_greeks(held: list[tuple[float, Priced]]) -> dict[str, Greek]:
    totals = {}
    for name in held[0][1].greeks if held else ():
        if all(name in priced.greeks for _, priced in held):
            greeks = [(quantity, priced.greeks[name]) for quantity, priced in held]
            totals[name] = Greek(
                estimate=np.sum([quantity * np.array(greek.estimate) for quantity, greek in greeks], axis=0).tolist(),
                standard_error=np.sum(
                    [abs(quantity) * np.array(greek.standard_error) for quantity, greek in greeks], axis=0
                ).tolist(),
                method=", ".join(sorted({greek.method for _, greek in greeks})),
            )
    return totals


def _trade_json(position: Position, answer: Answer | None) -> str:
    result, error = "null", "null"
    if isinstance(answer, Priced):
        result = answer.result
    elif answer is not None:
        error = ProblemDetails.of(position.locate(answer)).model_dump_json()
    return f'{{"id":{json.dumps(position.id)},"result":{result},"error":{error}}}'


def price_portfolio(book: Book, run: Run) -> str:
    """A PortfolioResult as JSON."""
    compile_kernels()
    portfolio = book.portfolio
    answers = price_all(book.requests, [scenario.shift for scenario in portfolio.scenarios], run)
    own: list[Answer | None] = [p.error if p.request is None else answers[p.request] for p in book.positions]
    netted: dict[int, float] = defaultdict(float)
    for position, answer in zip(book.positions, own, strict=True):
        if isinstance(answer, Priced) and position.request is not None:
            netted[position.request] += position.quantity
    held = [(quantity, priced) for index, quantity in netted.items() if isinstance(priced := answers[index], Priced)]

    def left_out(scenario: int | None) -> list[str | int]:
        def lacks(answer: Answer | None) -> bool:
            return not isinstance(answer, Priced) or (scenario is not None and answer.changes[scenario] is None)

        return [position.id for position, answer in zip(book.positions, own, strict=True) if lacks(answer)]

    level = portfolio.method.confidence
    value = amounts.total(((quantity, priced.price) for quantity, priced in held), level)

    def pnl(scenario: int) -> ProfitAndLoss:
        changes = ((quantity, change) for quantity, priced in held if (change := priced.changes[scenario]))
        return ProfitAndLoss(**_with_errors(amounts.total(changes, level), level))

    one_model = len({id(book.requests[index].model) for index in netted}) == 1
    total = Total(
        **_with_errors(value, level),
        left_out=left_out(None),
        greeks=(_total_greeks(held) or None) if one_model else None,
    )
    scenarios = [
        ScenarioResult(
            id=place if scenario.id is None else scenario.id,
            pnl=pnl(place),
            left_out=left_out(place),
        ).model_dump_json()
        for place, scenario in enumerate(portfolio.scenarios)
    ]
    trades, total_json = ",".join(map(_trade_json, book.positions, own)), total.model_dump_json(exclude_none=True)
    return f'{{"trades":[{trades}],"total":{total_json},"scenarios":[{",".join(scenarios)}]}}'
