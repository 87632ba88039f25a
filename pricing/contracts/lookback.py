"""An option on the highest or lowest level reached, or one struck at it."""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from pricing.arrays import Matrix, Vector
from pricing.contracts.base import (
    Contract,
    OptionalStrikeOption,
    paid_at_expiry,
    past_dates_notice,
    range_around,
    still_to_come,
)
from pricing.contracts.bridge_slopes import extreme_slopes
from pricing.contracts.statement import Statement
from pricing.contracts.underlying import follows_its_assets
from pricing.contracts.watching import Watching
from pricing.errors import Notice, refuse
from pricing.jit import kernel
from pricing.market.fixings import Closes
from pricing.market.schedules import ScheduleOrContinuous, resolve
from pricing.paths import Needs, Paths, PayoffAdjoints
from pricing.sampling.vector_math import log, normal_cdf, skewed_variance
from pricing.schema import Number


class Lookback(OptionalStrikeOption):
    """Fixed: a call on the maximum, a put on the minimum. Floating: a call pays the rise from the minimum."""

    schedule_field = "monitoring"
    type: Literal["lookback"]
    """The kind of contract."""
    monitoring: ScheduleOrContinuous = "continuous"
    """When the underlying is observed. Today's spot always counts."""
    running_min: Number | None = None
    """The lowest level so far, in the underlying's currency."""
    running_max: Number | None = None
    """The highest level so far, in the underlying's currency."""

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        if self.running_min is not None and self.running_max is not None and self.running_min > self.running_max:
            raise refuse("/running_min", "Is above `running_max`. Swap them.")
        if self.monitoring != "continuous":
            resolve(self.monitoring, self.expiry, "/monitoring")
        return self

    @property
    def direction(self) -> float:
        """1 if the maximum matters, -1 if the minimum."""
        return -self.sign if self.strike is None else self.sign

    @property
    def running_extreme(self) -> float | None:
        return self.running_max if self.direction > 0 else self.running_min

    @cached_property
    def _dates(self) -> tuple[float, ...]:
        return () if self.monitoring == "continuous" else still_to_come(resolve(self.monitoring, self.expiry, ""))

    def with_closes(self, closes: Closes) -> Contract:
        if self.running_extreme is not None or self.monitoring == "continuous" or not closes:
            return self
        if not (levels := self.past_levels(closes, resolve(self.monitoring, self.expiry, ""))).size:
            return self
        extreme = float(self.direction * np.max(self.direction * levels))
        return self.with_fields(**{"running_max" if self.direction > 0 else "running_min": extreme})

    def needs(self) -> Needs:
        continuous = self.monitoring == "continuous"
        return Needs((0.0, *self._dates, self.expiry), continuous=continuous, draws_extremes=continuous)

    def notices(self) -> Iterator[Notice]:
        used, unused = ("running_max", "running_min")[:: int(self.direction)]
        if getattr(self, unused) is not None:
            yield Notice("unused_field", f"`{unused}` does not affect this payoff; `{used}` does.")
        if self.monitoring != "continuous" and self.running_extreme is None:
            dates = resolve(self.monitoring, self.expiry, "")
            yield from past_dates_notice(dates, "monitoring", f"Give their extreme as `{used}`.")

    def payoff(self, paths: Paths) -> Vector:
        if self.monitoring != "continuous":
            return super().payoff(paths)
        track, further = self.track(paths), np.maximum if self.direction > 0 else np.minimum
        x, extreme = np.ascontiguousarray(track.coordinates), track.coordinates[0].copy()
        if paths.extremes is not None:
            normals = paths.for_each_path(paths.extremes)
            _draw_extreme(extreme, x, track.variances, track.variance_slopes, normals, self.direction)
        level = track.level_of(extreme)
        if self.running_extreme is not None:
            level = further(level, self.running_extreme)
        paid = self.intrinsic(track.final, level) if self.strike is None else self.intrinsic(level, self.strike)
        return paths.discount * paid

    def statement(self) -> Statement | None:
        return None if self.monitoring == "continuous" else self._stated("spot", sorted({0.0, *self._dates}))

    def on_shared_paths(self, assets: int) -> Contract | None:
        if self.monitoring != "continuous":
            return self
        can_watch = follows_its_assets(self.underlying, int(self.direction), assets)
        return _WatchingLookback.model_construct(**self.fields()) if can_watch else None

    def _stated(self, observed: str, dates: Sequence[float]) -> Statement:
        """Return a statement that keeps the extreme of the script's name `observed` over the `dates`."""
        further = "max" if self.direction > 0 else "min"
        gain = "spot - extreme" if self.strike is None else "extreme - strike"
        events = [
            (f"extreme = {further}(extreme, {observed})", dates),
            (f"pay(max(sign * ({gain}), 0))", [self.expiry]),
        ]
        start = -self.direction * 1e300 if self.running_extreme is None else self.running_extreme
        return Statement(events, {"sign": self.sign, "strike": self.strike or 0.0}, {"extreme": start})

    def has_payoff_adjoints(self, assets: int, drops: Collection[float], has_levels: bool) -> bool:
        return assets == 1 and self.written_on.is_positive

    def payoff_adjoints(self, paths: Paths, weights: Vector) -> PayoffAdjoints:
        assert paths.extremes is not None
        track, values = self.track(paths), self.payoff(paths)
        extreme, log_adjoints, variance_slopes = extreme_slopes(
            track.coordinates, track.variances, paths.extremes, self.direction
        )
        gain_adjoints, level = weights * self.sign * paths.discount * (values > 0), track.level_of(extreme)
        is_new = True if self.running_extreme is None else self.direction * (level - self.running_extreme) > 0
        extreme_adjoints = gain_adjoints * level * is_new * (-1 if self.strike is None else 1)
        log_adjoints *= extreme_adjoints
        log_adjoints[-1] += gain_adjoints * track.final * (self.strike is None)
        discount_adjoints = paid_at_expiry(paths, weights * values)
        return PayoffAdjoints(
            values, log_adjoints[:, None], discount_adjoints, (extreme_adjoints * variance_slopes)[:, None]
        )

    def is_continuous(self) -> bool:
        return True

    def upside(self) -> float | None:
        return 1.0 if self.option == "call" else 0.0 if self.strike is None else None

    def pays_on_one_side(self) -> bool:
        return super().pays_on_one_side() and self.strike is not None

    def hurdle(self, level: float) -> float:
        """Return the level that the extreme must pass for the payoff to grow, with the underlying at `level` today."""
        known = [bound for bound in (level, self.running_extreme, self.strike) if bound is not None]
        return max(known) if self.direction > 0 else min(known)

    def keeps_todays_level(self, level: float) -> bool:
        return self.monitoring != "continuous" and self.hurdle(level) == level

    def smooth_range(self, level: float) -> tuple[float, float]:
        edge = [self.hurdle(-self.direction * np.inf)]
        return range_around(level, [], edge) if self.direction > 0 else range_around(level, edge, [])


class _WatchingLookback(Watching, Lookback):
    def statement(self) -> Statement:
        return self._stated("high" if self.direction > 0 else "low", [self.expiry])


@kernel
def _draw_extreme(out: Vector, x: Matrix, variances: Matrix, slopes: Matrix, normals: Matrix, direction: float) -> None:
    """Draw each path's extreme into `out`, by inverting a Brownian bridge's exact law (Glasserman 2004, section 6.4).

    Where the variance moves with the spot, the variance is taken half way to the extreme.
    """
    for p in range(out.size):
        out[p] = direction * x[0, p]
    for step in range(variances.shape[0]):
        start, end, variance, slope, z = x[step], x[step + 1], variances[step], slopes[step], normals[step]
        for p in range(out.size):
            square, exponential = (end[p] - start[p]) ** 2, -2.0 * log(normal_cdf(z[p]))
            half_way = 0.25 * direction * math.sqrt(square + variance[p] * exponential)
            reach = math.sqrt(square + skewed_variance(variance[p], slope[p], half_way) * exponential)
            out[p] = max(out[p], 0.5 * (direction * (start[p] + end[p]) + reach))
    for p in range(out.size):
        out[p] *= direction
