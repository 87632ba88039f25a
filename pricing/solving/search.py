"""Searches for the value of a parameter at which the trials have a given price."""

from itertools import pairwise

from scipy import optimize

from pricing.errors import RequestError, refuse
from pricing.request import Solve
from pricing.solving.trials import Trials

# Without a range, the first step is this share of the starting value, or this long if that is 0.
_FIRST_STEP = 0.1
# A step goes at most this many times the width that has been searched, and there are at most this many steps. They
# widen the search a millionfold.
_MOST_GROWTH, _MOST_STEPS = 8.0, 16
# A step along a secant goes this many times as far as the goal, so that a straight price needs no further trial.
_OVERSHOOT = 1.25
# A range whose ends lie on one side of the goal is cut into so many parts, in case the price turns round within it.
_PARTS = 4
# A price that still misses its goal when the root is known to this share of the first bracket has jumped past it.
_NARROWEST = 1e-7
# A search ends once it misses its goal by less than this share of the goal's uncertainty.
_SLACK = 0.02
# The price has levelled off when this many values have the same price.
_PLATEAU = 3


class Search:
    def __init__(self, trials: Trials, solve: Solve, start: float) -> None:
        """Set up a search. If there are several roots, it finds one near the `start`."""
        self._trials, self._solve, self._start = trials, solve, start
        self._goal = self._slack = 0.0
        self._failure = ""

    def _miss(self, value: float) -> float:
        """Return the price at this value less the goal, or 0 if the price is near enough, which ends the search."""
        miss = self._trials.mean(value) - self._goal
        return 0.0 if abs(miss) <= self._slack + self._trials.grain / 2 else miss

    @property
    def _values(self) -> list[float]:
        """The values that have been tried and may be the solution, in order."""
        low, high = self._solve.between or (-float("inf"), float("inf"))
        return sorted(value for value in self._trials.outcomes if low <= value <= high)

    def _bracket(self) -> tuple[float, float] | None:
        """Return the pair of neighbouring values nearest the start whose prices bracket the goal, if any."""
        pairs = [(a, b) for a, b in pairwise(self._values) if self._miss(a) * self._miss(b) <= 0]
        return min(pairs, key=lambda pair: max(pair[0] - self._start, self._start - pair[1]), default=None)

    def _scan(self, low: float, high: float) -> None:
        inside = [self._start, *(low + (high - low) * part / _PARTS for part in range(1, _PARTS))]
        for value in (low, high, *(value for value in inside if low < value < high)):
            if self._bracket() is None:
                self._trials(value)

    def _next_step(self, failures: list[float]) -> float:
        """Return the next value to try.

        The step goes along the secant at the end that is nearer the goal. Where the price is flat, it goes out on each
        side in turn.
        """
        values = self._values
        if len(values) == 1:
            return values[0] + _FIRST_STEP * (abs(values[0]) or 1.0) * (-0.5) ** len(failures)
        longest, misses = _MOST_GROWTH * (values[-1] - values[0]), [abs(self._miss(value)) for value in values]
        goes_down = misses[0] < misses[-1] or (misses[0] == misses[-1] and len(values) % 2 == 0)
        end, neighbour = values[:2] if goes_down else values[:-3:-1]
        gain = abs(self._miss(neighbour)) - abs(self._miss(end))
        length = min(_OVERSHOOT * abs(self._miss(end) * (end - neighbour)) / gain, longest) if gain > 0 else longest / 4
        # The script has failed beyond this end, so the step stops halfway there.
        beyond = [abs(failure - end) / 2 for failure in failures if (failure < end) == goes_down]
        return end + min([length, *beyond]) * (-1 if goes_down else 1)

    def _is_on_a_plateau(self, doubt: float) -> bool:
        """Whether the price has levelled off within this doubt of the goal, so that no further step can tell more."""
        misses = sorted(abs(self._miss(value)) for value in self._values)
        return len(misses) >= _PLATEAU and misses[_PLATEAU - 1] <= min(doubt, misses[0] + self._trials.grain)

    def _widen(self, doubt: float) -> None:
        failures = list[float]()
        self._trials(self._start)
        for _ in range(_MOST_STEPS):
            if self._bracket() or self._is_on_a_plateau(doubt):
                return
            value = self._next_step(failures)
            try:
                self._trials(value)
            except RequestError as error:
                failures.append(value)
                self._failure = f" Beyond them the script fails: {error.errors[0].detail}"

    def root(self, goal: float, doubt: float, rounding: float) -> float | None:
        """Return a value at which the trials come near the goal, or else pass it, or None if they do neither.

        `doubt` is the uncertainty of the goal.
        """
        self._goal, self._slack = goal, _SLACK * doubt + rounding
        self._scan(*self._solve.between) if self._solve.between else self._widen(doubt)
        if (bracket := self._bracket()) is None:
            return None
        # The trials' price is a staircase, on which only a stair as high as their error is worth pinning down.
        width, rise = bracket[1] - bracket[0], abs(self._trials.mean(bracket[1]) - self._trials.mean(bracket[0]))
        for share in (max(self._slack / (rise or 1.0), _NARROWEST), _NARROWEST):
            root = float(optimize.brentq(self._miss, *(self._bracket() or bracket), xtol=share * width))
            if abs(self._miss(root)) <= self._trials(root).reach:
                break
        return root

    def nearest(self) -> float:
        """Return the value whose price came nearest to the last goal. A tie goes to the value nearest to the start."""
        least = min(abs(self._miss(value)) for value in self._values) + self._trials.grain
        return min(
            (value for value in self._values if abs(self._miss(value)) <= least),
            key=lambda value: abs(value - self._start),
        )

    def no_root(self, offset: float) -> RequestError:
        """Return the error for a goal that was not reached.

        The true prices are those of the trials plus the `offset`.
        """
        name, values = self._solve.parameter, self._values
        low, high = (
            f"{self._trials.mean(end) + offset:.6g} ± {self._trials(end).reach:.2g} at {name} = {end:.6g}"
            for end in (values[0], values[-1])
        )
        problem = f"The price is {low} and {high}, and was not seen to reach {self._solve.price:g} between them."
        mend = "Widen this range" if self._solve.between else "Give a range here"
        return refuse("/solve/between", f"{problem} {mend}, or check `price` and its unit.{self._failure}")

    def refuse_a_jump(self, root: float, offset: float) -> None:
        """Refuse the request if the price jumps past the goal at the root by more than its noise can explain."""
        if abs(self._miss(root)) <= self._trials(root).reach:
            return
        other = min((v for v in self._values if self._miss(v) * self._miss(root) < 0), key=lambda v: abs(v - root))
        before, after = (self._trials.mean(value) + offset for value in sorted((root, other)))
        problem = f"The price jumps from {before:.6g} to {after:.6g} at {self._solve.parameter} = {root:.6g}"
        raise refuse("/solve/price", f"{problem}, and so is never {self._solve.price:g}. Solve for another parameter.")
