"""A portfolio and its answer."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Annotated, Any, Literal, Self, cast

from pydantic import (
    AfterValidator,
    Field,
    SkipValidation,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from pricing.contracts import AnyContract
from pricing.errors import Notice, refuse
from pricing.limits import MAX_ASSETS, MAX_SECONDS, MAX_TRADES, MAX_YEARS
from pricing.market.calendars import Calendar, Day
from pricing.market.dates import Dated
from pricing.models import AnyModel
from pricing.models.base import Model, Name
from pricing.models.inputs import Input, Terms, inputs_under, is_into_contract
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
from pricing.schema import Frozen, Number, Numeric, validate

_MOST_LEVELS = 20


def _read_level(level: float) -> float:
    if not 0.5 <= level < 1:
        raise ValueError("Expected a confidence level from 0.5 to below 1. For the worst 1%, send 0.99.")
    return level


_Level = Annotated[float, Numeric, AfterValidator(_read_level)]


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
    calendar: Calendar | None = None
    """For the dates of its contract, in place of the book's."""
    model: AnyModel | None = None
    """The market and its dynamics."""
    method: Method | None = None
    """Tolerances and techniques."""
    greeks: Greeks | None = None
    """Sensitivities to estimate as well."""


class Previous(Frozen):
    """The market of an earlier day."""

    valuation_date: Day
    """That day. The times of its `model` count from it."""
    model: AnyModel
    """Its assets are matched with today's by name, or else by place. Today's `fixings` serve both days."""


def _read_previous(sent: Any, handler: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Previous:
    """Its own date is needed before its model can be read."""
    today: Dated = info.context or Dated()
    if today.valuation_date is None:
        raise ValueError("It needs `valuation_date` at the top of the request. Add it.")
    if not isinstance(sent, dict) or sent.get("valuation_date") is None:
        return cast(Previous, handler(sent))
    then = today.with_fields(valuation_date=Dated.of({"valuation_date": sent["valuation_date"]}).valuation_date)
    if then.today > today.valuation_date:
        raise refuse("/valuation_date", "Is after today's `valuation_date`. Give an earlier day, or the same.")
    return validate(Previous, sent, then)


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
    max_seconds: Annotated[float, Field(gt=0, le=MAX_SECONDS), Numeric] | None = None
    """For the whole book, with its risk and its scenarios. Trades that have not begun by then are left out."""
    value_at_risk: Annotated[tuple[_Level, ...], Field(max_length=_MOST_LEVELS)] = ()
    """Confidence levels, such as 0.99. Each gets the value at risk and the expected shortfall of the `scenarios`."""
    previous: Annotated[Previous, WrapValidator(_read_previous)] | None = None
    """An earlier day's market. The answer then explains the change in value since, cause by cause."""

    @model_validator(mode="after")
    def _check_previous(self) -> Self:
        if self.years_since_previous > MAX_YEARS:
            raise refuse("/previous/valuation_date", f"Must be within {MAX_YEARS:g} years of today. Check it.")
        if self.previous and not isinstance(self.model, Model):
            raise refuse("/previous", "It needs a `model` at the top, other than given paths. Add one, or drop this.")
        if self.previous and not isinstance(self.previous.model, Model):
            raise refuse("/previous/model/type", "Given paths cannot be moved. Use a model.")
        return self

    @model_validator(mode="after")
    def _check_value_at_risk(self) -> Self:
        if self.value_at_risk and not self.scenarios:
            raise refuse(
                "/value_at_risk", "It is read from the `scenarios`, and there are none. Add some, or drop this."
            )
        return self

    def previous_market(self) -> tuple[Model, Dated]:
        """Its model, and the conventions by which that was read."""
        assert self.previous and isinstance(self.previous.model, Model)
        return self.previous.model, self.conventions.with_fields(valuation_date=self.previous.valuation_date)

    @property
    def moves_spots(self) -> bool:
        return super().moves_spots or self.previous is not None

    @property
    def years_since_previous(self) -> float:
        return -self.time_of(self.previous.valuation_date) + 0.0 if self.previous else 0.0

    def rank_of(self, level: float) -> int:
        """Of the loss that is the value at risk, from the worst. In decimals, 1% of 200 scenarios is exactly 2."""
        return math.ceil((1 - Decimal(str(level))) * len(self.scenarios))

    @model_validator(mode="after")
    def _check_sensitivities(self) -> Self:
        self.inputs()
        return self

    def inputs(self, terms: Sequence[Terms] | None = None) -> tuple[Input, ...]:
        """Those in the contracts are among them if their `terms` are given."""
        if not all(map(is_into_contract, self.sensitivities)) and not isinstance(self.model, Model):
            raise refuse("/sensitivities", "They need a `model` at the top, other than given paths. Add one.")
        return inputs_under(self.model, self.sensitivities, terms)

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


class ValueAtRisk(Estimate):
    """The k-th worst loss of the n scenarios, where k is (1 - level) n rounded up. A loss is positive."""

    level: float
    """As sent."""
    scenario: str | int
    """The id of the scenario that has this loss."""
    expected_shortfall: Estimate
    """The mean of the k worst losses."""


Cause = Literal["time", "spot", "volatility", "rates", "dividends", "correlation", "other"]


class Explained(Estimate):
    """The profit as one part of the market moves from the previous day's to today's."""

    cause: Cause
    """They move in this order, and each stays moved."""


class Total(Estimate):
    """The value of all the trades that were priced, times their quantities."""

    confidence_interval: Interval
    """It takes in the covariance of the trades' noise, and adds up their biases, brackets and rare events."""
    left_out: list[str | int]
    """The ids of trades that are not in it."""
    assets: list[str | None] | None = None
    """The names of the assets in `greeks`, in their order."""
    greeks: dict[str, Greek] | None = None
    """Those that every trade has, if all share one model; by that model's assets. Their errors count covariance."""
    sensitivities: list[Sensitivity] | None = None
    """Those asked for, each once. One is by `bump` if any trade's part of it is."""
    sensitivity_sums: list[SensitivitySum] | None = None
    """Of each list of numbers that was asked for whole."""
    value_at_risk: list[ValueAtRisk] | None = None
    """For each level asked for."""
    explain: list[Explained] | None = None
    """With `previous`. Within their errors they add up to the change in value plus `cash_paid`."""
    previous_value: Estimate | None = None
    """With `previous`: of the trades in `explain`, on that day."""
    cash_paid: float | None = None
    """With `previous`: what those trades have paid from that day up to, but not on, today. It is not discounted."""
    not_explained: list[str | int] | None = None
    """With `previous`: the ids of trades that are missing from `explain`, or from some of its causes."""
    warnings: list[Notice] | None = None
    """About the book as a whole, if there are any."""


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
