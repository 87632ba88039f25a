"""From a request to its fitted model."""

import re
from typing import Any, cast

import numpy as np

from pricing.arrays import Vector
from pricing.calibration.schema import MARKET_FIELDS, CalibrationRequest, CalibrationResult, ChainQuotes
from pricing.errors import Fault, Notice, RequestError, overflow_refused, refuse
from pricing.estimation.run import Run
from pricing.jit import compile_kernels
from pricing.market.arbitrage import arbitrage_notices
from pricing.market.chain.schema import Chain
from pricing.market.local_fit import poor_fit_notices
from pricing.market.quotes import Quotes
from pricing.market.strike_units import strike_notices
from pricing.market.surfaces import ImpliedGrid, LocalSpline
from pricing.models import completed
from pricing.models.base import expired_notices
from pricing.models.heston import Heston
from pricing.models.local_vol import LocalVol
from pricing.models.stochastic_local_vol import LeveredVariance, StochasticLocalVol
from pricing.valuation.fitting import fits_of, fitted
from pricing.valuation.heston_fit import fit_heston
from pricing.valuation.leverages import leverage_fit

_Fitted = tuple[LocalVol | Heston | StochasticLocalVol, Vector, list[Notice]]


def _local_vol(on_quotes: LocalVol, run: Run) -> _Fitted:
    [fit] = fits_of({"/quotes": on_quotes}, run)
    notices = list(on_quotes.holding(fit).notices(fit.rows[-1].time))
    return on_quotes.with_fields(surface=LocalSpline.of(fit)), fit.errors, notices


def _levered(on_quotes: LocalVol, request: CalibrationRequest, run: Run) -> StochasticLocalVol:
    """Return the stochastic-local model on these quotes, with its surface and its leverage fitted."""
    fields = on_quotes.fields() | {name: getattr(request, name) for name in LeveredVariance.__pydantic_fields__}
    model = StochasticLocalVol.model_construct(None, **fields | {"type": request.type})
    try:
        return cast(StochasticLocalVol, fitted(model, on_quotes.market.quotes.smiles[-1].time, run))
    except RequestError as error:
        raise _at_quotes(error, "/model/surface") from None


def _at_quotes(error: RequestError, surface: str) -> RequestError:
    """Return the error with its pointers moved from a model's `surface` to the request's `/quotes`."""
    return RequestError(
        *(Fault(re.sub(f"^{surface}", "/quotes", fault.pointer), fault.detail) for fault in error.errors)
    )


def _misses(quotes: Quotes, errors: Vector) -> dict[float, float]:
    """Return by expiry the root mean square of the errors beyond any spreads, as shares of their quotes."""
    rows = np.split(errors, np.cumsum([smile.strikes.size for smile in quotes.smiles])[:-1])
    pairs = ((smile, smile.beyond_spreads(row)) for smile, row in zip(quotes.smiles, rows, strict=True))
    return {smile.time: float(np.sqrt(np.mean((row / smile.volatilities) ** 2))) for smile, row in pairs}


def _heston(on_quotes: LocalVol, run: Run) -> _Fitted:
    market = on_quotes.market
    try:
        with overflow_refused(""):
            market.check()
            parameters, errors = fit_heston(market, run)
    except RequestError as error:
        raise error.under("/quotes") from None
    fields: dict[str, Any] = {name: value for name, value in on_quotes.fields().items() if name in MARKET_FIELDS}
    model = Heston.model_construct(None, type="heston", **fields | parameters)
    horizon = market.quotes.smiles[-1].time
    notices = [
        *model.notices(horizon),
        *market.quotes.notices(),
        *expired_notices({"quotes": market.quotes}),
        *strike_notices(market),
        *arbitrage_notices(market),
    ]
    notices += poor_fit_notices(_misses(market.quotes, errors))
    if model.cash_dividends(horizon):
        message = "Heston's prices with cash dividends are exact only to first order in them, and so are these errors."
        notices.append(Notice("approximate_dividends", message))
    return model, errors, notices


def _by_quote(quotes: Quotes, errors: Vector) -> list[list[float | None]]:
    """Lay the errors out as the quotes' `values` are, with None where no quote was fitted."""
    rows: list[list[float | None]] = [[None] * len(row) for row in quotes.values]
    places = ((smile.row, column) for smile in quotes.smiles for column in smile.columns.tolist())
    for (row, column), error in zip(places, errors.tolist(), strict=True):
        rows[row][column] = error
    return rows


def _chain_quotes(quotes: Quotes) -> ChainQuotes | None:
    if not (listed := [(smile, smile.listing) for smile in quotes.smiles if smile.listing]):
        return None
    return ChainQuotes(
        times=[smile.time for smile, _ in listed],
        strikes=[smile.strikes.tolist() for smile, _ in listed],
        rows=[listing.rows.tolist() for _, listing in listed],
        values=[smile.volatilities.tolist() for smile, _ in listed],
        bids=[(smile.volatilities - listing.bid_ask_gaps[0]).tolist() for smile, listing in listed],
        asks=[(smile.volatilities + listing.bid_ask_gaps[1]).tolist() for smile, listing in listed],
    )


def _on_quotes(request: CalibrationRequest) -> LocalVol:
    sent = request.quotes
    surface = sent if isinstance(sent, Chain) else ImpliedGrid.model_construct(type="implied", **sent.fields())
    fields = {name: getattr(request, name) for name in MARKET_FIELDS} | {"type": "local_vol", "surface": surface}
    try:
        return completed(LocalVol.model_construct(request.model_fields_set, **fields))
    except RequestError as error:
        raise _at_quotes(error, "/surface") from None


def calibrate(request: CalibrationRequest, run: Run) -> CalibrationResult:
    compile_kernels()
    quotes, leverage = (on_quotes := _on_quotes(request)).market.quotes, None
    if quotes.faults:
        raise RequestError(*quotes.faults).under("/quotes")
    if not quotes.smiles:
        raise refuse(f"/quotes{quotes.pointer_to()}", "Too few quotes: none is above 0. Add some.")
    with np.errstate(all="ignore"):
        model, errors, notices = (_heston if request.type == "heston" else _local_vol)(on_quotes, run)
        if request.type == "stochastic_local_vol":
            levered, horizon = _levered(on_quotes, request, run), quotes.smiles[-1].time
            leverage, notices = leverage_fit(levered, horizon), list(levered.notices(horizon))
            model = levered.with_fields(surface=LocalSpline.of(levered.fit), leverage=None)
    return CalibrationResult.of(
        errors,
        on_quotes.market,
        # A model that is sent back may have its forwards or their yield, but not both.
        model=model.with_fields(dividend_yield=0.0) if model.forwards else model,
        errors=_by_quote(quotes, errors),
        quotes=_chain_quotes(quotes),
        leverage_fit=leverage,
        warnings=[*notices, *request.calendar_notices()],
    )
