"""From a request to its fitted model."""

from typing import Any

import numpy as np

from pricing.arrays import Vector
from pricing.calibration.heston import fit_heston
from pricing.calibration.schema import CalibrationRequest, CalibrationResult
from pricing.errors import Notice, RequestError, overflow_refused, refuse
from pricing.estimation.run import Run
from pricing.jit import compile_kernels
from pricing.market.arbitrage import arbitrage_notices
from pricing.market.local_fit import poor_fit_notices
from pricing.market.quotes import Quotes
from pricing.market.surfaces import ImpliedGrid, LocalSpline
from pricing.models.base import expired_notices
from pricing.models.heston import Heston
from pricing.models.local_vol import LocalVol
from pricing.result import SurfaceFit
from pricing.valuation.fitting import fits_of

_HESTON_PARAMETERS = 5
_Fitted = tuple[LocalVol | Heston, Vector, list[Notice]]


def _local_vol(on_quotes: LocalVol, run: Run) -> _Fitted:
    [fit] = fits_of({"/quotes": on_quotes}, run)
    notices = list(on_quotes.holding(fit).notices(fit.rows[-1].time))
    return on_quotes.with_fields(surface=LocalSpline.of(fit)), fit.errors, notices


def _misses(quotes: Quotes, errors: Vector) -> dict[float, float]:
    """By expiry, the root mean square of the errors as shares of their quotes."""
    rows = np.split(errors, np.cumsum([smile.strikes.size for smile in quotes.smiles])[:-1])
    pairs = zip(quotes.smiles, rows, strict=True)
    return {smile.time: float(np.sqrt(np.mean((row / smile.volatilities) ** 2))) for smile, row in pairs}


def _heston(request: CalibrationRequest, on_quotes: LocalVol, run: Run) -> _Fitted:
    market = on_quotes.market
    try:
        with overflow_refused(""):
            market.check()
            parameters, errors = fit_heston(market, run)
    except RequestError as error:
        raise error.under("/quotes") from None
    fields: dict[str, Any] = request.market_fields() | parameters
    model = Heston.model_construct(type="heston", **fields)
    horizon = market.quotes.smiles[-1].time
    notices = [
        *model.notices(horizon),
        *market.quotes.notices(),
        *expired_notices({"quotes": market.quotes}),
        *market.notices(),
        *arbitrage_notices(market),
    ]
    notices += poor_fit_notices(_misses(market.quotes, errors))
    if model.cash_dividends(horizon):
        message = "Heston's prices with cash dividends are exact only to first order in them, and so are these errors."
        notices.append(Notice("approximate_dividends", message))
    return model, errors, notices


def _by_quote(quotes: Quotes, errors: Vector) -> list[list[float | None]]:
    rows: list[list[float | None]] = [[None] * len(row) for row in quotes.values]
    places = ((smile.row, column) for smile in quotes.smiles for column in smile.columns.tolist())
    for (row, column), error in zip(places, errors.tolist(), strict=True):
        rows[row][column] = error
    return rows


def calibrate(request: CalibrationRequest, run: Run) -> CalibrationResult:
    compile_kernels()
    quotes, fewest = request.quotes, _HESTON_PARAMETERS if request.type == "heston" else 1
    if (count := sum(smile.strikes.size for smile in quotes.smiles)) < fewest:
        raise refuse("/quotes/values", f"Too few quotes: {count} above 0, and this model needs {fewest}. Add some.")
    surface = ImpliedGrid.model_construct(type="implied", **quotes.fields())
    on_quotes = LocalVol.model_construct(type="local_vol", surface=surface, **request.market_fields())
    with np.errstate(all="ignore"):
        model, errors, notices = (
            _heston(request, on_quotes, run) if request.type == "heston" else _local_vol(on_quotes, run)
        )
    sizes = SurfaceFit.of(errors, on_quotes.market.distances).to_json()
    warnings = [*notices, *request.calendar_notices()]
    return CalibrationResult.model_construct(model=model, errors=_by_quote(quotes, errors), warnings=warnings, **sizes)
