"""A note that pays coupons while the underlying holds up, ends early if it rises, and bears a loss if it falls far."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pricing.arrays import Cube, Matrix, Vector
from pricing.contracts.base import Conditioning, Contract, past_dates_notice, range_around, still_to_come
from pricing.contracts.one_factor_note import expect_coupons, mean_below
from pricing.contracts.script.program import Program
from pricing.contracts.script.stated import ended_script
from pricing.contracts.statement import Statement
from pricing.contracts.underlying import TOUCH
from pricing.errors import Notice, refuse
from pricing.market.dates import NO_TIME, rolled_time
from pricing.market.fixings import Closes
from pricing.market.schedules import Schedule, resolve
from pricing.paths import Needs, Paths
from pricing.sampling.vector_math import normal_cdf_array
from pricing.schema import NonNegative, Numeric, Positive

_ALL, _LAST = slice(None), slice(-1, None)
# Integrating out the factor costs the square of the number of assets and, with `memory`, of the number of dates.
_MOST_INTEGRATED_ASSETS, _MOST_INTEGRATED_DATES = 10, 64

# The payments are in separate `if`s, so that blurring never multiplies two conditions of one date. Only `missed` can do
# so, and not if the coupon level is at or above the call level: a note that goes on has then missed its coupon.
_OBSERVATION = """
if spot >= coupon_level:
    pay(coupon * (1 + missed))
if memory:
    missed = (1 + missed) * (coupon_level >= call_level or spot < coupon_level)
"""
_CALL = """
if spot >= call_level:
    pay(notional)
    stop()
"""
_EXPIRY = """
pay(notional)
if strike and spot < loss_level:
    pay(-notional * min(1 - spot / strike, 1))
