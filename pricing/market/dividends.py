"""Dividends on dates, in cash or as a share of the spot."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from pricing.arrays import Matrix, Vector
from pricing.errors import refuse
from pricing.market.dates import ROUNDED_TIME, FirstTime
from pricing.sampling.vector_math import exp_array, log_array
from pricing.schema import Frozen, NonNegative, Numeric

ABSORBED = -700.0
"""The log-spot of an asset that has reached 0. Drift may move it a little."""
ALIVE = ABSORBED + 10.0
"""A log-spot above this has not been absorbed."""
LAST_MINUTE = 2e-6
"""The length in years of the step that ends on the date of a proportional dividend.

Such a dividend is a fall of the forward, and so comes within that step. The step is made this short, so that a barrier,
an American holder and a local volatility see the spot before the fall.
"""
_LARGEST_PROPORTION = 0.999


class Dividend(Frozen):
    """A dividend. If it has both an `amount` and a `proportion`, the proportion is paid first."""

    time: FirstTime
    """The ex-dividend time: years from now, or a date."""
    amount: NonNegative = 0.0
    """The cash amount by which the spot drops, in the asset's currency. The spot is floored at 0."""
    proportion: Annotated[float, Field(ge=0), Numeric] = 0.0
    """The share of the spot that is paid, as a decimal below 1: 0.01 is 1%."""

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.model_fields_set.isdisjoint(("amount", "proportion")):
            raise refuse("/amount", "This field is required, unless the dividend has a `proportion`.")
        if self.proportion > _LARGEST_PROPORTION:
            raise refuse("/proportion", "Would leave nothing of the spot. Write it as a decimal: 0.01 for 1%.")
        return self

    def scaled(self, factor: float) -> Self:
        proportion = min(factor * self.proportion, _LARGEST_PROPORTION)
        return self.with_fields(amount=factor * self.amount, proportion=proportion)


def _proportions_to_come(dividends: Sequence[Dividend]) -> list[tuple[float, float]]:
    """Return the time and the proportion of each proportional dividend that is still to come."""
    return [(paid.time, paid.proportion) for paid in dividends if paid.proportion and paid.time > 0]


def proportional_times(dividends: Sequence[Dividend]) -> list[float]:
    """Return the times of the proportional dividends that are still to come."""
    return [time for time, _ in _proportions_to_come(dividends)]


def log_share_kept(dividends: Sequence[Dividend], times: Vector) -> Vector:
    """Return the log of what proportional dividends leave of today's spot, up to and on each time."""
    if not (to_come := sorted(_proportions_to_come(dividends))):
        return np.zeros(np.shape(times))
    dates, proportions = np.array(to_come).T
    return np.asarray(np.cumsum([0.0, *np.log1p(-proportions)])[np.searchsorted(dates, times + ROUNDED_TIME)])


def after_dividend(logs: Matrix, amounts: Vector) -> Matrix:
    return np.maximum(log_array(exp_array(logs) - amounts[:, None]), ABSORBED)
