"""A portfolio and its answer."""

from typing import Annotated, Any, Self

from pydantic import Discriminator, Field, SkipValidation, StrictInt, Tag

from pricing.contracts import AnyContract
from pricing.limits import MAX_SCENARIOS, MAX_TRADES
from pricing.market.dates import Dated
from pricing.models import AnyModel
from pricing.models.base import Shift
from pricing.request import Greeks, Method
from pricing.result import Estimate, Greek, Interval, ProblemDetails, Reply, Result
from pricing.schema import Frozen, Number, Numeric, validate

Id = Annotated[
    Annotated[str, Field(max_length=200), Tag("<text>")]
    | Annotated[StrictInt, Field(ge=-(2**63), le=2**63), Tag("<whole>")],
    Discriminator(lambda value: "<whole>" if isinstance(value, int) else "<text>"),
]


class Trade(Frozen):
    """A position. It takes `model`, `method` and `greeks` from the top of the portfolio if it has none."""

    id: Id | None = None
    """Sent back with its result. Its place in the list by default."""
    quantity: Number = 1.0
    """Units held; negative if short."""
    contract: AnyContract
    """One unit."""
    model: AnyModel | None = None
    """The market and its dynamics."""
    method: Method | None = None
    """Tolerances and techniques."""
    greeks: Greeks | None = None
    """Sensitivities to estimate as well."""


class Scenario(Frozen):
    """An instant move of every model."""

    id: Id | None = None
    """Sent back with its result. Its place in the list by default."""
    spot_shift: Annotated[float, Field(gt=-1, le=100), Numeric] = 0.0
    """Relative: -0.1 is a fall of 10%."""
    volatility_shift: Annotated[float, Field(ge=-10, le=10), Numeric] = 0.0
    """Absolute, as for vega: 0.01 is one point. Volatilities are floored at 0."""
    rate_shift: Annotated[float, Field(ge=-10, le=10), Numeric] = 0.0
    """Absolute and parallel: 0.0001 is one basis point."""

    @property
    def shift(self) -> Shift:
        return Shift(self.spot_shift, self.volatility_shift, self.rate_shift)


class PortfolioRequest(Dated):
    """Trades, and optionally scenarios to revalue them under."""

    # Each trade is validated on its own later, so that a bad one spoils nothing.
    trades: Annotated[tuple[SkipValidation[Trade], ...], Field(max_length=MAX_TRADES)]
    """A bad trade gets an error of its own, and the others are priced."""
    model: AnyModel | None = None
    """For trades that have none."""
    method: Method = Method()
    """For trades that have none. Its tolerance and `max_seconds` apply to each trade."""
    greeks: Greeks = ()
    """For trades that name none."""
    scenarios: Annotated[tuple[Scenario, ...], Field(max_length=MAX_SCENARIOS)] = ()
    """Each is priced with the random numbers of the base case."""

    @classmethod
    def read(cls, body: Any) -> Self:
        return validate(cls, body, Dated.of(body))


class TradeResult(Reply):
    """Either a result or an error."""

    id: str | int
    """As sent."""
    result: Result | None
    """For one unit."""
    error: ProblemDetails | None
    """Why it was not priced."""


class Total(Estimate):
    """The value of all the trades that were priced, times their quantities."""

    confidence_interval: Interval
    """It takes in the covariance of the trades' noise, and adds up their biases, brackets and rare events."""
    left_out: list[str | int]
    """The ids of trades that are not in it."""
    greeks: dict[str, Greek] | None = None
    """Those that every trade has, if all share one model. Their errors are added up, which overstates them."""


class ProfitAndLoss(Estimate):
    """A change in value. Like the total's, its errors take in bias, brackets and rare events."""

    confidence_interval: Interval | None = None
    """For the true change. A job that an earlier release finished has none."""


class ScenarioResult(Reply):
    """What a scenario does to the portfolio."""

    id: str | int
    """As sent."""
    pnl: ProfitAndLoss
    """The value after the move less the value before it."""
    left_out: list[str | int]
    """The ids of trades that are not in it. The scenarios share 4 MiB for these, past which a list is cut short."""
    left_out_count: int | None = None
    """How many trades are not in it. A job that an earlier release finished has none."""


class PortfolioResult(Reply):
    """Trades and scenarios come in the order sent."""

    trades: list[TradeResult]
    """One for each trade."""
    total: Total
    """Of the book."""
    scenarios: list[ScenarioResult]
    """One for each scenario."""
