"""Monte Carlo option pricing with true error bars. Each function takes and returns what the service does."""

from collections.abc import Mapping
from typing import Any

from pricing.errors import RequestError
from pricing.version import VERSION as __version__  # noqa: N811

__all__ = ["RequestError", "__version__", "calibrate", "price", "replay"]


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
    compile_kernels()  # before the run's clock starts
    with one_blas_thread():
        return price_request(read, Run()).to_json()


def replay(request: Mapping[str, Any]) -> dict[str, Any]:
    """Run the body of `POST /v1/replay` in this process, and return the body of its answer.

    Raises RequestError if the script cannot be run on its history.
    """
    from pricing.replays import ReplayWork

    return ReplayWork(dict(request)).result().to_json()
