"""The kinds of work that the service does, from a body's bytes to its answer's. None of it runs in the HTTP process."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

from pricing.calibration.calibrate import calibrate
from pricing.calibration.schema import CalibrationRequest
from pricing.estimation.run import Run
from pricing.loss.estimate import estimate_loss
from pricing.loss.schema import LossRequest
from pricing.portfolio.book import Book
from pricing.portfolio.schema import PortfolioRequest
from pricing.portfolio.single import price_request, read_price
from pricing.portfolio.totals import price_portfolio
from pricing.replays import ReplayWork
from pricing.request import PriceRequest
from pricing.sample_paths import PathsRequest, sample_paths
from service.orders import Kind

Work = PriceRequest | Book | LossRequest | CalibrationRequest | PathsRequest | ReplayWork


def _paths_as_csv(body: Any) -> PathsRequest:
    request = PathsRequest.read(body)
    return request if "format" in request.model_fields_set else request.with_fields(format="csv")


_READERS: dict[Kind, Callable[[Any], Work]] = {
    "price": read_price,
    "portfolio": lambda body: Book.of(PortfolioRequest.read(body)),
    "loss": LossRequest.read,
    "calibrate": CalibrationRequest.read,
    "paths": PathsRequest.read,
    "csv_paths": _paths_as_csv,
    "replay": ReplayWork,
}


def read(kind: Kind, body: Any) -> Work:
    return _READERS[kind](body)


def compute(work: Work, run: Run) -> str:
    if isinstance(work, Book):
        return price_portfolio(work, run)
    if isinstance(work, LossRequest):
        return estimate_loss(work, run).model_dump_json()
    if isinstance(work, CalibrationRequest):
        return calibrate(work, run).model_dump_json(exclude_none=True)
    if isinstance(work, ReplayWork):
        return work.result().model_dump_json(exclude_none=True)
    if isinstance(work, PathsRequest):
        paths = sample_paths(work)
        return paths.to_csv() if work.format == "csv" else paths.model_dump_json(exclude_none=True)
    return price_request(work, run).model_dump_json(exclude_none=True)


def answer(kind: Kind, body: Any, run: Run) -> str:
    return compute(read(kind, body), run)


def _plain_number(text: str) -> int | float:
    """No field takes a number beyond the largest seed, and 1e308 spelled out would be sixty times as long."""
    return int(number) if (number := float(text)).is_integer() and abs(number) <= 2**63 else number


def digest(kind: Kind, body: Any) -> str:
    """The same for bodies that differ only in layout, order, encoding, or 1.0 for 1."""
    plain = json.loads(json.dumps(body), parse_float=_plain_number)
    return hashlib.sha256(json.dumps([kind, plain], sort_keys=True).encode()).hexdigest()
