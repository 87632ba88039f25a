"""Turns the error of the price at a solution into the error of that solution.

The solution's interval holds every value at which the price's interval would hold the goal (Fieller, 1954). The slope
is found on each side separately, over about the distance that the solution's interval reaches.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from pricing.errors import Notice, RequestError
from pricing.result import Interval, Result, Solution
from pricing.solving.trials import Trials

# A change in price gives a slope once its half-width is below this share of the change.
_MOST_DOUBT = 0.3
# Until a change gives a slope, the step grows by at least this factor, and fast enough for the last of this many steps
# to be the longest allowed.
_GROWTH, _MOST_STEPS = 4.0, 4
# A change of so many times the trials' grain stands clear of the allowance for paths that have not crossed a level.
_CLEAR_GRAINS = 12
# The shortest step is this share of the solution's size. It is taken where the price has no error.
_SHORTEST_STEP = 1e-6
_FLAT = "The price hardly moves between the solution and {}, so the solution's interval may reach beyond that."


@dataclass(frozen=True)
class _Side:
    slope: float
    """The price's change for each unit away from the solution, less that change's standard error."""
    flat_for: float = 0.0
    """The longest step, if no step showed a change for sure, and else 0. The interval then ends at that step."""

    def reach(self, ends: Interval, goal: float) -> float:
        """Return how far the solution's interval reaches on this side, given the `ends` of the price's interval."""
        shortfall = goal - ends.lower if self.slope > 0 else ends.upper - goal
        return self.flat_for or max(shortfall, 0.0) / abs(self.slope)


def _clear_change(trials: Trials, half_width: float) -> float:
    """Return the size of a change in price that stands clear of the price's error and of the trials' grain."""
    return 2 * half_width + _CLEAR_GRAINS * trials.grain


def _secant(trials: Trials, value: float, half_width: float) -> float:
    """Return the secant's slope to the nearest value with a clearly different price, or else to the furthest price."""
    changes = {other: trials.mean(other) - trials.mean(value) for other in trials.outcomes if other != value}
    enough = min(_clear_change(trials, half_width), max(map(abs, changes.values()), default=0.0))
    others = (other for other, change in changes.items() if change and abs(change) >= enough)
    other = min(others, key=lambda other: abs(other - value), default=None)
    return 0.0 if other is None else changes[other] / (other - value)


def _value_for(trials: Trials, value: float, step: float) -> float | None:
    """Return the value to price for this step, or None if there is none.

    A value that has been tried serves if it is about as far as the step, or if there is no time for another trial.
    """
    tried = [other for other in trials.outcomes if (other - value) / step >= 1 / 2]
    nearest = min(tried, key=lambda other: abs(other - value), default=None)
    return value + step if (nearest is None or (nearest - value) / step > 2) and trials.has_time else nearest


def _side(trials: Trials, value: float, step: float, longest: float, half_width: float) -> _Side | None:
    """Find the price's slope on the side of the first `step`, with longer steps until the change is clear.

    The answer is None if the script fails on that side, or if time runs out before anything is known.
    """
    growth, reached, steepest = max(_GROWTH, (longest / abs(step)) ** (1 / (_MOST_STEPS - 1))), 0.0, math.inf
    with suppress(RequestError):
        if (other := _value_for(trials, value, step)) is not None and trials.has_time:
            # A first step that goes far past the interval's end says little of a price that bends on the way there.
            excess = abs(trials.mean(other) - trials.mean(value)) / (_clear_change(trials, half_width) or math.inf)
            step = (other - value) / excess if excess > _GROWTH else step
        while reached < longest:
            if (other := _value_for(trials, value, step)) is None:
                return None
            change, distance = trials.sampled_change(value, other), abs(other - value)
            if abs(change.mean) > max(half_width / 2, change.half_width / _MOST_DOUBT):
                slope = (abs(change.mean) - change.standard_error) * (1 - trials.doubt_of_policy) / distance
                return _Side(math.copysign(min(slope, max(steepest, half_width / distance)), change.mean))
            # The price may steepen further out, but up to here its slope is at most this.
            steepest, reached = (abs(change.mean) + change.half_width) / distance, max(abs(step), distance)
            step = math.copysign(min(growth * reached, longest), step)
        return _Side((half_width or 1.0) / reached, flat_for=reached)
    return None


@dataclass(frozen=True)
class PriceSlopes:
    """The slopes of the price on each side of a solution."""

    value: float
    below: _Side
    above: _Side

    @classmethod
    def around(cls, trials: Trials, value: float, half_width: float, size: float) -> "PriceSlopes":
        """Find the slopes at `value`.

        The `half_width` is that of the price. No step is longer than the parameter's usual `size`.
        """
        secant = _secant(trials, value, half_width)
        if trials.are_on_a_line:
            return cls(value, _Side(-secant), _Side(secant))
        clear_step = _clear_change(trials, half_width) / abs(secant) if secant else size
        step = min(max(clear_step, _SHORTEST_STEP * size), size)
        below, above = (_side(trials, value, sign * step, size, half_width) for sign in (-1, 1))
        known = below or above or (_Side(secant) if secant else _Side((half_width or 1.0) / size, flat_for=size))
        mirrored = replace(known, slope=-known.slope)
        return cls(value, below or mirrored, above or (mirrored if below else known))

    @property
    def notices(self) -> list[Notice]:
        steps = (-self.below.flat_for, self.above.flat_for)
        ends = [f"{self.value + step:.6g}" for step in steps if step]
        return [Notice("flat_price", _FLAT.format(" or ".join(ends)))] if ends else []

    def solution(self, result: Result, goal: float) -> Solution:
        """Return the solution with its error and its interval. The `result` must be the contract's at this value."""
        ends = result.confidence_interval
        below, above = self.below.reach(ends, goal), self.above.reach(ends, goal)
        error = math.hypot(result.standard_error, result.estimate - goal)
        return Solution(
            estimate=self.value,
            standard_error=error * (1 / abs(self.below.slope) + 1 / abs(self.above.slope)) / 2,
            confidence_interval=Interval(level=ends.level, lower=self.value - below, upper=self.value + above),
        )
