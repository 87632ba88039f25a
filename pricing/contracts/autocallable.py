"""A note that pays coupons while the underlying holds up, ends early if it rises, and bears a loss if it falls far."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pricing.arrays import Cube, Matrix, Vector
from pricing.contracts.base import Conditioning, Contract, past_dates_notice, range_around, still_to_come
from pricing.contracts.underlying import TOUCH
from pricing.errors import Notice, refuse
from pricing.jit import kernel
from pricing.market.schedules import Schedule, resolve
from pricing.paths import Needs, Paths
from pricing.sampling.vector_math import exp_array, normal_cdf_array
from pricing.schema import NonNegative, Numeric, Positive

_ALL, _LAST = slice(None), slice(-1, None)
# Integrating costs the square of the assets, and with memory of the dates.
_MOST_INTEGRATED_ASSETS, _MOST_INTEGRATED_DATES = 10, 64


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
        return Needs(self.dates)

    def payoff(self, paths: Paths) -> Vector:
        return self.blurred_payoff(paths, np.zeros(len(self.dates)))

    def can_blur(self) -> bool:
        return self.written_on.is_positive

    def blurred_payoff(self, paths: Paths, widths: Vector) -> Vector:
        """A blurred condition is neither 0 nor 1, so two on one date are never multiplied."""
        track, rows = self.track(paths), paths.rows(self.dates)
        x, discounts = track.coordinates_at(rows), np.exp(paths.log_discounts[rows, 0])

        def above(level: float, dates: slice = _ALL) -> Matrix:
            return track.above(x[dates], np.full(len(rows), level)[dates], widths[dates])

        called, earned = above(self.call_level), above(self.coupon_level)
        goes_on_unpaid = 1 - (earned if self.coupon_level <= self.call_level else called)
        cash, reached = np.zeros(paths.count), np.ones(paths.count)
        owed = np.full(paths.count, float(self.missed_coupons))
        _pay_coupons(cash, reached, owed, called, earned, goes_on_unpaid, discounts, self.coupon, self.memory)
        alive = reached * (1 - called[-1])
        if self.knock_in and self.strike:
            knocked_in = 1 - above(min(self.knock_in, self.strike, self.call_level), _LAST)[0]
            alive -= reached * knocked_in * np.minimum(1 - track.final / self.strike, 1.0)
        return self.notional * (cash + discounts[-1] * alive)

    def conditioning(self, assets: int) -> Conditioning | None:
        by_one_asset = self.written_on.is_positive and (assets == 1 or self.written_on.type != "basket")
        is_small = assets <= _MOST_INTEGRATED_ASSETS and (not self.memory or len(self.dates) <= _MOST_INTEGRATED_DATES)
        return "factor" if by_one_asset and is_small else None

    def averaging(self, paths: Paths) -> tuple[Vector, float]:
        return np.bincount(paths.rows(self.dates), minlength=paths.marks.size) / len(self.dates), 0.0

    def integrated_payoff(self, paths: Paths, loadings: Cube) -> Vector:
        """Every spot rises with the factor, so each condition holds above one value of it, and has a normal chance."""
        rows, scales = paths.rows(self.dates), self.written_on.scales(paths.logs.shape[1])
        logs, slopes = paths.logs[rows] + np.log(scales)[:, None], loadings[rows] + 1e-300
        discounts, binding = np.exp(paths.log_discounts[rows, 0]), np.min if self.written_on.type == "max" else np.max

        def thresholds(level: float, dates: slice = _ALL) -> Matrix:
            """[date, path]: the factor from which the underlying is at `level` or above."""
            return binding(((np.log(level) if level else -1e3) - TOUCH - logs[dates]) / slopes[dates], axis=1)

        calls = thresholds(self.call_level)
        cash, alive = np.zeros(paths.count), np.ones(paths.count)
        chances = normal_cdf_array(calls), normal_cdf_array(thresholds(self.coupon_level))
        _expect_coupons(cash, alive, *chances, discounts, self.coupon, self.memory, self.missed_coupons)
        if self.knock_in and self.strike:
            below = np.minimum(thresholds(min(self.knock_in, self.strike), _LAST)[0], calls.min(axis=0))
            level = _mean_below(logs[-1], slopes[-1], below, is_best=self.written_on.type == "max")
            alive -= normal_cdf_array(below) - level / self.strike
        return self.notional * (cash + discounts[-1] * alive)

    def notices(self) -> Iterator[Notice]:
        dates = resolve(self.observation_dates, self.expiry, "")
        return past_dates_notice(dates, "observation_dates", "The note is taken to be alive; see `missed_coupons`.")

    def smooth_range(self, level: float) -> tuple[float, float]:
        return range_around(level, [self.call_level, self.coupon_level] if self.dates[0] == 0 else [], [])

    def size(self, scale: float) -> float:
        return self.notional


@kernel
def _pay_coupons(
    cash: Vector,
    alive: Vector,
    owed: Vector,
    called: Matrix,
    earned: Matrix,
    goes_on_unpaid: Matrix,
    discounts: Vector,
    coupon: float,
    memory: bool,
) -> None:
    """And the notional on a call. `alive` is left as it is on reaching the last date; `owed` is 0 once it is not."""
    for date in range(discounts.size):
        discount, calls, earns, misses = discounts[date], called[date], earned[date], goes_on_unpaid[date]
        for p in range(cash.size):
            due = alive[p] + owed[p] if memory else alive[p]
            cash[p] += discount * (coupon * due * earns[p] + alive[p] * calls[p])
            owed[p] = due * misses[p]
        for p in range(cash.size if date + 1 < discounts.size else 0):
            alive[p] *= 1.0 - calls[p]


@kernel
def _expect_coupons(
    cash: Vector,
    alive: Vector,
    not_called: Matrix,
    unpaid: Matrix,
    discounts: Vector,
    coupon: float,
    memory: bool,
    missed_before: int,
) -> None:
    """From each date's own chances. All are events of one factor, so the chance of several is the least of them."""
    # Row k is the chance that the note is alive, and has missed every coupon from date k on.
    owing = np.empty_like(unpaid)
    for date in range(discounts.size):
        discount, misses, stays = discounts[date], unpaid[date], not_called[date]
        for p in range(cash.size):
            owing[date, p] = alive[p]
        for earlier in range(0 if memory else date, date + 1):
            chance, amount = owing[earlier], discount * coupon * (1 + missed_before if earlier == 0 else 1)
            for p in range(cash.size):
                cash[p] += amount * max(chance[p] - misses[p], 0.0)
                chance[p] = min(chance[p], min(misses[p], stays[p]))
        for p in range(cash.size):
            cash[p] += discount * max(alive[p] - stays[p], 0.0)
            alive[p] = min(alive[p], stays[p])


def _mean_below(logs: Matrix, slopes: Matrix, ceiling: Vector, is_best: bool) -> Vector:
    """The mean over Z < `ceiling` of the least, or the largest, of exp(logs + slopes × Z) [asset, path]."""
    total, side = np.zeros(ceiling.size), 1.0 if is_best else -1.0
    for asset, (log, slope) in enumerate(zip(logs, slopes, strict=True)):
        low, high = np.full(ceiling.size, -np.inf), ceiling
        for other in set(range(len(logs))) - {asset}:
            # It leads the other on one side of where their lines cross. Of two equal lines, the first leads.
            gain = side * (slope - slopes[other]) + np.copysign(1e-12, other - asset)
            crossing = side * (logs[other] - log) / gain
            low, high = (
                np.where(gain > 0, np.maximum(low, crossing), low),
                np.where(gain > 0, high, np.minimum(high, crossing)),
            )
        chance = np.maximum(normal_cdf_array(high - slope) - normal_cdf_array(low - slope), 0.0)
        total += exp_array(log + 0.5 * slope**2) * chance
    return total
