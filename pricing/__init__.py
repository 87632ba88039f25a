"""Monte Carlo option pricing with true error bars. `price` takes and returns what the service does."""

from collections.abc import Mapping
from typing import Any

from pricing.errors import RequestError
from pricing.version import VERSION as __version__  # noqa: N811

__all__ = ["RequestError", "__version__", "price"]


def price(request: Mapping[str, Any]) -> dict[str, Any]:
    """Price the body of `POST /v1/price` in this process, and return the body of its answer.

    Raises RequestError if the request cannot be priced.
    """
    from pricing.engine import price_request  # numba is slow to import, and `mcpricer --help` needs none of it
    from pricing.estimation.run import Run
    from pricing.jit import one_blas_thread
    from pricing.request import PriceRequest

    with one_blas_thread():
        return price_request(PriceRequest.read(dict(request)), Run()).to_json()
