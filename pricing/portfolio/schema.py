"""A portfolio and its answer."""

from typing import Annotated, Any, Self

from pydantic import Field, SkipValidation, model_validator

from pricing.contracts import AnyContract
from pricing.errors import Notice, refuse
from pricing.limits import MAX_ASSETS, MAX_TRADES
from pricing.market.dates import Dated
from pricing.models import AnyModel
from pricing.models.base import Model, Name
from pricing.models.inputs import Input, inputs_under
from pricing.request import Greeks, Method, RiskRequest
from pricing.result import (
    Estimate,
    Greek,
    Interval,
    ProblemDetails,
    ProfitAndLoss,
    Reply,
    Result,
    Sensitivity,
    SensitivitySum,
)
from pricing.scenario import Id
from pricing.schema import Frozen, Number, validate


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


class PortfolioRequest(RiskRequest):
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
    sensitivity_sums: list[SensitivitySum] | None = None
    """Of each list of numbers that was asked for whole."""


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
