"""From the error of the price at a solution to the error of that solution.

Its interval holds every value at which the price's own interval would hold the goal (Fieller, 1954). The slope is
found on each side apart, over about the distance that this interval reaches.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

from pricing.errors import Notice, RequestError
from pricing.result import Interval, Result, Solution
from pricing.solving.trials import Trials

# A change tells its slope once its half-width is below this share of it. Until then the step grows by this factor.
_MOST_DOUBT, _GROWTH, _MOST_STEPS = 0.3, 4.0, 6
# A change of so many times the trials' grain stands clear of the allowance for paths that have not crossed a level.
_CLEAR_GRAINS = 12
# Of the solution's size: the shortest step, which is taken where the price has no error.
_SHORTEST_STEP = 1e-6
_FLAT = "The price hardly moves as the parameter goes {} the solution, so its interval may reach further that way."


@dataclass(frozen=True)
class _Side:
    slope: float
    """The price's change for each unit away from the solution, less that change's standard error."""
    is_flat: bool = False
    """If no step showed a change for sure, the slope is only that at which the interval ends on the last step."""


def _secant(trials: Trials, value: float, half_width: float) -> float:
    """To the nearest value whose price is clearly another, or else to the one whose price is furthest."""
    changes = {other: trials.mean(other) - trials.mean(value) for other in trials.outcomes if other != value}
    enough = min(2 * half_width + _CLEAR_GRAINS * trials.grain, max(map(abs, changes.values()), default=0.0))
    others = (other for other, change in changes.items() if change and abs(change) >= enough)
    other = min(others, key=lambda other: abs(other - value), default=None)
    return 0.0 if other is None else changes[other] / (other - value)


def _side(trials: Trials, value: float, step: float, half_width: float) -> _Side | None:
    """None if the script fails there."""
    with suppress(RequestError):
        for _ in range(_MOST_STEPS):
            change = trials.change(value, value + step)
            if abs(change.mean) > max(half_width / 2, change.half_width / _MOST_DOUBT):
                return _Side(math.copysign(abs(change.mean) - change.standard_error, change.mean) / abs(step))
            step *= _GROWTH
        return _Side(_GROWTH * (half_width or 1.0) / abs(step), is_flat=True)
    return None


@dataclass(frozen=True)
class Slopes:
    """Of the price around a solution."""

    value: float
    below: _Side
    above: _Side

    @classmethod
    def around(cls, trials: Trials, value: float, half_width: float) -> "Slopes":
        """The `half_width` is that of the price."""
        secant, size = _secant(trials, value, half_width), abs(value) or 1.0
        if trials.are_on_a_line:
            return cls(value, _Side(-secant), _Side(secant))
        step = (
            max((2 * half_width + _CLEAR_GRAINS * trials.grain) / abs(secant), _SHORTEST_STEP * size)
            if secant
            else size
        )
        below, above = (_side(trials, value, sign * step, half_width) for sign in (-1, 1))
        known = below or above or _Side((half_width or 1.0) / size, is_flat=True)
        mirrored = _Side(-known.slope, known.is_flat)
        return cls(value, below or mirrored, above or mirrored)

    @property
    def notices(self) -> list[Notice]:
        sides = {"below": self.below, "above": self.above}
        return [Notice("flat_price", _FLAT.format(name)) for name, side in sides.items() if side.is_flat]

    def solution(self, result: Result, goal: float) -> Solution:
        """The `result` is that at this value."""
        ends = result.confidence_interval
        below, above = (
            max(goal - ends.lower if side.slope > 0 else ends.upper - goal, 0.0) / abs(side.slope)
            for side in (self.below, self.above)
        )
        error = math.hypot(result.standard_error, result.estimate - goal)
        return Solution(
            estimate=self.value,
            standard_error=error * (1 / abs(self.below.slope) + 1 / abs(self.above.slope)) / 2,
            confidence_interval=Interval(level=ends.level, lower=self.value - below, upper=self.value + above),
        )
