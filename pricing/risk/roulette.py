"""Russian roulette (Kahn, 1956) on the paths that a reverse pass takes back through a local volatility.

Most of a note's paths have only the small slopes of its coupons, and cost as much to take back as the few that matter.
"""

from collections.abc import Sequence

import numpy as np

from pricing.arrays import Vector
from pricing.models.segments import Segment

# A path may be dropped if its adjoints are below this share of the size that carries the variance. That adds at most
# this share to the variance. On a worst-of note it adds a tenth, and leaves 40% of the work.
_SMALL = 0.25
# A path is kept with at least this chance. So a figure that rests on small slopes alone has its variance raised by at
# most the inverse of it.
_LEAST_CHANCE = 0.1
FEWEST_STEPS = 32
"""Paths with fewer steps than this are not thinned, since there is little to save."""


def thin(segments: Sequence[Segment], normals: Vector) -> None:
    """Thin the payoff's adjoints in place, keeping their mean.

    The last digits of a float64 normal of each path decide.
    """
    squares = np.zeros((segments[0].payoff_adjoints.shape[1], normals.size))
    for segment in segments:
        squares[:, segment.paths] += np.einsum("rap,rap->ap", segment.payoff_adjoints, segment.payoff_adjoints)
    sizes = np.sqrt(squares)
    chances = (sizes * sizes.sum() / (_SMALL * np.vdot(sizes, sizes) + 1e-300)).clip(_LEAST_CHANCE, 1.0)
    factors = (abs(normals) * 1e6 % 1.0 < chances) / chances
    for segment in segments:
        segment.payoff_adjoints[:] *= factors.take(segment.paths, axis=1)
