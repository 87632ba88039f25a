"""The answer to a request for a price."""

import datetime
import math
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import SkipJsonSchema

from pricing.arrays import Vector
from pricing.errors import Fault, Notice, RequestError
from pricing.estimation.rule import StoppedBy
from pricing.market.chain.options import Reason
from pricing.market.forwards import Forwards
from pricing.market.quotes import QuotedMarket
from pricing.market.surfaces import ListedGrid
from pricing.request import Method

_CENTRAL_DEVIATIONS = 2
# This field is never sent. It holds figures in the form of estimation/estimate.py, in which a book adds them up.
_Addends = Annotated[SkipJsonSchema[Any], Field(exclude=True)]


class Reply(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)


class ProblemDetails(Reply):
    """An error, as in RFC 9457."""

    type: str = "about:blank"
    """Always `about:blank`: the status says what kind of error this is."""
    title: str
    """The status in words."""
    status: int
    """The HTTP status."""
    detail: str
    """What went wrong, and what to do about it."""
    errors: list[Fault] | None = None
    """For a request that was refused: each fault, with a JSON Pointer into the body as it was sent."""

    @classmethod
    def of(cls, error: RequestError) -> "ProblemDetails":
        return cls(title="Unprocessable Content", status=422, detail=str(error), errors=list(error.errors))


class Estimate(Reply):
    """A number and its statistical error."""

    estimate: float
    """The estimate, in the underlying's currency."""
    standard_error: float
    """The standard error, in the estimate's unit.

    It takes in the noise, and half of each bound on a bias or on paths that have not come up.
    """


class Interval(Reply):
    """An interval that holds the true value with probability `level`."""

    level: float
    """The confidence level, as a decimal."""
    lower: float
    """The lower end, in the estimate's unit."""
    upper: float
    """The upper end, in the estimate's unit."""


class Solution(Estimate):
    """The value of the parameter that was solved for. Its figures are in the parameter's unit."""

    confidence_interval: Interval
    """The interval for the parameter's value at which the true price is the one that was asked for."""


class Bounds(Reply):
    """With early exercise, estimates whose means lie below and above the price."""

    lower: Estimate
    """The estimate from following the fitted policy on fresh paths.

    For an issuer's `call()`, `lower` and `upper` change places.
    """
    upper: Estimate | None = None
    """The estimate from the dual or the random tree.

    For an American option it includes the most that exercise between dates adds.
    """


class Greek(Reply):
    """A slope of the price: per 1.00 of spot, volatility or rate, or per year of time passing."""

    estimate: float | list[float] | list[list[float]]
    """The Greek's value. With several assets, delta and vega are lists and gamma is a matrix."""
    standard_error: float | list[float] | list[list[float]]
    """The standard error, in the estimate's unit and shape.

    It takes in the bias of the finite difference and of the time steps.
    """
    method: str
    """`pathwise`, `likelihood_ratio`, `mixed`, `bump` or `adjoint`."""
    addends: _Addends = None


class Sensitivity(Reply):
    """The slope of the price in one market number, all others held."""

    input: str
    """The number's JSON Pointer in the request."""
    estimate: float
    """The slope, per 1.00 of that market number."""
    standard_error: float
    """The standard error, in the estimate's unit.

    It takes in the bias of the time steps, and of smoothing or of the finite difference.
    """
    method: Literal["adjoint", "bump"]
    """`adjoint` is one reverse pass along each path; `bump` is a revaluation on the same random numbers."""
    addend: _Addends = None


class SensitivitySum(Reply):
    """The slope of the price when all the numbers of a list move alike, such as the quotes of one expiry."""

    input: str
    """The list's JSON Pointer in the request."""
    estimate: float
    """The slope, per 1.00 that is added to each number of the list."""
    standard_error: float
    """The standard error, in the estimate's unit. It counts the covariance of the slopes that are summed."""


class ProfitAndLoss(Estimate):
    """A change in value. Its errors take in bias, brackets and rare events, as those of a book's total do."""

    confidence_interval: Interval | None = None
    """The interval for the true change. A job that an earlier release finished has none."""


class TradeScenario(Reply):
    """What a scenario does to one unit."""

    id: str | int
    """The scenario's id, as it was sent."""
    pnl: ProfitAndLoss | None = None
    """The value after the move less the value before it. If the moved market has no price, a warning says so."""
    warnings: list[Notice]
    """Warnings, each with a stable `code` and a `message`."""


