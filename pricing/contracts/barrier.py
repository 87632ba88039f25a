"""A European option that a touch of a barrier cancels (knock-out) or brings to life (knock-in)."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, Tag, model_validator

from pricing.arrays import Matrix, Vector
from pricing.contracts.base import (
    Conditioning,
    Contract,
    StruckOption,
    paid_at_expiry,
    past_dates_notice,
    range_around,
    still_to_come,
)
from pricing.contracts.bridge_slopes import crossing_slopes
from pricing.contracts.crossing import cross_bridges, cross_each_bridge, walk_surviving
from pricing.contracts.script.lists import Value
from pricing.contracts.statement import Statement
from pricing.contracts.underlying import THE_ASSET, TOUCH, Track, follows_its_assets, log_levels
from pricing.contracts.watching import Watching
from pricing.errors import Notice, refuse
from pricing.limits import MAX_STEPS
from pricing.market.dates import NO_TIME, Time
from pricing.market.fixings import Closes
from pricing.market.schedules import ScheduleOrContinuous, resolve
from pricing.market.timeline import AnySchedule
from pricing.paths import Needs, Paths, PayoffAdjoints
from pricing.sampling.nets import by_replicate
from pricing.sampling.vector_math import exp_array
from pricing.schema import AnyCase, Frozen, Number, by_shape, require_increasing

_NOTHING = np.zeros((0, 0))
# A level that no spot reaches. A program takes only finite numbers.
_NO_BARRIER = 1e300


class BarrierStep(Frozen):
    """A barrier's level over one period. After the last period there is no barrier."""

    until: Time
    """The period's end, included: years from now, or a date."""
    level: Number | None = None
    """The level, in the underlying's currency. If it is left out, there is no barrier in this period."""


Level = Annotated[
    Annotated[Number, Tag("<scalar>")]
    | Annotated[tuple[BarrierStep, ...], Field(min_length=1, max_length=MAX_STEPS), Tag("<list>")],
    by_shape('a number or a list of {"until", "level"}'),
]


def _levels(barrier: float | tuple[BarrierStep, ...] | None, times: Vector, absent: float) -> Vector:
    """Return the barrier's level at each of the `times`, and `absent` where there is no barrier."""
    if not isinstance(barrier, tuple):
        return np.full(times.size, absent if barrier is None else barrier)
    levels = [absent if step.level is None else step.level for step in barrier]
    return np.asarray(np.array([*levels, absent])[np.searchsorted([step.until for step in barrier], times)])


