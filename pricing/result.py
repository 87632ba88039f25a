"""The answer to a request for a price."""

import math
from datetime import date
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
# This is never sent. It holds figures in the form of estimation/estimate.py, in which a book adds them up.
_Addends = Annotated[SkipJsonSchema[Any], Field(exclude=True)]


class Reply(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)


class ProblemDetails(Reply):
    """An error, as in RFC 9457."""

    type: str = "about:blank"
    """Always `about:blank`: the status says what kind it is."""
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
    """In the underlying's currency."""
    standard_error: float
    """In the same unit. It takes in the noise, and half of each bound on a bias or on paths that have not come up."""


class Interval(Reply):
    """Holds the true value with probability `level`."""

    level: float
    """As a decimal."""
    lower: float
    """In the estimate's unit."""
    upper: float
    """In the estimate's unit."""


class Solution(Estimate):
    """In the parameter's own unit."""

    confidence_interval: Interval
    """For the value at which the true price is the one that was asked for."""


class Bounds(Reply):
    """With early exercise, estimates whose means lie below and above the price."""

    lower: Estimate
    """From following the fitted policy on fresh paths. For an issuer's `call()` the two change places."""
    upper: Estimate | None = None
    """From the dual or the random tree; for an American option, plus the most that exercise between dates adds."""


class Greek(Reply):
    """Per 1.00 of spot, volatility or rate, or per year of time passing."""

    estimate: float | list[float] | list[list[float]]
    """With several assets, delta and vega are lists and gamma is a matrix."""
    standard_error: float | list[float] | list[list[float]]
    """In the same unit and shape. It takes in the bias of the difference and of the time steps."""
    method: str
    """`pathwise`, `likelihood_ratio`, `mixed`, `bump` or `adjoint`."""
    addends: _Addends = None


class Sensitivity(Reply):
    """The slope of the price in one market number, all others held."""

    input: str
    """The number's JSON Pointer in the request."""
    estimate: float
    """Per 1.00 of that number."""
    standard_error: float
    """In the same unit. It takes in the bias of the time steps, and of smoothing or of the difference."""
    method: Literal["adjoint", "bump"]
    """By one reverse pass along each path, or by revaluing on the same random numbers."""
    addend: _Addends = None


class SensitivitySum(Reply):
    """The slope of the price when all the numbers of a list move alike, such as the quotes of one expiry."""

    input: str
    """The list's JSON Pointer in the request."""
    estimate: float
    """Per 1.00 that is added to each number."""
    standard_error: float
    """In the same unit. It counts the covariance of the parts."""


class ProfitAndLoss(Estimate):
    """A change in value. Like the total's, its errors take in bias, brackets and rare events."""

    confidence_interval: Interval | None = None
    """For the true change. A job that an earlier release finished has none."""


class TradeScenario(Reply):
    """What a scenario does to one unit."""

    id: str | int
    """As sent."""
    pnl: ProfitAndLoss | None = None
    """The value after the move less the value before it. If the moved market has no price, a warning says so."""
    warnings: list[Notice]
    """Each has a stable `code` and a `message`."""


class ControlVariate(Reply):
    """A payoff of known mean that was subtracted."""

    name: str
    """`underlying`, `european`, `geometric_asian`, `geometric_basket`, `final_variance` or `total_variance`."""
    beta: float
    """Units of it subtracted."""
    correlation: float
    """With the contract's payoff."""


class ConvergencePoint(Estimate):
    """The estimate part of the way."""

    paths: int
    """Simulated by then."""


class Level(Reply):
    """One term of a multilevel sum: the difference between a payoff and the same on the level below."""

    steps: int
    """Time steps, or exercise dates."""
    paths: int
    """Simulated on this level."""
    mean: float
    """Of the difference. On the finest level of time steps it includes the extrapolation, so that the means add up."""
    variance: float
    """Of the difference, a path."""
    correlation: float | None = None
    """Between the two payoffs."""
    cost: float
    """Steps simulated a path."""
    kurtosis: float
    """Of the difference."""


class Multilevel(Reply):
    """Fitted rates, as powers of 2 a level, and what the levels gained."""

    alpha: float
    """At which the mean difference falls."""
    beta: float
    """At which its variance falls."""
    gamma: float
    """At which its cost rises."""
    saving: float
    """The cost of the finest level alone over the cost of all levels, at equal variance."""


class BoundaryPoint(Reply):
    """Where exercise begins."""

    time: float
    """Years from now."""
    spot: float
    """A put is exercised at or below it, a call at or above."""


class FitSizes(Reply):
    """The model's Black volatilities less the quotes, as decimals: 0.0001 is one basis point."""

    rms_error: float
    """Over all quotes."""
    max_error: float
    """The largest in size."""
    central_rms_error: float | None = None
    """Over the quotes within two deviations of the forward, which weigh most."""
    used: int | None = None
    """For a chain: how many of its rows are fitted."""
    inside_spread: float | None = None
    """For a chain: the share of those that the model prices between their bid and their ask, if they have any."""
    dropped: dict[Reason, int] | None = None
    """For a chain: how many of its other rows were left out, by reason."""
    forwards: Forwards | None = None
    """For a chain: those that put-call parity gave, if they are used. Their times are years."""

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
    """In a `multi_asset`, its place."""
    name: str | None = None
    """The asset's, if it has one."""


