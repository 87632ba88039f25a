"""Routes that take work."""

from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel

from pricing.calibration.schema import CalibrationRequest, CalibrationResult
from pricing.loss.schema import LossRequest, LossResult
from pricing.portfolio.schema import PortfolioRequest, PortfolioResult
from pricing.replays import ReplayRequest, ReplayResult
from pricing.request import PriceRequest
from pricing.result import Result
from pricing.sample_paths import PathsRequest, PathsResult
from service.negotiation import prefers_async, prefers_csv
from service.orders import JobKind, Order
from service.routes.common import (
    ACCEPTED,
    CSV,
    IDEMPOTENCY_KEY,
    JSON,
    TABLE,
    accepted,
    body_of,
    caller_of,
    csv_of,
    dispatcher_of,
    gives,
    or_csv,
    submission_of,
    table_wanted,
    takes,
)

router = APIRouter(prefix="/v1", tags=["pricing"])

_PREFER = {
    "name": "Prefer",
    "in": "header",
    "description": "`respond-async` asks for a job at once. So does an Idempotency-Key.",
    "schema": {"type": "string"},
}


def _described(body: type[BaseModel], result: type[BaseModel], has_csv: bool = False) -> dict[str, Any]:
    answer = gives(result, "The answer, if it was ready within the wait limit.")
    answers = {200: or_csv(answer) if has_csv else answer, 202: ACCEPTED}
    return {"responses": answers, "openapi_extra": takes(body, _PREFER, IDEMPOTENCY_KEY, *[TABLE] * has_csv)}


async def _answer_or_job(request: Request, kind: JobKind) -> Response:
    dispatcher, job = dispatcher_of(request), await submission_of(request, kind)
    table = table_wanted(request, kind)
    if job.idempotency_key is not None or prefers_async(request.headers):
        return await accepted(request, await dispatcher.check(job, caller_of(request)))
    found = await dispatcher.attempt(job, caller_of(request))
    if not isinstance(found, str):
        return await accepted(request, found)
    return await csv_of(request, job.body, table, found) if table else Response(found, media_type=JSON)


@router.post("/price", **_described(PriceRequest, Result))
async def price(request: Request) -> Response:
    """Price a contract under a model. Work that outlasts the wait limit (5 seconds) carries on as a job."""
    return await _answer_or_job(request, "price")


@router.post("/portfolio", **_described(PortfolioRequest, PortfolioResult, has_csv=True))
async def price_portfolio(request: Request) -> Response:
    """Price up to 10,000 trades, with their total and the profit or loss in each scenario."""
    return await _answer_or_job(request, "portfolio")


@router.post("/loss", **_described(LossRequest, LossResult))
async def simulate_loss(request: Request) -> Response:
    """Estimate an insurance loss's mean, distribution function, quantiles and tail means."""
    return await _answer_or_job(request, "loss")


@router.post("/calibrate", **_described(CalibrationRequest, CalibrationResult))
async def calibrate(request: Request) -> Response:
    """Fit a local volatility or Heston's model to quoted volatilities. The model can be sent back as it is."""
    return await _answer_or_job(request, "calibrate")


@router.post("/paths", responses={200: or_csv(gives(PathsResult, "The paths."))}, openapi_extra=takes(PathsRequest))
async def sample_paths(request: Request) -> Response:
    """Draw paths of a model, with statistics of their returns. `Accept: text/csv` also asks for CSV."""
    order = Order("csv_paths" if prefers_csv(request.headers) else "paths", await body_of(request))
    text = await dispatcher_of(request).at_once(order, caller_of(request))
    return Response(text, media_type=JSON if text.startswith("{") else CSV)


@router.post(
    "/replay", responses={200: gives(ReplayResult, "Each event as it ran.")}, openapi_extra=takes(ReplayRequest)
)
async def replay(request: Request) -> Response:
    """Run a script on a history of closes, and show what each event paid and how it left the state."""
    order = Order("replay", await body_of(request))
    return Response(await dispatcher_of(request).at_once(order, caller_of(request)), media_type=JSON)
