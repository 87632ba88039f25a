"""Cash dividends."""

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.market.dates import FirstTime
from pricing.sampling.vector_math import exp_array, log_array
from pricing.schema import Frozen, NonNegative

ABSORBED = -700.0
"""The log-spot of an asset that has reached 0. Drift may move it a little."""
ALIVE = ABSORBED + 10.0
"""A log-spot above this has not been absorbed."""


class Dividend(Frozen):
    """A cash dividend."""

    time: FirstTime
    """The ex-dividend time: years from now, or a date."""
    amount: NonNegative
    """By which the spot drops, in its currency. The spot is floored at 0."""


def after_dividend(logs: Matrix, amounts: Vector) -> Matrix:
    return np.maximum(log_array(exp_array(logs) - amounts[:, None]), ABSORBED)