class LeverageFit(Reply):
    """How well one asset's leverage keeps its surface's European prices, up to the contract's expiry.

    Errors are decimals of volatility, for options within two deviations of the forward. They are not in the price's.
    """

    rms_error: float
    """Over strikes and expiries."""
    max_error: float
    """The largest in size."""
    worst_time: float
    """The expiry that has it, in years."""
    v0: float | None = None
    """Of `stochastic_local_vol`: as sent, or as fitted to its quotes. So are the next four."""
    kappa: float | None = None
    """Speed of mean reversion."""
    theta: float | None = None
    """Long-run variance."""
    xi: float | None = None
    """Volatility of the variance before `mixing`."""
    rho: float | None = None
    """Correlation of the spot with its variance."""
    asset: int | None = None
    """In a `multi_asset`, its place."""
    name: str | None = None
    """The asset's, if it has one."""


class CashFlow(Estimate):
    """What is paid on one date, as a mean present value."""

    time: float
    """Years from now."""
    stop_probability: float
    """The chance that the contract is ended on this date: by `stop()`, by a call, or by exercise."""
    stop_probability_error: float
    """Its standard error."""
    exercise_probability: float | None = None
    """The part of that chance which is by a script's `exercise()` or `call()`."""
    exercise_probability_error: float | None = None
    """Its standard error."""


class Diagnostics(Reply):
    """How the estimate was reached."""

    method: Method
    """With every `auto` resolved. Sent back as `method`, it gives the same digits, unless paths were shared."""
    paths: int
    """Behind the estimate, on all levels. Pilots and training are not counted, nor what only measures a bias."""
    steps: int
    """Time steps a path, on the finest level."""
    seconds: float
    """Of running, without the wait in the queue."""
    stopped_by: StoppedBy
    """`exact` needed no simulation; `limit` means that more paths would not have met the tolerance."""
    warnings: list[Notice]
    """Each has a stable `code` and a `message`."""
    version: str
    """Of mcpricer."""
    shared_by: int | None = None
    """In a portfolio: how many trades set out on the same paths. `method` is then as it was sent."""
    alone_because: str | None = None
    """In a portfolio: why its price is not from shared paths."""
    bias_estimate: float | None = None
    """Estimate less true price, from time steps. The interval allows for it."""
    variance_reduction_factor: float | None = None
    """Plain simulation's variance over this run's, at equal paths."""
    control_variates: list[ControlVariate] | None = None
    """Those in use."""
    efficiency: float | None = None
    """Variance of the estimate, without its step bias, × seconds. Lower is better."""
    convergence: list[ConvergencePoint] | None = None
    """The estimate as paths were added."""
    reference: float | None = None
    """The closed form, where there is one."""
    schedules: dict[str, list[date]] | None = None
    """The dates that came of each schedule by periods, by its pointer. In a portfolio, only those of up to 64 dates."""
    surface_fit: SurfaceFit | list[SurfaceFit] | None = None
    """On quotes. For a `multi_asset` it is a list, with an entry for each asset that has them."""
    leverage_fit: LeverageFit | list[LeverageFit] | None = None
    """The same for `stochastic_local_vol`, and for quotes under a `rate_model`."""
    levels: list[Level] | None = None
    """Of a multilevel run."""
    multilevel: Multilevel | None = None
    """Of a multilevel run."""
    exercise_boundary: list[BoundaryPoint] | None = None
    """For one asset, in the model's starting variance or likeliest regime. Dates without exercise are left out."""


class Result(Estimate):
    """The price of one unit, today."""

    confidence_interval: Interval
    """For the true price: it takes in noise, discretisation bias and the gap between bounds."""
    bounds: Bounds | None = None
    """With early exercise."""
    greeks: dict[str, Greek] | None = None
    """Those asked for, by name."""
    sensitivities: list[Sensitivity] | None = None
    """Those asked for, each once."""
    sensitivity_sums: list[SensitivitySum] | None = None
    """Of each list of numbers that was asked for whole."""
    scenarios: list[TradeScenario] | None = None
    """Those asked for, in the order sent."""
    cash_flows: list[CashFlow] | None = None
    """Of a script or an autocallable. They add up to the price. In a portfolio, only if there are up to 64."""
    final_state: dict[str, Estimate] | None = None
    """For each number or flag in a script's `state`: its risk-neutral mean when the contract ends."""
    expected_life: Estimate | None = None
    """Wherever there are `cash_flows`: the risk-neutral mean of the years from today until it is stopped or expires."""
    solution: Solution | None = None
    """If `solve` was sent: the value of its parameter at which the contract has that price."""
    diagnostics: Diagnostics
    """How it was reached."""
