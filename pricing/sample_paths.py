"""Sample paths of a model, with statistics of their returns."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import special

from pricing.arrays import Vector
from pricing.errors import Notice, refuse
from pricing.estimation.run import Run
from pricing.jit import compile_kernels
from pricing.limits import MAX_SAMPLE_PATHS, MAX_SAMPLE_VALUES, MAX_STEPS
from pricing.market.dates import Dated, LastTime
from pricing.market.schedules import EqualSteps, resolve
from pricing.models import SimulatedModel
from pricing.models.draws import Draws
from pricing.models.grid import Grid
from pricing.models.joining import factors
from pricing.models.multi_asset import check_count
from pricing.models.simulator import Simulator, extra_normals, simulation_dates
from pricing.paths import Needs
from pricing.result import Reply
from pricing.sampling.sampler import Sampler
from pricing.schema import AnyCase, Numeric, Rate, Seed, validate
from pricing.valuation.fitting import fitted

_BINS = 61
_PLOT_POINTS = 201
_MOST_NORMALS = 20_000_000
# An inexact scheme takes this many times its coarsest steps, as no extrapolation follows.
_FINENESS = 16


class PathsRequest(Dated):
    """A model to draw paths from. Paths × steps × assets may be at most 1,000,000."""

    model: SimulatedModel
    """Any model but `given_paths`."""
    expiry: LastTime = 1.0
    """Where the paths end: years from now, or a date."""
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS), Numeric] = 252
    """The number of equal steps to `expiry`."""
    paths: Annotated[int, Field(ge=1, le=MAX_SAMPLE_PATHS), Numeric] = 100
    """The number of paths to draw."""
    drift: Rate | None = None
    """The real-world expected return, dividends included: a year, as a decimal. Risk-neutral by default."""
    seed: Seed = 0
    """The same seed gives the same paths."""
    format: Annotated[Literal["json", "csv"], AnyCase] = "json"
    """CSV has a row for each time and a column for each path and asset, and no statistics."""

    @model_validator(mode="after")
    def _check_assets(self) -> Self:
        check_count(self.model)
        if self.drift is not None and self.model.random_rates:
            raise refuse("/drift", "Takes the place of the rate, so `rate_model` would play no part. Drop one of them.")
        return self

    @classmethod
    def read(cls, body: Any) -> Self:
        return validate(cls, body, Dated.of(body))


class JarqueBera(Reply):
    """A test that returns are normal: n/6 × (skewness² + (kurtosis - 3)²/4)."""

    statistic: float
    """The test statistic. If returns are normal, it is chi-squared with 2 degrees of freedom."""
    p_value: float
    """The p-value, which is small if returns are not normal."""


class Histogram(Reply):
    """A histogram of the log-returns."""

    edges: list[float]
    """The edges of the bins. There is one more edge than there are counts."""
    counts: list[int]
    """Returns in each bin."""


class ProbabilityPlot(Reply):
    """Points that lie on a straight line if returns are normal."""

    normal: list[float]
    """Standard normal quantiles."""
    observed: list[float]
    """The observed log-return of the same rank as each quantile."""


class Returns(Reply):
    """Statistics of one asset's log-returns over a step, from all paths.

    Returns at or after a fall to 0 are left out.
    """

    count: int
    """The number of returns."""
    mean: float
    """The mean log-return, annualised."""
    volatility: float
    """The standard deviation of the log-returns, annualised."""
    skewness: float | None = None
    """The skewness of one step's return. If the returns do not vary, this, `kurtosis` and `jarque_bera` are absent."""
    kurtosis: float | None = None
    """The kurtosis of one step's return, which is 3 for a normal law."""
    jarque_bera: JarqueBera | None = None
    """The test of normality."""
    histogram: Histogram
    """Equal bins from the lowest return to the highest."""
    probability_plot: ProbabilityPlot
    """Up to 201 points, both extremes included."""


