"""The kinds of work that the service does, from a body's bytes to its answer's."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from pricing.engine import price_request
from pricing.estimation.run import Paused, Round, Run, Task
from pricing.loss.estimate import estimate_loss
from pricing.loss.schema import LossRequest
from pricing.portfolio.book import Book
from pricing.portfolio.schema import PortfolioRequest
from pricing.portfolio.totals import price_portfolio
from pricing.request import PriceRequest
from pricing.sample_paths import PathsRequest, sample_paths
from service.decoding import decode

Kind = Literal["price", "portfolio", "loss"]
Work = PriceRequest | Book | LossRequest

_READERS: dict[Kind, Callable[[Any], Work]] = {
    "price": PriceRequest.read,
    "portfolio": lambda body: Book.of(PortfolioRequest.read(body)),
    "loss": LossRequest.read,
}


def read(kind: Kind, body: Any) -> Work:
    return _READERS[kind](body)


def compute(work: Work, run: Run) -> str:
    if isinstance(work, Book):
        return price_portfolio(work, run)
    if isinstance(work, LossRequest):
        return estimate_loss(work, run).model_dump_json()
    return price_request(work, run).model_dump_json(exclude_none=True)


def answer(kind: Kind, body: Any, run: Run) -> str:
    return compute(read(kind, body), run)


@dataclass(frozen=True)
class Begun:
    """Work that needs more than a moment, and has been found valid."""

    work: Work
    journal: list[Round]
    digest: str
    """The same for bodies that differ only in layout, order, encoding, or 1.0 for 1."""


@dataclass(frozen=True, eq=False)
class FirstTry(Task):
    """A whole request in one worker: most end here, after a single trip. With no seconds, it only checks."""

    def __call__(self, part: tuple[Kind, bytes, float]) -> str | Begun:
        kind, body, seconds = part[0], decode(part[1]), part[2]
        deadline = time.monotonic() + seconds

        def pause_when_late(_run: Run) -> None:
            if time.monotonic() >= deadline:
                raise Paused

        run = Run(pulse=pause_when_late, reports=False)
        work = read(kind, body)
        try:
            found = compute(work, run)
            if seconds:
                return found
        except Paused:
            pass
        plain = json.loads(json.dumps(body), parse_float=lambda text: int(x) if (x := float(text)).is_integer() else x)
        return Begun(work, run.journal, hashlib.sha256(json.dumps([kind, plain], sort_keys=True).encode()).hexdigest())


@dataclass(frozen=True, eq=False)
class DrawPaths(Task):
    def __call__(self, part: tuple[bytes, bool]) -> tuple[str, str]:
        """The text and its media type. The flag says whether the caller's Accept header asked for CSV."""
        request = PathsRequest.read(decode(part[0]))
        result = sample_paths(request)
        if request.format == "csv" or (part[1] and "format" not in request.model_fields_set):
            return result.to_csv(), "text/csv"
        return result.model_dump_json(exclude_none=True), "application/json"
