"""What exercise at any moment adds to exercise on our dates, by Richardson's extrapolation in their number.

A Bermudan value with n equally spaced dates falls short of the American one by about a / n. Tables on m, m / 2 and m /
4 dates give two values of the constant a, without noise. The finer pair gives the estimate, and their disagreement
bounds its error. This places a price within its bracket, and never moves the bounds.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pricing.arrays import Vector
from pricing.estimation.interval import total_error
from pricing.estimation.run import Run, Task
from pricing.methods.exercise.knots import Knots
from pricing.methods.exercise.stages import Stages, american_dates
from pricing.methods.exercise.table import Table
from pricing.models.shift import Shift
from pricing.risk.accuracy import Measured

FEWEST_DATES = 16
"""With fewer dates than this, the coarsest table has too few to show the order of convergence."""
MOST_DATES = 128
"""Tables on more dates than this would cost time, and hardly sharpen the constant a."""
_COARSENINGS = (1, 2, 4)


class Addition(NamedTuple):
    amount: float
    bound: float
    """A bound on the error of `amount`."""


@dataclass(frozen=True, eq=False)
class _TabledValues(Task):
    """Finds the value of holding on today, in a shifted market, on each of the three sets of dates."""

    stages: Stages
    knots: Knots
    dates: int

    def __call__(self, shift: Shift) -> list[Vector]:
        values = []
        for coarsening in _COARSENINGS:
            rights = american_dates(self.stages.problem, self.dates // coarsening)
            stages = replace(self.stages, rights=rights, shift=shift)
            table = Table(stages, replace(self.knots, padding=2 * self.knots.padding))
            values.append(table.continuation(0, stages.today(1), np.zeros(1))[0][0])
        return [np.array(values)]


class DateLimit:
    def __init__(self, stages: Stages, knots: Knots, run: Run) -> None:
        """`knots` must suit a table on `measured_dates(stages)` dates."""
        self._task, self._run = _TabledValues(stages, knots, measured_dates(stages)), run
        self._share = self._task.dates / (len(stages.rights) - 1)
        self._values = dict[Shift, Vector]()
        self._solve([Shift()])
        self.of_price = self._addition({Shift(): 1.0})

    def _solve(self, shifts: Iterable[Shift]) -> None:
        if missing := [shift for shift in dict.fromkeys(shifts) if shift not in self._values]:
            self._values |= zip(missing, self._run.gather(self._task, missing, whole=True), strict=True)

    def _addition(self, weights: Mapping[Shift, float]) -> Addition:
        """Return what exercise at any moment adds to this weighted sum of the prices in shifted markets."""
        fine, middle, coarse = sum((weight * self._values[shift] for shift, weight in weights.items()), np.zeros(3))
        last_move = (2 * fine - middle) - (2 * middle - coarse)
        # The last move may be small by chance. The next term of the error is in n^(-3/2), so it is about this large.
        next_term = (fine - middle) / math.sqrt(self._task.dates)
        return Addition(self._share * float(fine - middle), self._share * math.hypot(last_move, next_term))

    def of_slopes(self, slopes: Sequence[Measured]) -> list[Addition]:
        """Return what exercise at any moment adds to each slope.

        A difference of prices gains the same difference of their additions. A reverse pass's slope gains nothing.
        """
        self._solve(point.shift for slope in slopes for point in slope.part.weights)
        by_point = (slope.part.weights for slope in slopes)
        return [self._addition({point.shift: weights[point] for point in weights}) for weights in by_point]

    def added_to(self, slopes: Sequence[Measured]) -> list[Measured]:
        return [
            replace(slope, value=slope.value + amount, other_error=total_error(slope.other_error, bound))
            for slope, (amount, bound) in zip(slopes, self.of_slopes(slopes), strict=True)
        ]


def work_in_tables(stages: Stages) -> float:
    """Return the work of the three tables, as a multiple of that of one table on all the dates."""
    return sum(1 / coarsening for coarsening in _COARSENINGS) * measured_dates(stages) / (len(stages.rights) - 1)


def measured_dates(stages: Stages) -> int:
    return min(len(stages.rights) - 1, MOST_DATES) // _COARSENINGS[-1] * _COARSENINGS[-1]
