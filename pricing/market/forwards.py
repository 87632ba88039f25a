"""An asset's forward prices, from its yield or as they are quoted."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import optimize

from pricing.arrays import Vector
from pricing.errors import Notice, refuse
from pricing.limits import MAX_RATE, MAX_STEPS
from pricing.market import curves
from pricing.market.curves import Curve, ZeroRates
from pricing.market.dates import NO_TIME, LastTime, require_later_years
from pricing.market.dividends import Dividend, log_share_kept
from pricing.schema import Frozen, Positive, require_increasing, require_length

# A forward is suspect if its log is this far from where the spot grows to, plus the second number for each year. The
# first number is a quiet day's move of an index. Few shares pay a yield as high as the second.
_SUSPECT_GAP, _SUSPECT_YIELD = 0.003, 0.15
# A first yield this far from the mean yield over a year changes the theta of an option at the money by about half.
_STEEP_YIELD = 0.05
# A yield that is guessed is warned of, however short the time, once it moves a forward by this share.
_LARGE_GUESS = 0.01


class Forwards(Frozen):
    """Forward prices in the asset's own currency. They imply a yield that is flat between their times and beyond."""

    times: Annotated[tuple[LastTime, ...], Field(min_length=1, max_length=MAX_STEPS)]
    """Increasing years from now, or dates. Forwards for today or before are dropped, with a warning."""
    values: tuple[Positive, ...]
    """The forward price for each time, after any dividend on that date."""

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        require_increasing(self.times, "/times")
        require_length(self.values, len(self.times), "/values", "time")
        require_later_years(self.times, "forward")
        return self

    @property
    def expired(self) -> int:
        """How many forwards are for today or before. They keep their places, so that pointers match the request."""
        return bisect_left(self.times, NO_TIME)


@dataclass(frozen=True, eq=False)
class ForwardCurve:
    """What sets the forwards of one asset, in its own currency."""

    spot: float
    rate: Curve
    """The rate at which the forward grows, before any yield."""
    dividend_yield: Curve
    dividends: tuple[Dividend, ...]

    def log_growth(self, times: Vector) -> Vector:
        """Return the log of forward over spot at each time, cash dividends aside."""
        earned = curves.integral(self.rate, times) - curves.integral(self.dividend_yield, times)
        return earned + log_share_kept(self.dividends, times)

    @cached_property
    def payments(self) -> tuple[Vector, Vector]:
        """The times of the cash dividends to come, and what each takes off today's spot."""
        cash = [(paid.time, paid.amount) for paid in self.dividends if paid.time > 0 and paid.amount]
        all_times, amounts = np.array(cash).reshape(-1, 2).T
        times, places = np.unique(all_times, return_inverse=True)
        return times, np.bincount(places, amounts, times.size) * np.exp(-self.log_growth(times))

    def spots_left(self, times: Vector) -> Vector:
        """Return today's spot, less the cash dividends up to and on each time."""
        dates, amounts = self.payments
        return np.asarray(self.spot - np.cumsum([0.0, *amounts])[np.searchsorted(dates, times, side="right")])

    def log_forwards(self, times: Vector) -> Vector:
        return np.log(self.spots_left(times)) + self.log_growth(times)

    def yield_for(self, forwards: Forwards) -> ZeroRates:
        """Return the yield that gives these forwards, in place of the curve's.

        An error's pointer is into `forwards`.
        """
        without_yield, times = replace(self, dividend_yield=0.0), np.array(forwards.times[forwards.expired :])
        # Counted in today's money, a forward changes only by its yield and its cash dividends.
        targets = np.array(forwards.values[forwards.expired :]) * np.exp(-without_yield.log_growth(times))
        dates, amounts = without_yield.payments
        yields, start, value = list[float](), 0.0, self.spot
        for end, target in zip(times.tolist(), targets.tolist(), strict=True):
            is_within = (dates > start) & (dates <= end)
            shares_left = (end - dates[is_within]) / (end - start)
            yields.append(_yield_over_period(value, target, amounts[is_within], shares_left))
            start, value = end, target
        zero_rates = np.cumsum(yields) / times
        for place in np.flatnonzero(~(abs(zero_rates) <= MAX_RATE)).tolist():
            detail = "This forward implies a yield beyond ±10,000%. Give prices in the units of the spot, and check it."
            raise refuse(f"/values/{place + forwards.expired}", detail)
        return ZeroRates.model_construct(times=tuple(times.tolist()), values=tuple(zero_rates.tolist()))


def _yield_over_period(value: float, target: float, amounts: Vector, shares_left: Vector) -> float:
    """Return yield × length for a period in which a forward goes from `value` to `target`, with cash paid on the way.

    `shares_left` has the share of the period that is left after each of the cash `amounts`.
    """
    without_cash = math.log(value / target)
    if not amounts.size:
        return without_cash

    def excess(total_yield: float) -> float:
        return float(value - target * math.exp(total_yield) - amounts @ np.exp(total_yield * (1 - shares_left)))

    lowest = without_cash - MAX_RATE
    return float(optimize.brentq(excess, lowest, without_cash + 1, xtol=1e-15)) if excess(lowest) > 0 else math.inf


def implied_yield_notices(spot: float, implied_yield: Curve, horizon: float) -> Iterator[Notice]:
    """Warn if a yield that forwards have implied suggests a stale spot, or is carried far past the last forward."""
    if isinstance(implied_yield, ZeroRates):
        yield from _stale_spot_notices(spot, implied_yield)
        yield from _extrapolation_notices(implied_yield, horizon)


def theta_notices(implied_yield: Curve) -> Iterator[Notice]:
    """Warn if the implied yield starts steeply. A theta that is a derivative reads the yield of the first instant."""
    first, over_a_year = curves.integral(implied_yield, times := np.array([NO_TIME, 1.0])) / times
    if abs(first - over_a_year) > _STEEP_YIELD:
        finding = f"Up to the first forward the yield is {first:.0%} a year, as when the spot is a little out of date."
        yield Notice("stale_spot", f"{finding} Theta has that drift in it. Take it over `bumps.days` instead.")


def _extrapolation_notices(implied_yield: ZeroRates, horizon: float) -> Iterator[Notice]:
    last = implied_yield.times[-1]
    added = float(np.diff(curves.integral(implied_yield, np.array([last, horizon])))[0])
    if horizon > last and (curves.is_well_past(horizon, last) or abs(added) > _LARGE_GUESS):
        finding = f"The forwards end at {last:.3g} years. Their last yield, {added / (horizon - last):.1%} a year,"
        yield Notice("past_the_forwards", f"{finding} goes on to {horizon:.3g}, and is a guess. Add a later forward.")


def _stale_spot_notices(spot: float, implied_yield: ZeroRates) -> Iterator[Notice]:
    """Warn of the first forward that does not suit the spot, since an implied yield silently takes up any such gap."""
    for time, zero_rate in zip(implied_yield.times, implied_yield.values, strict=True):
        if abs(gap := zero_rate * time) > _SUSPECT_GAP + _SUSPECT_YIELD * time:
            finding = f"The forward for {time:.3g} years suits a spot of {spot * math.exp(-gap):.6g}, and not {spot:g}."
            effect = "The gap is taken as a yield, so the forwards are met, but theta and near barriers feel it."
            yield Notice("stale_spot", f"{finding} {effect} Unless a dividend explains it, correct the spot.")
            return
