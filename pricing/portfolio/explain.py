"""The P&L explain: the book on an earlier day, and what each cause and the cash since have made of its value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pricing.contracts.base import Contract
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.compiler import compiled
from pricing.contracts.script.contract import Script
from pricing.contracts.script.names import reads_spots
from pricing.contracts.script.syntax import parse
from pricing.errors import Notice, RequestError, refuse
from pricing.estimation.run import Report, Run
from pricing.market.dates import ROUNDED_TIME
from pricing.market.fixings import Closes
from pricing.models.base import Model
from pricing.portfolio.book import Book
from pricing.portfolio.causes import CAUSES, SPOT, Causes, aligned
from pricing.portfolio.holding import BookRisk, Holding
from pricing.portfolio.market import selected
from pricing.portfolio.running import ledger_of, with_fits
from pricing.portfolio.schema import Explained
from pricing.request import closes_of
from pricing.result import Estimate
from pricing.valuation.fitting import unfitted
from pricing.valuation.terms import in_model

_MOST_REASONS = 5


def paid_before(contract: Contract, years: float, closes: Closes) -> float:
    """What an earlier day's contract has paid in the `years` since, undiscounted. No choice has been taken."""
    if (source := contract.source(len(closes.names))) is None:
        return 0.0
    program, closes = compiled(source), closes.first(len(source.names))
    if not (is_due := program.pays & (program.payment_times < years - ROUNDED_TIME)).any():
        return 0.0
    last, history = program.times[is_due].max(), dict(source.history) | contract.known_later()
    looking = (event.times for event in source.events if event.watches or reads_spots(event.text))
    for time in (time for times in looking for time in times if source.state_as_of < time and 0 <= time <= last):
        history[time] = history[time] if None not in history.get(time, [None]) else closes.on(time)
    program = compiled(replace(source, history=tuple(sorted(row for row in history.items() if row[0] <= max(last, 0)))))
    program = program.only(program.times <= last)
    # These occurrences read no spots, and a discount of 0 leaves out the payments that are still to come.
    counted = (program.payment_times < years - ROUNDED_TIME)[:, None] * 1.0
    sample = program.made_up(np.ones((1, len(closes.names), 1)), np.zeros(program.times.size, np.int64))
    sample = sample._replace(discounts=counted)
    return float(program.total(sample, ops.STRICT, chosen=np.zeros(1))[0])


def _on_earlier_day(sent: Holding, later: Contract | None, model: Model, years: float) -> tuple[Holding, float]:
    """Return the holding as it stood on the earlier day, and what one unit has paid since.

    A script is worked back from today's script, which has already read its past dates.
    """
    request, dated = sent.request, sent.request.conventions
    method = request.method.without_greeks()
    then = request.with_fields(model=model, method=method, greeks=())
    if isinstance(request.contract, Script):
        contract = (later or request.checked(dated).contract).earlier(years).at_spots(model.spots)
        contract = in_model(contract, model)
    else:
        contract = then.with_fields(contract=request.contract.earlier(years)).checked(dated, years).contract
    source = contract.source(model.spots.size)
    if later is None and (source is None or compiled(source).side > 0):
        raise refuse("/contract/expiry", "It has expired since, and what it paid cannot be told from closes.")
    cash = paid_before(contract, years, replace(closes_of(model, dated, years), needed=request.seen_assets))
    return replace(sent, request=then.with_fields(contract=contract.with_fields()), later=later), cash


def _state_hides_events(holding: Holding) -> bool:
    """Whether an event that could have paid since the earlier day is skipped, as the `state` already includes it."""
    source = holding.request.contract.source(len(holding.asset_map.places))
    paying = (event for event in source.events if parse(event.text).pays()) if source else ()
    return source is not None and any(0 <= time <= source.state_as_of for event in paying for time in event.times)


def _market_notices(holdings: Sequence[Holding], today: Model) -> list[Notice]:
    """Return the warnings about the earlier day's market, except for kinds that today's market gives too."""
    longest = {
        holding.asset_map.places: holding for holding in sorted(holdings, key=lambda h: h.request.contract.expiry)
    }
    by_code = dict[str, Notice]()
    for places, holding in longest.items():
        model, horizon = cast(Model, holding.request.model), holding.request.contract.last_expiry
        if not unfitted(model) and not unfitted(todays := selected(today, places)):
            todays_codes = {notice.code for notice in todays.notices(horizon)}
            by_code |= {notice.code: notice for notice in model.notices(horizon) if notice.code not in todays_codes}
    return [Notice(code, f"In `previous`: {notice.message}") for code, notice in by_code.items()]


def explained(book: Book, today: Model, priced: Mapping[int, Contract], run: Run, report: Report) -> dict[str, Any]:
    """Return the total's fields for the P&L explain.

    `today` must have its fits, and `priced` has today's contracts by their places in the book.
    """
    portfolio, years = book.portfolio, book.portfolio.years_since_previous
    previous, notices = aligned(*portfolio.previous_market(), today, portfolio.conventions)
    models = {sent.asset_map.places: selected(previous, sent.asset_map.places) for sent in book.as_sent}
    holdings, cash, faults = list[Holding](), dict[int, float](), dict[int, RequestError]()
    for sent in (sent for sent in book.as_sent if sent.index in priced or sent.request.contract.expiry < 0):
        try:
            holding, paid = _on_earlier_day(sent, priced.get(sent.index), models[sent.asset_map.places], years)
        except RequestError as error:
            faults[sent.index] = sent.asset_map.error_in_market(error)
        else:
            holdings.append(holding)
            cash[sent.index] = sent.quantity * paid
    book_risk = BookRisk(Causes(today, years, portfolio.sticky), (), len(holdings), lists_cash_flows=False)
    markets, holdings = with_fits([previous], holdings, run)
    ledger = ledger_of(markets, holdings, book_risk, run, report)
    notices += _market_notices(holdings, today)
    if hiding := [book.positions[holding.index].id for holding in holdings if _state_hides_events(holding)]:
        problem = (
            f"The `state` of {len(hiding)} trade(s), such as {hiding[0]}, has events since the previous day in it."
        )
        notices.append(Notice("past_dates", f"{problem} What those paid is left out. Give an earlier `state_as_of`."))
    faults |= {place: result for place, result in ledger.results.items() if isinstance(result, RequestError)}
    valued = [place for place in cash if place in ledger.results and place not in faults]
    # The spot's step subtracts a value that includes the cash from one that does not, so the cash is added back.
    means, errors, paid = ledger.sums.means.copy(), ledger.sums.errors, sum(cash[place] for place in valued)
    means[1 + SPOT] += paid
    fully_explained = set(valued) - ledger.not_revalued.keys()
    missing = [position.id for position in book.positions if position.place not in fully_explained]
    for place, fault in list(faults.items())[:_MOST_REASONS]:
        notices.append(Notice("not_explained", f"Trade {book.positions[place].id} on the previous day: {fault}"))
    if missing:
        message = (
            f"{len(missing)} trade(s) are missing from `explain`, or from some of its causes. See `not_explained`."
        )
        notices.append(Notice("not_explained", message))
    if missing and not fully_explained:  # Causes of 0 would read as a day on which nothing happened.
        return {"not_explained": missing, "warnings": notices}
    figures = [{"estimate": mean + 0.0, "standard_error": error} for mean, error in zip(means, errors, strict=True)]
    return {
        "explain": [Explained(cause=cause, **figure) for cause, figure in zip(CAUSES, figures[1:], strict=True)],
        "previous_value": Estimate(**figures[0]),
        "cash_paid": paid + 0.0,
        "not_explained": missing,
        "warnings": notices,
    }