class ControlVariate(Reply):
    """A payoff of known mean that was subtracted."""

    name: str
    """`underlying`, `european`, `geometric_asian`, `geometric_basket`, `final_variance` or `total_variance`."""
    beta: float
    """How many units of the control were subtracted."""
    correlation: float
    """The control's correlation with the contract's payoff."""


class ConvergencePoint(Estimate):
    """The estimate part of the way through the run."""

    paths: int
    """The number of paths that had been simulated by that point."""


class Level(Reply):
    """One term of a multilevel sum: the difference between a payoff and the same on the level below."""

    steps: int
    """Time steps, or exercise dates."""
    paths: int
    """The number of paths simulated on this level."""
    mean: float
    """The mean of the difference.

    On the finest level of time steps it includes the extrapolation, so that the means add up.
    """
    variance: float
    """The variance of the difference, for one path."""
    correlation: float | None = None
    """The correlation between the payoff on this level and on the level below."""
    cost: float
    """Steps simulated a path."""
    kurtosis: float
    """The kurtosis of the difference."""


class Multilevel(Reply):
    """Fitted rates, as powers of 2 a level, and what the levels gained."""

    alpha: float
    """The rate at which the mean of the difference between levels falls."""
    beta: float
    """The rate at which the variance of the difference between levels falls."""
    gamma: float
    """The rate at which the cost of a path rises."""
    saving: float
    """The cost of the finest level alone over the cost of all levels, at equal variance."""


class BoundaryPoint(Reply):
    """Where exercise begins."""

    time: float
    """Years from now."""
    spot: float
    """A put is exercised at or below this spot, and a call at or above it."""


class FitSizes(Reply):
    """The model's Black volatilities less the quotes, as decimals: 0.0001 is one basis point."""

    rms_error: float
    """The root-mean-square error over all quotes."""
    max_error: float
    """The largest absolute error."""
    central_rms_error: float | None = None
    """The root-mean-square error over the quotes within two deviations of the forward, which weigh most."""
    used: int | None = None
    """For a chain: how many of its rows are fitted."""
    inside_spread: float | None = None
    """For a chain: of the fitted rows that have a bid and an ask, the share that the model prices between the two."""
    dropped: dict[Reason, int] | None = None
    """For a chain: how many rows were left out of the fit, by reason."""
    forwards: Forwards | None = None
    """For a chain: the forwards that put-call parity gave, if they are used. Their times are years."""

    @classmethod
    def of(cls, errors: Vector, market: QuotedMarket, /, **others: Any) -> Self:
        def rms(values: Vector) -> float:
            return math.sqrt(values @ values / max(values.size, 1))

        central = errors[market.distances <= _CENTRAL_DEVIATIONS]
        sizes = {"rms_error": rms(errors), "max_error": float(abs(errors).max(initial=0.0))}
        if isinstance(quotes := market.quotes, ListedGrid) and quotes.report:
            others |= {"used": errors.size, "inside_spread": quotes.share_inside_spreads(errors)}
            others |= {"dropped": dict(quotes.report.dropped), "forwards": quotes.report.forwards}
        return cls.model_construct(None, central_rms_error=rms(central) if central.size else None, **sizes | others)


class SurfaceFit(FitSizes):
    """How well one asset's quotes are met. Errors are decimals of volatility: 0.0001 is one basis point."""

    asset: int | None = None
    """The asset's place in a `multi_asset`."""
    name: str | None = None
    """The asset's name, if it has one."""


class LeverageFit(Reply):
    """How well one asset's leverage keeps its surface's European prices, up to the contract's expiry.

    Errors are decimals of volatility, for options within two deviations of the forward. The price's standard error does
    not include them.
    """

    rms_error: float
    """The root-mean-square error over strikes and expiries."""
    max_error: float
    """The largest absolute error."""
    worst_time: float
    """The expiry that has the largest error, in years."""
    v0: float | None = None
    """The initial variance of a `stochastic_local_vol`.

    Like `kappa`, `theta`, `xi` and `rho`, it is as sent, or as fitted to the quotes.
    """
    kappa: float | None = None
    """Speed of mean reversion."""
    theta: float | None = None
    """Long-run variance."""
    xi: float | None = None
    """Volatility of the variance before `mixing`."""
    rho: float | None = None
    """Correlation of the spot with its variance."""
    asset: int | None = None
    """The asset's place in a `multi_asset`."""
    name: str | None = None
    """The asset's name, if it has one."""


