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
    """An id that is sent back with the trade's result. By default it is the trade's place in the list."""
    quantity: Number = 1.0
    """Units held; negative if short."""
    contract: AnyContract
    """The terms of one unit."""
    assets: Annotated[tuple[Name, ...], Field(min_length=1, max_length=MAX_ASSETS)] | None = None
    """The names of the model's assets that the trade is written on, in the order in which its contract reads them.

    By default the trade is on all of them.
    """
    calendar: Calendar | None = None
    """The calendar for the dates of this trade's contract, in place of the book's."""
    model: AnyModel | None = None
    """The market and its dynamics."""
    method: Method | None = None
    """Tolerances and techniques."""
    greeks: Greeks | None = None
    """Sensitivities to estimate as well."""


class Previous(Frozen):
    """The market of an earlier day."""

    valuation_date: Day
    """The earlier day. The times in that day's `model` count from it."""
    model: AnyModel
    """The earlier day's model.

    Its assets are matched with today's by name, or else by place. Today's `fixings` serve both days.
    """


def _read_previous(sent: Any, handler: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Previous:
    """Read `previous` with its own valuation date, from which the times of its model count."""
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
    """The trades. A bad trade gets an error of its own, and the others are priced."""
    model: AnyModel | None = None
    """The model for trades that have none.

    A `multi_asset` may have 500 named assets, from which each trade picks those that it is written on.
    """
    method: Method = Method()
    """The method for trades that have none. Its tolerance and `max_seconds` apply to each trade."""
    greeks: Greeks = ()
    """The Greeks for trades that name none."""
    max_seconds: Annotated[float, Field(gt=0, le=MAX_SECONDS), Numeric] | None = None
    """The time limit for the whole book, with its risk and its scenarios.

    Trades that have not begun by then are left out.
    """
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
        """Return the previous day's model, and the conventions by which it was read."""
        assert self.previous and isinstance(self.previous.model, Model)
        return self.previous.model, self.conventions.with_fields(valuation_date=self.previous.valuation_date)

    @property
    def moves_spots(self) -> bool:
        return super().moves_spots or self.previous is not None

    @property
    def years_since_previous(self) -> float:
        return -self.time_of(self.previous.valuation_date) + 0.0 if self.previous else 0.0

    def rank_of(self, level: float) -> int:
        """Return the rank, from the worst, of the loss that is the value at risk.

        The arithmetic is decimal, so that 1% of 200 scenarios is exactly 2.
        """
        return math.ceil((1 - Decimal(str(level))) * len(self.scenarios))

    @model_validator(mode="after")
    def _check_sensitivities(self) -> Self:
        self.inputs()
        return self

    def inputs(self, terms: Sequence[Terms] | None = None) -> tuple[Input, ...]:
        """Return the inputs that `sensitivities` point at, with those in the contracts if their `terms` are given."""
        if not all(map(is_into_contract, self.sensitivities)) and not isinstance(self.model, Model):
            raise refuse("/sensitivities", "They need a `model` at the top, other than given paths. Add one.")
        return inputs_under(self.model, self.sensitivities, terms)

    @classmethod
    def read(cls, body: Any) -> Self:
        return validate(cls, body, Dated.of(body))


class TradeResult(Reply):
    """Either a result or an error."""

    id: str | int
    """The trade's id, as it was sent."""
    result: Result | None
    """The result for one unit of the trade."""
    error: ProblemDetails | None
    """Why the trade was not priced."""


class ValueAtRisk(Estimate):
    """The k-th worst loss of the n scenarios, where k is (1 - level) n rounded up. A loss is positive."""

    level: float
    """The confidence level, as it was sent."""
    scenario: str | int
    """The id of the scenario that has this loss."""
    expected_shortfall: Estimate
    """The mean of the k worst losses."""


Cause = Literal["time", "spot", "volatility", "rates", "dividends", "correlation", "other"]


class Explained(Estimate):
    """The profit as one part of the market moves from the previous day's to today's."""

    cause: Cause
    """The part that moves. The causes move in the order listed, and each stays moved."""


class Total(Estimate):
    """The value of all the trades that were priced, times their quantities."""

    confidence_interval: Interval
    """The interval for the true total.

    It takes in the covariance of the trades' noise, and adds up their biases, brackets and rare events.
    """
    left_out: list[str | int]
    """The ids of the trades that are not in the total."""
    assets: list[str | None] | None = None
    """The names of the assets in `greeks`, in their order."""
    greeks: dict[str, Greek] | None = None
    """The Greeks that every trade has, if all trades share one model.

    They are listed by that model's assets, and their errors count covariance.
    """
    sensitivities: list[Sensitivity] | None = None
    """The sensitivities that were asked for, each listed once.

    A sensitivity's method is `bump` if any trade's part of it was bumped.
    """
    sensitivity_sums: list[SensitivitySum] | None = None
    """The sum of the sensitivities over each list of numbers that was asked for whole."""
    value_at_risk: list[ValueAtRisk] | None = None
    """The value at risk at each level that was asked for."""
    explain: list[Explained] | None = None
    """With `previous`: the profit by cause.

    Within their errors, the causes add up to the change in value plus `cash_paid`.
    """
    previous_value: Estimate | None = None
    """With `previous`: the value on the previous day of the trades in `explain`."""
    cash_paid: float | None = None
    """With `previous`: what the trades in `explain` have paid from the previous day up to, but not on, today.

    It is not discounted.
    """
    not_explained: list[str | int] | None = None
    """With `previous`: the ids of trades that are missing from `explain`, or from some of its causes."""
    warnings: list[Notice] | None = None
    """Warnings about the book as a whole, if there are any."""


class ScenarioResult(Reply):
    """What a scenario does to the portfolio."""

    id: str | int
    """The scenario's id, as it was sent."""
    pnl: ProfitAndLoss
    """The value after the move less the value before it."""
    left_out: list[str | int]
    """The ids of the trades that are not in `pnl`.

    All scenarios share 4 MiB for these lists, past which a list is cut short.
    """
    left_out_count: int | None = None
    """How many trades are not in `pnl`. A job that an earlier release finished has no count."""
    warnings: list[Notice] = []  # noqa: RUF012
    """Warnings, each with a stable `code` and a `message`."""


class PortfolioResult(Reply):
    """The answer for a portfolio. Trades and scenarios come in the order sent."""

    trades: list[TradeResult]
    """The result or the error of each trade."""
    total: Total
    """The value and the risk of the whole book."""
    scenarios: list[ScenarioResult]
    """The result of each scenario."""