"""


class Autocallable(Contract):
    """An autocallable note. For the worst of several assets use the underlying `min`, weighted by 1 / initial level."""

    schedule_field = "observation_dates"
    type: Literal["autocallable"]
    """The kind of contract."""
    observation_dates: Schedule
    """When coupons and the call are decided and paid. The expiry is always one of these dates."""
    notional: Positive = 1.0
    """The amount repaid on a call or at expiry, in the currency of the price."""
    call_level: NonNegative
    """At or above this level of the underlying, the note is repaid and ends."""
    coupon: NonNegative = 0.0
    """The coupon for each observation, as a share of the notional."""
    coupon_barrier: NonNegative | None = None
    """A coupon is paid at or above this level, which is the call level by default."""
    memory: bool = False
    """Whether missed coupons are made up with the next one that is paid."""
    missed_coupons: Annotated[int, Field(ge=0, le=100_000), Numeric] = 0
    """With `memory`: how many coupons were missed before today and are still to be made up."""
    knock_in: Positive | None = None
    """Below this level at expiry, the notional is cut by the underlying's fall from `strike`. Never by default."""
    strike: Positive | None = None
    """The strike of the knock-in put, usually the initial level. Required with `knock_in`."""

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        resolve(self.observation_dates, self.expiry, "/observation_dates")
        if (self.knock_in is None) != (self.strike is None):
            raise refuse(
                "/strike" if self.strike is None else "/knock_in", "`knock_in` and `strike` go together. Add this."
            )
        if self.missed_coupons and not self.memory:
            raise refuse("/missed_coupons", "Are never paid without `memory`. Set it, or drop this.")
        return self

    @cached_property
    def dates(self) -> tuple[float, ...]:
        return tuple(sorted({*still_to_come(resolve(self.observation_dates, self.expiry, "")), self.expiry}))

    @property
    def coupon_level(self) -> float:
        return self.call_level if self.coupon_barrier is None else self.coupon_barrier

    def needs(self) -> Needs:
        return Needs(self.dates)

    def with_closes(self, closes: Closes) -> Contract:
        """Count the coupons missed on past dates. A note that was called becomes a script with nothing left to pay."""
        if self.missed_coupons or not closes:
            return self
        dates, missed = resolve(self.observation_dates, self.expiry, ""), 0
        for date in (past := [date for date in dates if date < 0]):
            [level] = self.past_levels(closes, [date])
            if level >= self.call_level * (1 - TOUCH):
                return ended_script()
            missed = 0 if level >= self.coupon_level * (1 - TOUCH) else missed + 1
        return (
            self.with_fields(missed_coupons=missed * self.memory, observation_dates=dates[len(past) :])
            if past
            else self
        )

    def rolled(self, years: float, spots: Vector) -> Contract:
        dates = [rolled_time(date, years) for date in self.dates]
        # A note that is called on the first of the dates in between sees none of the others.
        is_called = self.level_at(spots) >= self.call_level * (1 - TOUCH)
        kept = tuple(sorted(set(dates)) if is_called else dates)
        terms: dict[str, Any] = self.fields() | {"expiry": kept[-1], "observation_dates": kept}
        terms["funding_spread"] = self.funding_after(years)
        return _RolledAutocallable.model_construct(**terms)

    def program(self, assets: int) -> Program | None:
        return self.as_program(assets)

    def statement(self) -> Statement:
        levels = {"coupon_level": self.coupon_level, "call_level": self.call_level}
        levels["loss_level"] = min(self.knock_in or 0.0, self.strike or 0.0, self.call_level)
        amounts = {"notional": self.notional, "coupon": self.coupon * self.notional, "strike": self.strike or 0.0}
        parameters = {name: level * (1 - TOUCH) for name, level in levels.items()} | amounts
        dated = ((_OBSERVATION, self.dates), (_CALL, self.dates[:-1]), (_EXPIRY, self.dates[-1:]))
        return Statement(dated, parameters | {"memory": float(self.memory)}, {"missed": float(self.missed_coupons)})

    def blur_order(self) -> int | None:
        multiplies_conditions = self.memory and self.coupon_level < self.call_level
        return None if not self.written_on.is_positive else 1 if multiplies_conditions else 4

    def conditioning(self, assets: int) -> Conditioning | None:
        by_one_asset = self.written_on.is_positive and (assets == 1 or self.written_on.type != "basket")
        is_small = assets <= _MOST_INTEGRATED_ASSETS and (not self.memory or len(self.dates) <= _MOST_INTEGRATED_DATES)
        return "factor" if by_one_asset and is_small else None

    def averaging(self, paths: Paths) -> tuple[Vector, float]:
        return np.bincount(paths.rows(self.dates), minlength=paths.marks.size) / len(self.dates), 0.0

    def integrated_payoff(self, paths: Paths, loadings: Cube) -> Vector:
        """Return the mean payoff over the factor.

        Every spot rises with the factor, so each condition holds above one threshold of the factor, and has a normal
        probability.
        """
        rows, scales = paths.rows(self.dates), self.written_on.scales(paths.logs.shape[1])
        logs, slopes = paths.logs[rows] + np.log(scales)[:, None], loadings[rows] + 1e-300
        discounts, binding = np.exp(paths.log_discounts[rows, 0]), np.min if self.written_on.type == "max" else np.max

        def thresholds(level: float, dates: slice = _ALL) -> Matrix:
            """Return, as [date, path], the value of the factor from which the underlying is at `level` or above."""
            return binding(((np.log(level) if level else -1e3) - TOUCH - logs[dates]) / slopes[dates], axis=1)

        calls = thresholds(self.call_level)
        cash, alive = np.zeros(paths.count), np.ones(paths.count)
        chances = normal_cdf_array(calls), normal_cdf_array(thresholds(self.coupon_level))
        expect_coupons(cash, alive, *chances, discounts, self.coupon, self.memory, self.missed_coupons)
        if self.knock_in and self.strike:
            below = np.minimum(thresholds(min(self.knock_in, self.strike), _LAST)[0], calls.min(axis=0))
            level = mean_below(logs[-1], slopes[-1], below, is_best=self.written_on.type == "max")
            alive -= normal_cdf_array(below) - level / self.strike
        return self.notional * (cash + discounts[-1] * alive)

    def notices(self) -> Iterator[Notice]:
        dates = resolve(self.observation_dates, self.expiry, "")
        return past_dates_notice(dates, "observation_dates", "The note is taken to be alive; see `missed_coupons`.")

    def smooth_range(self, level: float) -> tuple[float, float]:
        return range_around(level, [self.call_level, self.coupon_level] if self.dates[0] < NO_TIME else [], [])

    def size(self, scale: float) -> float:
        return self.notional

    def unhit_term_size(self, deviation: float) -> float:
        return self.notional if self.knock_in else 0.0


class _RolledAutocallable(Autocallable):
    """A note after the valuation date has moved on. Each observation passed falls today, so time 0 may repeat."""

    @cached_property
    def dates(self) -> tuple[float, ...]:
        assert isinstance(self.observation_dates, tuple)
        return self.observation_dates

    def notices(self) -> Iterator[Notice]:
        yield from ()
