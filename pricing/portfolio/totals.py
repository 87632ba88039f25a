"""Takes a book to its answer."""

import json
import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

from pricing.errors import Notice, RequestError, refuse
from pricing.estimation.run import Paused, Report, Run, between
from pricing.jit import compile_kernels
from pricing.models.base import Model
from pricing.portfolio import amounts
from pricing.portfolio.book import Book, Position
from pricing.portfolio.explain import explained
from pricing.portfolio.ledger import Ledger
from pricing.portfolio.market import names_of
from pricing.portfolio.revaluations import work_of_scenarios
from pricing.portfolio.running import ledger_of, with_fits
from pricing.portfolio.schema import ScenarioResult, Total
from pricing.portfolio.value_at_risk import values_at_risk
from pricing.result import ProblemDetails, ProfitAndLoss
from pricing.risk.sums import apart

# The scenarios' lists of ids repeat one another, so together they may take only this many bytes.
_LEFT_OUT_BYTES = 4 * 2**20
# The work of a P&L explain, for the previous day's prices and the causes, as a multiple of the work of today's prices.
_EXPLAIN_WORK = 4.0
_OUT_OF_TIME = refuse("/max_seconds", "The book's time ran out before this trade was begun. Allow more, or send fewer.")
_CANCELLED = refuse("", "The job was cancelled before this trade was priced.")
_WAS_LATE = Notice("max_seconds", "The book's `max_seconds` cut some work short, so another run may give other digits.")
_WAS_CANCELLED = Notice("cancelled", "The job was cancelled. This has the prices that were finished, and no risk.")
_INCOMPLETE = Notice("incomplete_scenarios", "Some scenarios leave out trades, and so does the value at risk.")


def _trade_json(position: Position, json_or_error: str | RequestError) -> str:
    result, error = json_or_error, "null"
    if isinstance(json_or_error, RequestError):
        result, error = "null", ProblemDetails.of(position.locate(json_or_error)).model_dump_json()
    return f'{{"id":{json.dumps(position.id)},"result":{result},"error":{error}}}'


def _greeks(book: Book, ledger: Ledger) -> dict[str, Any]:
    """Return the total's fields for the Greeks that every priced trade has, if all those trades are on one market."""
    priced = [holding for holding in book.holdings if isinstance(ledger.results.get(holding.index), str)]
    if len(markets := {holding.asset_map.market for holding in priced}) != 1:
        return {}
    names = [name for name in priced[0].request.greeks if all(name in holding.request.greeks for holding in priced)]
    assets = list(names_of(book.markets[markets.pop()]))
    return {"greeks": ledger.greeks.as_greeks(names, len(assets)), "assets": assets} if names else {}


def _missing_greeks(book: Book, ledger: Ledger) -> Iterator[Notice]:
    has_prices = any(isinstance(result, str) for result in ledger.results.values())
    totalled = _greeks(book, ledger).get("greeks", ())
    if has_prices and (missing := [name for name in book.portfolio.greeks if name not in totalled]):
        cause = "some trade has a `model` of its own, or `greeks` that leave it out"
        yield Notice("no_total_greeks", f"`total.greeks` has no {', '.join(missing)}, as {cause}.")


def _repeated_ids(book: Book, scenarios: Sequence[ScenarioResult]) -> Iterator[Notice]:
    for name, listed in (("trades", book.positions), ("scenarios", scenarios)):
        for repeated, count in Counter(entry.id for entry in listed).most_common(1):
            if count > 1:
                yield Notice("repeated_ids", f"{count} {name} have the id {repeated}. Each still counts.")


def _scenarios(book: Book, ledger: Ledger, unpriced: list[Position]) -> Iterator[ScenarioResult]:
    scenarios, level = book.portfolio.scenarios, book.portfolio.method.confidence
    missing = [(p, set(ledger.not_revalued[p.holding])) for p in book.positions if p.holding in ledger.not_revalued]
    sizes = {p.place: len(json.dumps(p.id)) + 1 for p in (*unpriced, *(p for p, _ in missing))}
    for place, scenario in enumerate(scenarios):
        # Trades that are in the total but not in this scenario come first, since no other list names them.
        lacking = [*(position for position, places in missing if place in places), *unpriced]
        listed_count = bisect_right(list(accumulate(sizes[p.place] for p in lacking)), _LEFT_OUT_BYTES / len(scenarios))
        yield ScenarioResult(
            id=place if scenario.id is None else scenario.id,
            pnl=ProfitAndLoss(**amounts.with_errors(ledger.sums, 1 + place, level)),
            left_out=[position.id for position in sorted(lacking[:listed_count], key=lambda position: position.place)],
            left_out_count=len(lacking),
            warnings=[*book.book_risk.moves.notices(place), *ledger.warnings.get(place, ())],
        )


