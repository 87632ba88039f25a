"""A note that pays coupons while the underlying holds up, ends early if it rises, and bears a loss if it falls far."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pricing.arrays import Vector
from pricing.contracts.base import Contract, past_dates_notice, range_around, still_to_come
from pricing.errors import Notice, refuse
from pricing.market.dates import Schedule, resolve
from pricing.paths import Needs, Paths
from pricing.schema import NonNegative, Numeric, Positive

# exp(ln S) can fall just short of S, which must not decide an observation at today's spot.
_AT_OR_ABOVE = 1 - 1e-14


class Autocallable(Contract):
    """An autocallable note. For the worst of several assets use the underlying `min`, weighted by 1 / initial level."""

    type: Literal["autocallable"]
    """The kind of contract."""
    observation_dates: Schedule
    """When coupons and the call are decided and paid. The expiry is always one."""
    notional: Positive = 1.0
    """Repaid on a call or at expiry, in the currency of the price."""
    call_level: NonNegative
    """At or above this level of the underlying, the note is repaid and ends."""
    coupon: NonNegative = 0.0
    """For each observation, as a share of the notional."""
    coupon_barrier: NonNegative | None = None
    """A coupon is paid at or above this level. The call level by default."""
    memory: bool = False
    """Whether missed coupons are made up with the next one that is paid."""
    missed_coupons: Annotated[int, Field(ge=0, le=100_000), Numeric] = 0
    """With `memory`: how many were missed before today and are still to be made up."""
    knock_in: Positive | None = None
    """Below this level at expiry, the notional is cut by the underlying's fall from `strike`. Never by default."""
    strike: Positive | None = None
    """Of the knock-in put: usually the initial level. Required with `knock_in`."""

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
        return Needs(self.dates, reads_every_spot=True)

    def payoff(self, paths: Paths) -> Vector:
        rows = paths.rows(self.dates)
        levels, discounts = self.track(paths).spots[rows], np.exp(paths.log_discounts[rows, 0])
        alive, cash = np.ones(paths.count, bool), np.zeros(paths.count)
        owed = np.full(paths.count, float(self.missed_coupons))
        for level, discount in zip(levels, discounts, strict=True):
            earned, called = level >= self.coupon_level * _AT_OR_ABOVE, level >= self.call_level * _AT_OR_ABOVE
            cash += discount * alive * (self.coupon * earned * (1 + owed) + called)
            owed = (owed + self.memory) * ~earned
            alive &= ~called
        repaid = np.ones(paths.count)
        if self.knock_in and self.strike:
            repaid -= (levels[-1] < self.knock_in * _AT_OR_ABOVE) * np.clip(1 - levels[-1] / self.strike, 0.0, 1.0)
        return self.notional * (cash + discounts[-1] * alive * repaid)

    def notices(self) -> Iterator[Notice]:
        dates = resolve(self.observation_dates, self.expiry, "")
        return past_dates_notice(dates, "observation_dates", "The note is taken to be alive; see `missed_coupons`.")

    def smooth_range(self, level: float) -> tuple[float, float]:
        return range_around(level, [self.call_level, self.coupon_level] if self.dates[0] == 0 else [], [])

    def size(self, scale: float) -> float:
        return self.notional
