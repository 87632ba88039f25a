"""The one rule for paths that a sample has met seldom or never.

An event that n paths have not met has a chance below 3 / n, with 95% confidence. That is the rule of three (Hanley and
Lippman-Hand, 1983). The allowance is that chance times what the event would add, and it fades as hits come in, because
the sample's own variance then speaks for them.
"""

import math
from typing import TypeVar

import numpy as np

from pricing.arrays import Vector

TRUSTED_SIZE = 30.0
"""The effective size from which a sample's variance is good to about a fifth, its deviation being 1 / √size."""
DOUBTFUL_SIZE = 10.0
"""Below this the variance may be off by a factor, and the result says so."""
FEW_PATHS = 5.0
"""Below this a handful of paths make the variance, and they may well be the least of their kind."""
USUAL_CONFIDENCE = 0.95

Hits = TypeVar("Hits", float, Vector)


def rare_chance(confidence: float, samples: int) -> float:
    """The upper limit on the chance of an event that none of the samples has met."""
    return -math.log(1 - confidence) / samples


def unseen_share(hits: Hits, enough: float = TRUSTED_SIZE) -> Hits:
    """The share of an event's allowance that is still due after so many hits."""
    return np.maximum(1 - hits / enough, 0.0) if isinstance(hits, np.ndarray) else max(1 - hits / enough, 0.0)


def unseen_part(chance: float, samples: int) -> float:
    """The part of an event's chance that the sample may have missed.

    The model knows this chance, so it takes the place of the upper limit by the rule of three.
    """
    return chance * unseen_share(samples * chance)