def _risk(book: Book, ledger: Ledger, scenarios: Sequence[ScenarioResult]) -> dict[str, Any]:
    """Return the total's fields for Greeks, sensitivities and value at risk."""
    inputs, portfolio = book.book_risk.inputs, book.portfolio
    sensitivities, sums = apart(ledger.sensitivities.as_sensitivities(inputs), inputs, portfolio.sensitivities)
    return _greeks(book, ledger) | {
        "sensitivities": sensitivities or None,
        "sensitivity_sums": sums,
        "value_at_risk": values_at_risk(portfolio, scenarios) if portfolio.value_at_risk else None,
    }


def _answer(book: Book, ledger: Ledger, explain: dict[str, Any], is_cancelled: bool, is_late: bool) -> str:
    """Return the PortfolioResult as JSON.

    A cancelled book has no risk, since some of its trades may have only their prices.
    """
    unfinished = _CANCELLED if is_cancelled else _OUT_OF_TIME
    results = [
        p.holding if isinstance(p.holding, RequestError) else ledger.results.get(p.holding, unfinished)
        for p in book.positions
    ]
    unpriced = [
        position for position, result in zip(book.positions, results, strict=True) if isinstance(result, RequestError)
    ]
    scenarios = [] if is_cancelled else list(_scenarios(book, ledger, unpriced))
    warnings = [*explain.get("warnings", ()), *[_WAS_CANCELLED] * is_cancelled, *[_WAS_LATE] * is_late]
    if book.portfolio.value_at_risk and any(scenario.left_out_count for scenario in scenarios):
        warnings.append(_INCOMPLETE)
    warnings += [*_repeated_ids(book, scenarios), *([] if is_cancelled else _missing_greeks(book, ledger))]
    fields = amounts.with_errors(ledger.sums, 0, book.portfolio.method.confidence) | explain
    fields |= {"left_out": [position.id for position in unpriced], "warnings": warnings or None}
    fields |= {} if is_cancelled else _risk(book, ledger, scenarios)
    total = Total(**fields).model_dump_json(exclude_none=True)
    trades = ",".join(map(_trade_json, book.positions, results))
    listed = ",".join(scenario.model_dump_json() for scenario in scenarios)
    return f'{{"trades":[{trades}],"total":{total},"scenarios":[{listed}]}}'


def _explain(book: Book, today: Model, ledger: Ledger, run: Run, report: Report) -> dict[str, Any]:
    priced = {
        position.place: book.holdings[position.holding].request.contract
        for position in book.positions
        if isinstance(position.holding, int) and isinstance(ledger.results.get(position.holding), str)
    }
    return explained(book, today, priced, run, report)


def _todays_share(book: Book) -> float:
    """Return the share of the work that is for today's figures. The rest is for a P&L explain, if there is one."""
    today = 1 + work_of_scenarios(len(book.book_risk.moves)) + len(book.portfolio.greeks) + bool(book.book_risk.inputs)
    return today / (today + _EXPLAIN_WORK) if book.portfolio.previous else 1.0


def price_portfolio(book: Book, run: Run) -> str:
    """Price the book, and return a PortfolioResult as JSON.

    A run that is being wound up gives the trades that it had finished.
    """
    compile_kernels()
    ledger, explain, share = None, dict[str, Any](), _todays_share(book)
    seconds = book.portfolio.max_seconds or math.inf
    try:
        with run.ending_in(seconds), run.in_parts() as report:
            with run.sharing(1 / share):
                markets, holdings = with_fits(book.markets, book.holdings, run)
                ledger = ledger_of(markets, holdings, book.book_risk, run, between(report, 0, share))
            if book.portfolio.previous:
                explain = _explain(book, markets[0], ledger, run, between(report, share, 1))
    except Paused:
        if run.salvaged is None:
            raise
        ledger = ledger or Ledger.total([Ledger.empty(len(book.book_risk.moves)), *run.salvaged])
        return _answer(book, ledger, {}, is_cancelled=True, is_late=False)
    return _answer(
        book, ledger, explain, is_cancelled=False, is_late=seconds < math.inf and (ledger.is_cut_short or run.is_over)
    )
