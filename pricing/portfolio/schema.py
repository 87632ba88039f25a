"""A portfolio and its answer."""

from typing import Annotated, Any, Self

from pydantic import Discriminator, Field, SkipValidation, StrictInt, Tag, model_validator

from pricing.contracts import AnyContract
from pricing.errors import Notice, refuse
from pricing.limits import MAX_ASSETS, MAX_MARKET_ASSETS, MAX_SCENARIOS, MAX_TRADES
from pricing.market.dates import Dated
from pricing.models import AnyModel
from pricing.models.base import Model, Name
from pricing.models.inputs import Input, inputs_under
from pricing.request import Greeks, Method, Pointers
from pricing.result import Estimate, Greek, Interval, ProblemDetails, Reply, Result, Sensitivity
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
    assets: Annotated[tuple[Name, ...], Field(min_length=1, max_length=MAX_ASSETS)] | None = None
    """The names of those in the model that it is written on, in the order in which it reads them. By default all."""
    model: AnyModel | None = None
    """The market and its dynamics."""
    method: Method | None = None
    """Tolerances and techniques."""
    greeks: Greeks | None = None
    """Sensitivities to estimate as well."""


SpotShift = Annotated[float, Field(gt=-1, le=100), Numeric]
AbsoluteShift = Annotated[float, Field(ge=-10, le=10), Numeric]


class AssetShifts(Frozen):
    """Each that is given replaces the scenario's general one, for one asset."""

    spot_shift: SpotShift | None = None
    """Relative: -0.1 is a fall of 10%."""
    volatility_shift: AbsoluteShift | None = None
    """Absolute: 0.01 is one point."""


class Scenario(Frozen):
    """An instant move of every model."""

    id: Id | None = None
    """Sent back with its result. Its place in the list by default."""
    spot_shift: SpotShift = 0.0
    """Relative: -0.1 is a fall of 10%."""
    volatility_shift: AbsoluteShift = 0.0
    """Absolute, as for vega: 0.01 is one point. Volatilities are floored at 0."""
    rate_shift: AbsoluteShift = 0.0
    """Absolute and parallel: 0.0001 is one basis point."""
    correlation_shift: Annotated[float, Field(ge=-2, le=2), Numeric] = 0.0
    """Added to that of every pair of assets. They stay within ±1, and a matrix that is no longer valid is repaired."""
    shifts: Annotated[dict[Name, AssetShifts], Field(max_length=MAX_MARKET_ASSETS)] = {}  # noqa: RUF012
    """By the assets' names."""


class PortfolioRequest(Dated):
    """Trades, and optionally scenarios to revalue them under."""

    # Each trade is validated on its own later, so that a bad one spoils nothing.
    trades: Annotated[tuple[SkipValidation[Trade], ...], Field(max_length=MAX_TRADES)]
    """A bad trade gets an error of its own, and the others are priced."""
    model: AnyModel | None = None
    """For trades that have none. A `multi_asset` may have 500 named assets, from which each trade picks its own."""
    method: Method = Method()
    """For trades that have none. Its tolerance and `max_seconds` apply to each trade."""
    greeks: Greeks = ()
    """For trades that name none."""
    scenarios: Annotated[tuple[Scenario, ...], Field(max_length=MAX_SCENARIOS)] = ()
    """Each is priced with the random numbers of the base case."""
    sensitivities: Pointers = ()
    """JSON Pointers into the top model, such as `/model`. The total has its slope in each market number under them."""

    @model_validator(mode="after")
    def _check_sensitivities(self) -> Self:
        self.inputs()
        return self

    def inputs(self) -> tuple[Input, ...]:
        if self.sensitivities and not isinstance(self.model, Model):
            raise refuse("/sensitivities", "They need a `model` at the top, other than given paths. Add one.")
        return inputs_under(self.model, self.sensitivities) if self.model else ()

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
    """Those that every trade has, if all share one model; by that model's assets. Their errors count covariance."""
    sensitivities: list[Sensitivity] | None = None
    """Those asked for, each once. One is by `bump` if any trade's part of it is."""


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
    warnings: list[Notice] = []  # noqa: RUF012
    """Each has a stable `code` and a `message`."""


class PortfolioResult(Reply):
    """Trades and scenarios come in the order sent."""

    trades: list[TradeResult]
    """One for each trade."""
    total: Total
    """Of the book."""
    scenarios: list[ScenarioResult]
    """One for each scenario."""