class PathsResult(Reply):
    """Sample paths."""

    times: list[float]
    """The times of the paths' points, in years from 0."""
    paths: list[list[list[float]]]
    """Spots [asset][path][time]."""
    returns: list[Returns]
    """The statistics of each asset's returns."""
    warnings: list[Notice]
    """Warnings, each with a stable `code` and a `message`."""

    def to_csv(self) -> str:
        names = [
            f"asset_{a + 1}_" * (len(self.paths) > 1) + f"path_{p + 1}"
            for a, asset_paths in enumerate(self.paths)
            for p in range(len(asset_paths))
        ]
        rows = zip(self.times, *(path for asset_paths in self.paths for path in asset_paths), strict=True)
        return "".join(",".join(map(str, row)) + "\r\n" for row in (("time", *names), *rows))


def _statistics(returns: Vector, length: float) -> Returns:
    ordered, count = np.sort(returns) if returns.size else np.zeros(1), returns.size
    mean, deviation, shape = float(ordered.mean()), float(ordered.std()), dict[str, Any]()
    if deviation > 1e-12:
        skewness, kurtosis = (float(np.mean(((ordered - mean) / deviation) ** power)) for power in (3, 4))
        statistic = count / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4)  # Jarque and Bera (1980)
        test = JarqueBera(statistic=statistic, p_value=math.exp(-statistic / 2))
        shape = {"skewness": skewness, "kurtosis": kurtosis, "jarque_bera": test}
    counts, edges = np.histogram(returns, _BINS, (ordered[0] - 1e-9, ordered[-1] + 1e-9))
    # Ranks are spaced evenly on the normal scale, so that the tails get their share of the points.
    outermost = special.ndtri(0.5 / ordered.size)
    ranks = np.unique((special.ndtr(np.linspace(outermost, -outermost, _PLOT_POINTS)) * ordered.size).astype(int))
    return Returns(
        count=count,
        mean=mean / length,
        volatility=deviation / math.sqrt(length),
        histogram=Histogram(edges=edges.tolist(), counts=counts.tolist()),
        probability_plot=ProbabilityPlot(
            normal=special.ndtri((ranks + 0.5) / ordered.size).tolist(), observed=ordered[ranks].tolist()
        ),
        **shape,
    )


def sample_paths(request: PathsRequest) -> PathsResult:
    compile_kernels()
    model, count, expiry = fitted(request.model, request.expiry, Run()), request.paths, request.expiry
    if expiry < 1e-6:
        raise refuse("/expiry", "Must be after today.")
    times = resolve(EqualSteps(count=request.steps), expiry, "")
    dates, scheme = simulation_dates(model, Needs(times)), model.traits.schemes[0]
    coarsest = max(asset.coarsest_steps(expiry) for asset in model.asset_models)
    fewest = 1 if model.traits.is_exact else _FINENESS * coarsest
    grid = Grid.through(dates, (dates.size - 1) * math.ceil(fewest / (dates.size - 1)))
    brownian, extras = grid.steps * factors(model), extra_normals(model, grid.counts.size)
    if count * request.steps * model.spots.size > MAX_SAMPLE_VALUES or count * (brownian + extras) > _MOST_NORMALS:
        raise refuse("/paths", f"Paths × steps × assets may be at most {MAX_SAMPLE_VALUES}. Ask for fewer.")
    normals = Sampler("pseudo", request.seed, 0, brownian + extras).normals(0, count)
    with np.errstate(all="ignore"):
        paths = Simulator(model, grid, scheme, drift=request.drift)(
            Draws(normals[:brownian].reshape(grid.steps, -1, count), normals[brownian:])
        )
        spots = paths.spots[paths.rows((0.0, *times))].transpose(1, 2, 0)
        spots[:, :, 0], spots[spots < 1e-250] = model.spots[:, None], 0.0
        returns = np.diff(np.log(spots))
    if not np.isfinite(spots).all():
        raise refuse("/model", "The spots overflow. Check that rates and volatilities are decimals.")
    statistics = [
        _statistics(asset_returns[np.isfinite(asset_returns)], expiry / request.steps) for asset_returns in returns
    ]
    warnings = [*model.notices(expiry), *request.calendar_notices()]
    return PathsResult(times=[0.0, *times], paths=spots.tolist(), returns=statistics, warnings=warnings)