class Barrier(StruckOption):
    """A knock-in or knock-out option, with one barrier or two."""

    schedule_field = "monitoring"
    type: Literal["barrier"]
    """The kind of contract."""
    knock: Annotated[Literal["in", "out"], AnyCase]
    """What a touch does."""
    upper: Level | None = None
    """The upper barrier, touched at or above this level in the underlying's currency; or a list of its steps."""
    lower: Level | None = None
    """The lower barrier, touched at or below this level in the underlying's currency; or a list of its steps."""
    monitoring: ScheduleOrContinuous = "continuous"
    """When the barriers are checked."""
    rebate: Number = 0.0
    """Cash paid instead of the option if it is knocked out, or never knocked in."""
    rebate_paid: Annotated[Literal["hit", "expiry"], AnyCase] | None = None
    """When the rebate is paid: `hit` by default for a knock-out, always `expiry` for a knock-in."""
    touched: bool | None = None
    """Whether a barrier was hit before today. A rebate due at that hit has been paid.

    By default no barrier was hit, unless the assets' `fixings` show a hit on a past monitoring date.
    """

    @model_validator(mode="after")
    def _check_barriers(self) -> Self:
        if self.upper is None and self.lower is None:
            raise refuse("/upper", "A barrier option needs `upper`, `lower` or both.")
        if self.knock == "in" and self.rebate_paid == "hit":
            raise refuse("/rebate_paid", 'A knock-in pays its rebate when it was never hit, so at "expiry".')
        for name, steps in self._stepped.items():
            require_increasing([step.until for step in steps], f"/{name}")
        lower, upper = self.levels(np.array([*self._changes, self.expiry]))
        if np.any(lower >= upper):
            raise refuse("/lower", "Must be below `upper` at all times.")
        if self.monitoring != "continuous" and not resolve(self.monitoring, self.expiry, "/monitoring"):
            raise refuse("/monitoring", 'Is empty. List the dates, or use "continuous".')
        return self

    @property
    def _stepped(self) -> dict[str, tuple[BarrierStep, ...]]:
        return {name: steps for name in ("upper", "lower") if isinstance(steps := getattr(self, name), tuple)}

    def schedules(self) -> list[AnySchedule]:
        return [*(tuple(step.until for step in steps) for steps in self._stepped.values()), *super().schedules()]

    def with_schedules(self, schedules: Sequence[AnySchedule]) -> Self:
        barriers = {
            name: tuple(step.with_fields(until=end) for step, end in zip(steps, ends, strict=True))
            for (name, steps), ends in zip(self._stepped.items(), schedules, strict=False)
        }
        return super().with_schedules(schedules[len(barriers) :]).with_fields(**barriers)

    @cached_property
    def _changes(self) -> list[float]:
        """The times from today until before expiry at which a stepped barrier changes its level."""
        return [step.until for steps in self._stepped.values() for step in steps if 0 <= step.until < self.expiry]

    @cached_property
    def _checks(self) -> Vector:
        """The times at which the spot is compared with the levels. Bridges do the rest of continuous monitoring."""
        if self.monitoring == "continuous":
            return np.zeros(1)
        return np.array(still_to_come(resolve(self.monitoring, self.expiry, "")))

    @property
    def pays_at_hit(self) -> bool:
        return self.knock == "out" and self.rebate_paid != "expiry" and self.rebate != 0

    def levels(self, times: Vector) -> tuple[Vector, Vector]:
        return _levels(self.lower, times, -np.inf), _levels(self.upper, times, np.inf)

    def with_closes(self, closes: Closes) -> Contract:
        if self.touched is not None or self.monitoring == "continuous" or not closes:
            return self
        past = [date for date in resolve(self.monitoring, self.expiry, "") if date < 0]
        levels, (lower, upper) = self.past_levels(closes, past), self.levels(np.array(past))
        with np.errstate(invalid="ignore"):  # A barrier that is absent is infinite.
            are_hits = (levels <= lower + TOUCH * abs(lower)) | (levels >= upper - TOUCH * abs(upper))
        return self.with_fields(touched=bool(are_hits.any()))

    def rolled(self, years: float, spots: Vector) -> Contract:
        """Move the valuation date on.

        A touch in the time passed becomes a touch today, at the levels that held then.
        """
        later, end, level = super().rolled(years, spots), min(years, self.expiry), self.level_at(spots)
        checks = np.array([0.0, *self._changes, end]) if self.monitoring == "continuous" else self._checks
        for lower, upper in zip(*(side.tolist() for side in self.levels(checks[checks <= end])), strict=True):
            if level <= lower + TOUCH * abs(lower) or level >= upper - TOUCH * abs(upper):
                sides = {"lower": lower if lower > -np.inf else None, "upper": upper if upper < np.inf else None}
                return later.with_fields(
                    monitoring="continuous" if self.monitoring == "continuous" else (0.0,), **sides
                )
        return later

    def needs(self) -> Needs:
        if self.touched:
            return Needs((self.expiry,))
        if self.monitoring == "continuous":
            return Needs((*self._changes, self.expiry), continuous=True, draws_extremes=self.pays_at_hit)
        return Needs((*self._checks.tolist(), self.expiry))

    def notices(self) -> Iterator[Notice]:
        if self.monitoring != "continuous" and self.touched is None:
            dates = resolve(self.monitoring, self.expiry, "")
            yield from past_dates_notice(dates, "monitoring", "Set `touched` if the barrier was hit on one.")

    def payoff(self, paths: Paths) -> Vector:
        if not self.has_barrier():
            return super().payoff(paths)
        track = self.track(paths)
        if paths.marks.size == 1:
            alive, paid = self._check_today(track)
        elif self._any_asset_hits(len(paths.correlation)):
            alive, paid = self._cross_by_asset(track)
        else:
            alive, paid = self._cross(track)
        final = track.final
        return self._settle(paths, final, final, alive, paid)

    def _cross(self, track: Track) -> tuple[Vector, Vector]:
        """Return each path's chance of no touch, and the present value of 1 paid at the first touch."""
        paths, timing = track.paths, (_NOTHING, _NOTHING)
        alive, paid = np.ones(paths.count), np.zeros(paths.count)
        if 0 in self._changes or not self.written_on.is_positive:  # otherwise the first bridge looks at today's spot
            alive, paid = self._check_today(track)
        if paths.extremes is not None:
            timing = paths.for_each_path(paths.extremes), paths.for_each_path(paths.log_discounts)
        lower, upper = track.coordinate_of(np.array(self.levels(paths.marks[1:])))
        bridges = np.ascontiguousarray(track.coordinates), track.variances, track.variance_slopes
        cross_bridges(alive, paid, *bridges, lower, upper, *timing)
        return alive, paid

    def _any_asset_hits(self, assets: int) -> bool:
        """Whether the barrier is a floor under the worst asset, or a cap on the best.

        Each asset then has its own bridge.
        """
        other_barrier = {"min": self.upper, "max": self.lower}.get(self.written_on.type, 0.0)
        return assets > 1 and other_barrier is None

    def _cross_by_asset(self, track: Track) -> tuple[Vector, Vector]:
        """Return the same two arrays as `_cross`, from a separate bridge for each asset."""
        paths, (alive, paid) = track.paths, self._check_today(track)
        assets, side = len(paths.correlation), 1.0 if self.lower is None else -1.0
        levels = track.coordinate_of(self.levels(paths.marks[1:])[side > 0])
        asset_levels = levels[:, None] - np.log(self.written_on.scales(assets))
        # The copula's weight that has the mean correlation as its Spearman's ρ, which is 3w / (4 - w).
        mean_correlation = max((paths.correlation.sum() - assets) / (assets * (assets - 1)), 0.0)
        # A dividend's or a jump's step has no length, and so no midpoint.
        has_length, joint = np.diff(paths.marks) > 0, 4 * mean_correlation / (3 + mean_correlation)
        is_second_half = has_length & (np.cumsum(has_length) % 2 == 0) & paths.has_midpoints
        rows = np.flatnonzero(~np.append(is_second_half, False))
        discounts = np.exp(0.5 * (paths.log_discounts[rows[:-1]] + paths.log_discounts[rows[1:]]))
        variances = np.ascontiguousarray(paths.variances)
        cross_each_bridge(alive, paid, paths.logs, rows, variances, asset_levels, side, joint, discounts)
        return alive, paid

    def _check_today(self, track: Track) -> tuple[Vector, Vector]:
        """Return the same two arrays as `_cross`, for today's spot alone.

        There is no touch unless today is monitored.
        """
        lower, upper = map(track.coordinate_of, self.levels(self._checks[self._checks == 0]))
        [today] = track.coordinates_at(np.zeros(1, np.int64))
        hit = ((today <= lower[:, None] + track.touch) | (today >= upper[:, None] - track.touch)).any(axis=0)
        return np.where(hit, 0.0, 1.0), np.where(hit, float(self.pays_at_hit), 0.0)

    def _settle(self, paths: Paths, final: Vector, final_if_alive: Vector, alive: Vector, paid: Vector) -> Vector:
        """Return the discounted payoff, from the chance `alive` of no touch and the value `paid` of 1 at the touch."""
        survivor = alive * self.intrinsic(final_if_alive, self.strike)
        if self.knock == "in":
            return paths.discount * (self.intrinsic(final, self.strike) - survivor + alive * self.rebate)
        rebate = paid if self.pays_at_hit else paths.discount * (1.0 - alive)
        return paths.discount * survivor + self.rebate * rebate

    def statement(self) -> Statement | None:
        if self.has_barrier():
            return None
        checks = self._checks[: 0 if self.touched else None]
        touch = "pay(rebate)\n    stop()" if self.pays_at_hit else "hit = True"
        # A spread is rounded by the size of its legs, which may be far larger than its level.
        rounding = "0" if self.written_on.is_positive else f"{TOUCH} * sum(abs(legs * spots))"
        events, terms = [], dict[str, Value](sign=self.sign, strike=self.strike, rebate=self.rebate)
        terms["legs"] = self.written_on.weights or 1.0
        for name, side, levels in zip(("lower", "upper"), (1, -1), self.levels(checks), strict=True):
            applies = np.isfinite(levels)
            condition = f"spot <= lower[i] + {rounding}" if side > 0 else f"spot >= upper[i] - {rounding}"
            events.append((f"if {condition}:\n    {touch}", checks[applies]))
            terms[name] = tuple((levels[applies] + side * TOUCH * abs(levels[applies])).tolist())
        return Statement([*events, (self._last_event, [self.expiry])], terms, {"hit": float(bool(self.touched))})

    @property
    def _last_event(self) -> str:
        option, instead = "max(sign * (spot - strike), 0)", "0" if self.touched and self.pays_at_hit else "rebate"
        return f"pay({option} if hit else rebate)" if self.knock == "in" else f"pay({instead} if hit else {option})"

    def on_shared_paths(self, assets: int) -> Contract | None:
        """Return a form that a shared walk can run.

        A rebate at the hit has none: lows and highs do not time a touch.
        """
        if not self.has_barrier():
            return self
        directions = (direction for direction, level in ((-1, self.lower), (1, self.upper)) if level is not None)
        can_watch = all(follows_its_assets(self.underlying, direction, assets) for direction in directions)
        return _WatchingBarrier.model_construct(**self.fields()) if can_watch and not self.pays_at_hit else None

    def has_payoff_adjoints(self, assets: int, drops: Collection[float], has_levels: bool) -> bool:
        """A dividend's drop over a barrier is smoothed only if a bridge to the same barrier follows the drop."""
        has_jumps = 0 in self._changes or not {self.expiry, *self._changes}.isdisjoint(drops)
        return assets == 1 and self.written_on.is_positive and not has_jumps and (has_levels or not self.pays_at_hit)

    def payoff_adjoints(self, paths: Paths, weights: Vector) -> PayoffAdjoints:
        """Return the payoff's adjoints, taking a rebate at the hit to be paid at the end of the grid's step."""
        track, step_numbers, is_out = self.track(paths), paths.step_numbers, self.knock == "out"
        gain = paths.discount * self.intrinsic(track.final, self.strike)
        ends = np.searchsorted(step_numbers, step_numbers[1:], "right") - 1
        rebates = self.rebate * np.exp(paths.log_discounts[ends if self.pays_at_hit else [-1] * ends.size])
        if_hit, if_alive = (rebates, gain) if is_out else (np.broadcast_to(gain, (ends.size, gain.size)), rebates[-1])
        levels = track.coordinate_of(np.array(self.levels(paths.marks[1:])))
        alive, log_slopes, variance_slopes = crossing_slopes(
            track.coordinates, track.variances, levels, if_hit, if_alive
        )
        log_slopes[-1] += (
            self.sign * paths.discount * track.final * (gain > 0) * (alive[-1] if is_out else 1 - alive[-1])
        )
        on_hits = -np.diff(alive, axis=0) * if_hit
        discount_adjoints = paid_at_expiry(paths, weights * alive[-1] * if_alive)
        np.add.at(
            discount_adjoints,
            step_numbers[1:] if self.pays_at_hit else [-1] * ends.size,
            by_replicate(weights * on_hits),
        )
        values = alive[-1] * if_alive + on_hits.sum(axis=0)
        return PayoffAdjoints(
            values, (weights * log_slopes)[:, None], discount_adjoints, (weights * variance_slopes)[:, None]
        )

    def conditioning(self, assets: int) -> Conditioning | None:
        discrete = self.monitoring != "continuous" and not self.touched
        return "survival" if discrete and self.written_on is THE_ASSET else None

    def surviving_payoff(self, paths: Paths) -> Vector:
        assert paths.free is not None
        track, later_checks = self.track(paths), self._checks[self._checks > 0]
        alive, paid = self._check_today(track)
        dates = np.unique([*later_checks, self.expiry])
        lower, upper = map(track.coordinate_of, self.levels(dates))
        if self.expiry not in later_checks:
            lower[-1], upper[-1] = -np.inf, np.inf
        rows = np.concatenate([[0], paths.rows(dates)])
        deviations, shocks = paths.free.deviations[:, 0], paths.free.deviations[:, 0] * paths.free.normals[:, 0]
        if dates.size < len(shocks):
            deviations, shocks = np.sqrt(np.add.reduceat(deviations**2, rows[:-1])), np.add.reduceat(shocks, rows[:-1])
        means, surviving_logs = np.diff(track.coordinates[rows], axis=0) - shocks, track.coordinates[0].copy()
        discounts = np.exp(paths.log_discounts[rows[1:], 0])
        walk_surviving(
            alive, paid, surviving_logs, means, paths.for_each_path(deviations), shocks, lower, upper, discounts
        )
        return self._settle(paths, track.final, exp_array(surviving_logs), alive, paid)

    def blur_order(self) -> int | None:
        return 4 if self.monitoring != "continuous" and not self.touched and self.written_on.is_positive else None

    def is_hit(self, level: float) -> bool:
        """Whether a barrier was hit before today, or is hit now with the underlying at `level`."""
        lower, upper = self.levels(self._checks[self._checks == 0])
        return bool(self.touched) or bool(np.any((level <= lower) | (level >= upper)))

    def is_settled(self, level: float) -> bool:
        lower, upper = self.levels(np.array([self.expiry]))
        checked_at_expiry = self.monitoring == "continuous" or self.expiry in self._checks
        cannot_pay = self.strike >= upper[0] if self.option == "call" else self.strike <= lower[0]
        worthless = checked_at_expiry and cannot_pay and not self.rebate
        return self.expiry == 0 or (self.knock == "out" and (worthless or self.is_hit(level)))

    def is_continuous(self) -> bool:
        return bool(self.touched) or (self.monitoring == "continuous" and not self._changes)

    def has_barrier(self) -> bool:
        return self.monitoring == "continuous" and not self.touched

    def bridges_smooth(self, assets: int) -> bool:
        return self._any_asset_hits(assets) or super().bridges_smooth(assets)

    def log_barriers(self, times: Vector) -> Matrix | None:
        if not self.has_barrier() or self.written_on is not THE_ASSET:
            return None
        return log_levels(np.array(self.levels(times)))

    def takes_midpoints(self, correlation: Matrix) -> bool:
        return (self.has_barrier() and self._any_asset_hits(len(correlation))) or super().takes_midpoints(correlation)

    def bias_order(self, correlation: Matrix) -> float | None:
        independent = np.array_equal(correlation, np.eye(len(correlation)))
        is_exact = self._any_asset_hits(len(correlation)) and independent and not self.pays_at_hit
        return None if is_exact else super().bias_order(correlation)

    def upside(self) -> float | None:
        if self.option == "put":
            return None
        capped = isinstance(self.upper, float) and (self.has_barrier() or self.expiry in self._checks)
        if self.knock == "out":
            return None if capped or self.touched else 1.0
        return 1.0 if capped or self.touched else 0.0

    def pays_on_one_side(self) -> bool:
        two_ways_in = self.knock == "in" and self.upper is not None and self.lower is not None
        return super().pays_on_one_side() and not self.rebate and not two_ways_in

    def smooth_range(self, level: float) -> tuple[float, float]:
        lower, upper = self.levels(self._checks[(self._checks < NO_TIME) & (not self.touched)])
        return range_around(level, upper.tolist(), lower.tolist())


class _WatchingBarrier(Watching, Barrier):
    def statement(self) -> Statement:
        ends = sorted({*self._changes, self.expiry})
        lower, upper = (side.clip(-_NO_BARRIER, _NO_BARRIER) for side in self.levels(np.array(ends)))
        terms = dict[str, Value](sign=self.sign, strike=self.strike, rebate=self.rebate)
        terms["lower"] = tuple((lower + TOUCH * abs(lower)).tolist())
        terms["upper"] = tuple((upper - TOUCH * abs(upper)).tolist())
        conditions = {"low <= lower[i]": self.lower, "high >= upper[i]": self.upper}
        events = [(f"if {text}:\n    hit = True", ends) for text, level in conditions.items() if level is not None]
        return Statement([*events, (self._last_event, [self.expiry])], terms, {"hit": 0.0})

    def is_continuous(self) -> bool:
        return False

    def blur_order(self) -> int | None:
        return 1
