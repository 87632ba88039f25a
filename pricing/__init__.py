"""Monte Carlo option pricing with true error bars. Each function takes and returns what the service does."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pricing.errors import RequestError
from pricing.version import VERSION as __version__  # noqa: N811

if TYPE_CHECKING:
    from pricing.client import Client, ServiceError

__all__ = ["Client", "RequestError", "ServiceError", "__version__", "calibrate", "price", "price_portfolio", "replay"]


def __getattr__(name: str) -> Any:
    """The client is imported on first use, so that a worker does not load an HTTP library."""
    if name not in ("Client", "ServiceError"):
        raise AttributeError(f"module 'pricing' has no attribute {name!r}")
    from pricing import client

    return getattr(client, name)


def calibrate(request: Mapping[str, Any]) -> dict[str, Any]:
    """Fit the body of `POST /v1/calibrate` in this process, and return the body of its answer.

    Raises RequestError if the quotes cannot be fitted.
    """
    from pricing.calibration.calibrate import calibrate as fit
    from pricing.calibration.schema import CalibrationRequest
    from pricing.estimation.run import Run
    from pricing.jit import one_blas_thread

    with one_blas_thread():
        return fit(CalibrationRequest.read(dict(request)), Run()).to_json()


def price(request: Mapping[str, Any]) -> dict[str, Any]:
    """Price the body of `POST /v1/price` in this process, and return the body of its answer.

    Raises RequestError if the request cannot be priced.
    """
    from pricing.estimation.run import Run
    from pricing.jit import compile_kernels, one_blas_thread  # numba is slow to import, and `--help` needs none of it
    from pricing.portfolio.single import price_request, read_price

    read = read_price(dict(request))
    compile_kernels()  # Compiling must not count against the run's clock.
    with one_blas_thread():
        return price_request(read, Run()).to_json()


def price_portfolio(request: Mapping[str, Any]) -> dict[str, Any]:
    """Price the body of `POST /v1/portfolio` in this process, and return the body of its answer.

    Raises RequestError if the book as a whole cannot be read. A bad trade gets an `error` in the answer instead.
    """
    from pricing.estimation.run import Run
    from pricing.jit import compile_kernels, one_blas_thread
    from pricing.portfolio import totals
    from pricing.portfolio.book import Book
    from pricing.portfolio.schema import PortfolioRequest

    book = Book.of(PortfolioRequest.read(dict(request)))
    compile_kernels()  # Compiling must not count against the run's clock.
    with one_blas_thread():
        return json.loads(totals.price_portfolio(book, Run()))


def replay(request: Mapping[str, Any]) -> dict[str, Any]:
    """Run the body of `POST /v1/replay` in this process, and return the body of its answer.

    Raises RequestError if the script cannot be run on its history.
    """
    from pricing.replays import ReplayWork

    return ReplayWork(dict(request)).result().to_json()
