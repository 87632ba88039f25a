"""Pays max(±(A - strike), 0) on an average A, or max(±(U(expiry) - A), 0) when the strike floats."""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pricing.arrays import Cube, Matrix, Vector
from pricing.contracts.base import Conditioning, Contract, OptionalStrikeOption, paid_at_expiry, still_to_come
from pricing.contracts.lognormal_sum import legs, legs_of_average
from pricing.contracts.statement import Statement
from pricing.contracts.underlying import ABSORBED_LEVEL, THE_ASSET
from pricing.errors import Notice, RequestError, refuse
from pricing.limits import MAX_STEPS
from pricing.market.dates import moved_back, rolled_time
from pricing.market.fixings import Closes
from pricing.market.schedules import ScheduleOrContinuous, resolve
from pricing.paths import Needs, Paths, PayoffAdjoints
from pricing.sampling.vector_math import exp_array
from pricing.schema import AnyCase, Number

# A Brownian motion's variance about its time average is 1/6, and that average's variance is 1/3: (1/6) / √(1/3).
_DISPERSION_OF_FIXINGS = 0.29


class Asian(OptionalStrikeOption):
    """An option on an average."""

    schedule_field = "fixings"
    type: Literal["asian"]
    """The kind of contract."""
    fixings: ScheduleOrContinuous
    """When the underlying is observed. Time 0 observes today's spot; `continuous` averages from today to expiry."""
    average: Annotated[Literal["arithmetic", "geometric"], AnyCase] = "arithmetic"
    """The kind of mean."""
    past_fixings: Annotated[tuple[Number, ...], Field(max_length=MAX_STEPS)] = ()
    """Values already observed, each weighing as much as a fixing to come. Today's may follow those of past dates."""

    @model_validator(mode="after")
    def _check_fixings(self) -> Self:
        if self.fixings == "continuous":
            if self.past_fixings:
                raise refuse("/past_fixings", "Cannot be weighed against a continuous average. List the fixings.")
        else:
            past = sum(date < 0 for date in resolve(self.fixings, self.expiry, "/fixings"))
            if past and self.past_fixings and past != len(self.past_fixings) and not self._has_fixed_today:
                raise self._too_few_values(past)
            if not (self.dates.size or self.past_fixings or past):
                raise refuse("/fixings", "There is nothing to average. Add a fixing, or `past_fixings`.")
        if self.strike is None and self.expiry == 0 and self._has_fixed_today:
            fault = "A floating strike that expires today pays on the model's spot, and not on a close."
            raise refuse("/past_fixings", f"{fault} Drop today's value, and send it as the spot.")
        if self.average == "geometric" and min(self.past_fixings, default=1) <= 0:
            raise refuse("/past_fixings", "A geometric average needs values above 0.")
        if self.average == "geometric" and not self.written_on.is_positive:
            raise refuse("/average", 'A spread can be negative, so it has no geometric average. Use "arithmetic".')
        return self

    def _too_few_values(self, past: int) -> RequestError:
        fault = f"{past} fixing date(s) are before today, but this has {len(self.past_fixings)} value(s)."
        return refuse("/past_fixings", f"{fault} Give one for each, or none and give the assets `fixings`.")

    def with_closes(self, closes: Closes) -> Contract:
        dates, values = self._all_dates, self.past_fixings
        if (past := sum(date < 0 for date in dates)) and not values:
            if not closes:
                raise self._too_few_values(past).under("/contract")
            values = tuple(self.past_levels(closes, dates).tolist())
        today = closes.known_on(0.0)
        if past and len(values) == past and 0 in dates and self.expiry and None not in today:
            values += (self.level_at(np.array(today)),)
        if self.average == "geometric" and min(values, default=1) <= 0:
            raise refuse("/contract/average", "A geometric average needs fixings above 0. Check the assets' `fixings`.")
        return self if values == self.past_fixings else self.with_fields(past_fixings=values)

    def earlier(self, years: float) -> Contract:
        then = super().earlier(years)
        if not any(date < 0 for date in self._all_dates):
            return then
        known = sum(moved_back(date, -years) < 0 for date in self._all_dates)
        return then.with_fields(past_fixings=self.past_fixings[:known])

    @property
    def _all_dates(self) -> tuple[float, ...]:
        return () if self.fixings == "continuous" else resolve(self.fixings, self.expiry, "")

    @property
    def _has_fixed_today(self) -> bool:
        """Whether the last of `past_fixings` is today's.

        With no past date, they belong to dates that are not listed.
        """
        dates = self._all_dates
        return 1 < len(self.past_fixings) <= len(dates) and dates[len(self.past_fixings) - 1] == 0

    @cached_property
    def dates(self) -> Vector:
        """The times of the fixings still to come. A continuous average has none."""
        return np.array(still_to_come(self._all_dates)[self._has_fixed_today :])

    def notices(self) -> Iterator[Notice]:
        if len(self.past_fixings) == 1 and self._all_dates[:1] == (0,):
            message = "The past fixing counts as one before today's, which reads the model's spot."
            yield Notice("past_dates", f"{message} If it is today's close, drop today from `fixings`.")

    def needs(self) -> Needs:
        return Needs(
            (*self.dates.tolist(), self.expiry),
            continuous=self.fixings == "continuous",
            reads_every_spot=self.average == "arithmetic",
        )

    def rolled(self, years: float, spots: Vector) -> Contract:
        years, expiry = min(years, self.expiry), rolled_time(self.expiry, years)
        terms: dict[str, Any] = {"expiry": expiry, "funding_spread": self.funding_after(years)}
        if self.fixings == "continuous":
            terms = self.fields() | terms | {"years_averaged": years}
            return _PartlyAveraged.model_construct(**terms)
        later = tuple(moved_back(date, years) for date in self.dates[self.dates >= years].tolist())
        fixed = self.past_fixings + (self.level_at(spots),) * (self.dates.size - len(later))
        return self.with_fields(**terms, fixings=later, past_fixings=fixed)

    def averaged_so_far(self) -> float:
        """Return the years before today that a continuous average takes in, all of them at today's level."""
        return 0.0

    def keeps_todays_level(self, level: float) -> bool:
        return bool((self.dates == 0).any())

    def dispersion_of_terms(self) -> float:
        holds_the_sum = self.average == "arithmetic" and (self.option == "call") == (self.strike is not None)
        return max(super().dispersion_of_terms(), _DISPERSION_OF_FIXINGS * holds_the_sum)

    def _weights(self, paths: Paths) -> Matrix:
        """Return each row's weight in the average, as [row, path]."""
        if self.fixings != "continuous":
            counts = np.bincount(paths.rows(self.dates), minlength=paths.marks.size)
            return counts[:, None] / (self.dates.size + len(self.past_fixings))
        if self.expiry + (before := self.averaged_so_far()) == 0:
            return np.ones((1, 1))
        # The trapezoidal rule. Time that passed before the first row, for theta, was spent at today's spot.
        times = paths.times
        edges = np.vstack([np.full_like(times[:1], -before), 0.5 * (times[:-1] + times[1:]), times[-1:]])
        return np.asarray(np.diff(edges, axis=0) / (self.expiry + before))

    @cached_property
    def past_share(self) -> float:
        """What the past fixings add to the average, or to its log."""
        past = np.log(self.past_fixings) if self.average == "geometric" else np.array(self.past_fixings)
        return float(past.sum() / max(self.dates.size + past.size, 1))

    def averaging(self, paths: Paths) -> tuple[Vector, float]:
        weights = self._weights(paths)[:, 0]
        return weights, float((1 - weights.sum()) * np.mean(self.past_fixings or 0.0))

    def payoff(self, paths: Paths) -> Vector:
        """A weighted sum serves fixings and continuous averages alike, and lets a bump of the spot reuse the paths."""
        track, weights = self.track(paths), self._weights(paths)
        rows, is_arithmetic = np.flatnonzero(weights[:, 0]), self.average == "arithmetic"
        if weights.shape[1] > 1:  # each path has its own times of jumps
            mean = np.einsum("rp,rp->p", weights, track.spots if is_arithmetic else track.coordinates)
        elif not is_arithmetic:
            mean = weights[rows, 0] @ track.coordinates_at(rows)
        elif 2 * rows.size < len(weights):  # most rows are steps between the fixings
            mean = weights[rows, 0] @ self.written_on.of(exp_array(paths.logs[rows]))
        else:
            mean = track.weighted_sum(weights[:, 0])
        mean = mean + self.past_share if is_arithmetic else exp_array(mean + self.past_share)
        paid = self.intrinsic(track.final, mean) if self.strike is None else self.intrinsic(mean, self.strike)
        return paths.discount * paid

    def statement(self) -> Statement | None:
        if self.fixings == "continuous":
            return None
        term, mean = (
            ("spot", "total") if self.average == "arithmetic" else (f"log(max(spot, {ABSORBED_LEVEL}))", "exp(total)")
        )
        gain = f"spot - {mean}" if self.strike is None else f"{mean} - strike"
        events = (f"total += weight * {term}", self.dates), (f"pay(max(sign * ({gain}), 0))", [self.expiry])
        terms = {"sign": self.sign, "strike": self.strike or 0.0}
        return Statement(
            events, terms | {"weight": 1 / (self.dates.size + len(self.past_fixings))}, {"total": self.past_share}
        )

    def has_payoff_adjoints(self, assets: int, drops: Collection[float], has_levels: bool) -> bool:
        return True

    def payoff_adjoints(self, paths: Paths, weights: Vector) -> PayoffAdjoints:
        track, shares, values = self.track(paths), self._weights(paths), self.payoff(paths)
        gain_adjoints = weights * self.sign * paths.discount * (values > 0)
        if self.average == "geometric":
            shares = shares * exp_array(shares[:, 0] @ track.coordinates) / (track.spots + 1e-300)
        level_adjoints = gain_adjoints * (-shares if self.strike is None else shares)
        level_adjoints[-1] += gain_adjoints * (self.strike is None)
        log_adjoints = np.ascontiguousarray(level_adjoints[:, None] * self.written_on.exposures(paths.spots))
        return PayoffAdjoints(values, log_adjoints, paid_at_expiry(paths, weights * values))

    def conditioning(self, assets: int) -> Conditioning | None:
        linear = self.written_on.linear_weights(assets) is not None
        one_sum = linear if self.average == "arithmetic" else self.written_on is THE_ASSET
        return "factor" if one_sum and self.strike is not None else None

    def integrated_payoff(self, paths: Paths, loadings: Cube) -> Vector:
        assert self.strike is not None
        weights, strike = self._weights(paths)[:, 0], self.strike
        if self.average == "geometric":
            mean_log = weights[None] @ paths.logs[:, 0] + self.past_share
            asset, chance = legs(mean_log, weights[None] @ loadings[:, 0], np.ones(1), strike, self.sign)
        else:
            strike -= self.past_share
            asset_weights = self.written_on.scales(paths.logs.shape[1])
            asset, chance = legs_of_average(paths, loadings, weights, asset_weights, strike, self.sign)
        return paths.discount * self.sign * (asset - strike * chance)

    def is_settled(self, level: float) -> bool:
        all_fixed = self.fixings != "continuous" and not self.dates.any()
        return self.expiry == 0 or (all_fixed and self.strike is not None)

    def is_continuous(self) -> bool:
        return True

    def bridges_smooth(self, assets: int) -> bool:
        return True

    def bias_order(self, correlation: Matrix) -> float | None:
        return 1.0 if self.fixings == "continuous" else None

    def upside(self) -> float | None:
        if self.strike is not None and self.option == "put":
            return None
        return 1.0 if self.has_parity() else 0.0

    def has_parity(self) -> bool:
        return self.strike is not None and self.average == "arithmetic"

    def matching_control(self) -> str | None:
        return "geometric_asian" if self.average == "geometric" and self.strike is not None else None

    def prefers_principal_components(self) -> bool:
        return True


class _PartlyAveraged(Asian):
    """A continuous average after the valuation date has moved on."""

    years_averaged: float

    def averaged_so_far(self) -> float:
        return self.years_averaged