class CashFlow(Estimate):
    """What is paid on one date, as a mean present value."""

    time: float
    """Years from now."""
    date: datetime.date | None = None
    """The day of that time, if the request has a `valuation_date` and the time is that of a day."""
    stop_probability: float
    """The chance that the contract is ended on this date: by `stop()`, by a call, or by exercise."""
    stop_probability_error: float
    """The standard error of `stop_probability`."""
    exercise_probability: float | None = None
    """The part of `stop_probability` that is due to a script's `exercise()` or `call()`."""
    exercise_probability_error: float | None = None
    """The standard error of `exercise_probability`."""


class Diagnostics(Reply):
    """How the estimate was reached."""

    method: Method
    """The method, with every `auto` resolved.

    Sent back as `method`, it gives the same digits, unless paths were shared.
    """
    paths: int
    """The number of paths behind the estimate, on all levels.

    Pilots and training are not counted, nor are paths that only measure a bias.
    """
    steps: int
    """Time steps a path, on the finest level."""
    seconds: float
    """The running time, without the wait in the queue."""
    stopped_by: StoppedBy
    """Why the run stopped.

    `exact` needed no simulation; `limit` means that more paths would not have met the tolerance.
    """
    warnings: list[Notice]
    """Warnings, each with a stable `code` and a `message`."""
    version: str
    """The version of mcpricer."""
    shared_by: int | None = None
    """In a portfolio: how many trades set out on the same paths. `method` is then as it was sent."""
    alone_because: str | None = None
    """In a portfolio: why the trade's price is not from shared paths."""
    bias_estimate: float | None = None
    """The bias from time steps, as the estimate less the true price. The interval allows for it."""
    variance_reduction_factor: float | None = None
    """Plain simulation's variance over this run's, at equal paths."""
    control_variates: list[ControlVariate] | None = None
    """The control variates that were used."""
    efficiency: float | None = None
    """Variance of the estimate, without its step bias, × seconds. Lower is better."""
    convergence: list[ConvergencePoint] | None = None
    """The estimate as paths were added."""
    reference: float | None = None
    """The closed form, where there is one."""
    schedules: dict[str, list[datetime.date]] | None = None
    """The dates that each schedule by periods came to, by the schedule's pointer.

    A portfolio lists only schedules of up to 64 dates.
    """
    surface_fit: SurfaceFit | list[SurfaceFit] | None = None
    """How well a model on quotes meets them.

    For a `multi_asset` this is a list, with an entry for each asset that has quotes.
    """
    leverage_fit: LeverageFit | list[LeverageFit] | None = None
    """How well the leverage fits, for `stochastic_local_vol` and for quotes under a `rate_model`.

    For a `multi_asset` this is a list, like `surface_fit`.
    """
    levels: list[Level] | None = None
    """The levels of a multilevel run."""
    multilevel: Multilevel | None = None
    """The fitted rates and the saving of a multilevel run."""
    exercise_boundary: list[BoundaryPoint] | None = None
    """Where exercise begins, for one asset, in the model's starting variance or likeliest regime.

    Dates without exercise are left out.
    """


class Result(Estimate):
    """The price of one unit, today."""

    confidence_interval: Interval
    """The interval for the true price. It takes in noise, discretisation bias and the gap between bounds."""
    bounds: Bounds | None = None
    """The lower and upper bounds on the price of a contract with early exercise."""
    greeks: dict[str, Greek] | None = None
    """The Greeks that were asked for, by name."""
    sensitivities: list[Sensitivity] | None = None
    """The sensitivities that were asked for, each listed once."""
    sensitivity_sums: list[SensitivitySum] | None = None
    """The sum of the sensitivities over each list of numbers that was asked for whole."""
    scenarios: list[TradeScenario] | None = None
    """The result of each scenario, in the order sent."""
    cash_flows: list[CashFlow] | None = None
    """The cash flows of a script or an autocallable, which add up to the price.

    A portfolio lists them only if there are up to 64.
    """
    final_state: dict[str, Estimate] | None = None
    """For each number or flag in a script's `state`: its risk-neutral mean when the contract ends."""
    expected_life: Estimate | None = None
    """The risk-neutral mean of the years from today until the contract is stopped or expires.

    It is given wherever there are `cash_flows`.
    """
    solution: Solution | None = None
    """If `solve` was sent: the value of its parameter at which the contract has that price."""
    diagnostics: Diagnostics
    """The method, the work done and any warnings."""
