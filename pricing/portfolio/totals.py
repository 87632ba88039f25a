"""From a book to its answer."""

import json
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import Any

from pricing.errors import RequestError
from pricing.estimation.run import Run
from pricing.jit import compile_kernels
from pricing.models.base import Model
from pricing.portfolio import amounts
from pricing.portfolio.book import Book, Position
from pricing.portfolio.holding import Holding
from pricing.portfolio.ledger import Ledger
from pricing.portfolio.market import names_of, selected
from pricing.portfolio.running import with_units
from pricing.portfolio.schema import ScenarioResult, Total
from pricing.portfolio.shared.grouping import groups_of
from pricing.result import Greek, ProblemDetails, ProfitAndLoss
from pricing.risk.sums import apart
from pricing.valuation.fitting import fitted_where_possible

# The scenarios' lists of ids repeat one another, so together they are held to this.
_LEFT_OUT_BYTES = 4 * 2**20


def _trade_json(position: Position, found: str | RequestError) -> str:
    result, error = found, "null"
    if isinstance(found, RequestError):
        result, error = "null", ProblemDetails.of(position.locate(found)).model_dump_json()
    return f'{{"id":{json.dumps(position.id)},"result":{result},"error":{error}}}'


def _with_fits(book: Book, run: Run) -> tuple[list[Any], list[Holding]]:
    """The markets and the holdings, once each asset of the top market that some trade is on has been fitted."""
    top, used = book.markets[0], {place for own in book.holdings if not own.seat.market for place in own.seat.places}
    if not isinstance(top, Model) or (fitted := fitted_where_possible([top], run, used)[0]) is top:
        return book.markets, book.holdings
    parts = {own.seat.places: None for own in book.holdings if not own.seat.market}
    models = {places: selected(fitted, places) for places in parts}
    return [fitted, *book.markets[1:]], [
        own if own.seat.market else replace(own, request=own.request.with_fields(model=models[own.seat.places]))
        for own in book.holdings
    ]


def _ledger(book: Book, run: Run) -> Ledger:
    (markets, holdings), asked = _with_fits(book, run), book.asked
    ledger = with_units(Ledger.empty(len(asked.moves)), list(groups_of(holdings, markets)), asked, len(holdings), run)
    return with_units(ledger, [own for own in holdings if own.index not in ledger.results], asked, len(holdings), run)


def _greeks(book: Book, ledger: Ledger) -> dict[str, Greek] | None:
    priced = [own for own in book.holdings if isinstance(ledger.results[own.index], str)]
    if len(markets := {own.seat.market for own in priced}) != 1:
        return None
    names = [name for name in priced[0].request.greeks if all(name in own.request.greeks for own in priced)]
    return ledger.greeks.as_greeks(names, len(names_of(book.markets[markets.pop()]))) or None


def _scenarios(book: Book, ledger: Ledger, unpriced: list[Position]) -> Iterator[ScenarioResult]:
    scenarios, level = book.portfolio.scenarios, book.portfolio.method.confidence
    missing = [(p, set(ledger.not_revalued[p.holding])) for p in book.positions if p.holding in ledger.not_revalued]
    sizes = {p.place: len(json.dumps(p.id)) + 1 for p in (*unpriced, *(p for p, _ in missing))}
    for place, scenario in enumerate(scenarios):
        # Those that the total has come first, since no other list names them.
        lacking = [*(position for position, places in missing if place in places), *unpriced]
        room = bisect_right(list(accumulate(sizes[p.place] for p in lacking)), _LEFT_OUT_BYTES / len(scenarios))
        yield ScenarioResult(
            id=place if scenario.id is None else scenario.id,
            pnl=ProfitAndLoss(**amounts.with_errors(ledger.sums, 1 + place, level)),
            left_out=[position.id for position in sorted(lacking[:room], key=lambda position: position.place)],
            left_out_count=len(lacking),
            warnings=[*book.asked.moves.notices(place), *ledger.warnings.get(place, ())],
        )


def price_portfolio(book: Book, run: Run) -> str:
    """A PortfolioResult as JSON."""
    compile_kernels()
    ledger = _ledger(book, run)
    found = [p.holding if isinstance(p.holding, RequestError) else ledger.results[p.holding] for p in book.positions]
    unpriced = [position for position, own in zip(book.positions, found, strict=True) if isinstance(own, RequestError)]
    inputs = book.asked.inputs
    sensitivities, sums = apart(ledger.sensitivities.as_sensitivities(inputs), inputs, book.portfolio.sensitivities)
    total = Total(
        **amounts.with_errors(ledger.sums, 0, book.portfolio.method.confidence),
        left_out=[position.id for position in unpriced],
        greeks=_greeks(book, ledger),
        sensitivities=sensitivities or None,
        sensitivity_sums=sums,
    ).model_dump_json(exclude_none=True)
    trades = ",".join(map(_trade_json, book.positions, found))
    scenarios = ",".join(scenario.model_dump_json() for scenario in _scenarios(book, ledger, unpriced))
    return f'{{"trades":[{trades}],"total":{total},"scenarios":[{scenarios}]}}'
