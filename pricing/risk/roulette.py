"""Russian roulette (Kahn, 1956) on the paths that a reverse pass takes back through a local volatility.

Most of a note's paths have only the small slopes of its coupons, and cost as much to take back as the few that matter.
"""

import numpy as np

from pricing.arrays import Cube, Vector

# Paths below this share of the size that carries the variance may be dropped. That adds at most this share to the
# variance. On a worst-of note it adds a tenth, and leaves 40% of the work.
_SMALL = 0.25
# A figure that rests on small slopes alone has its variance raised by at most the inverse of this.
_LEAST_CHANCE = 0.1
FEWEST_STEPS = 32
"""With fewer there is little to save."""


def thin(seeds: Cube, normals: Vector) -> None:
    """In place, and leaving the mean as it is. The last digits of one of each path's normals, a float64, decide."""
    sizes = np.sqrt(np.einsum("rap,rap->ap", seeds, seeds))
    chances = (sizes * sizes.sum() / (_SMALL * np.vdot(sizes, sizes) + 1e-300)).clip(_LEAST_CHANCE, 1.0)
    seeds *= (abs(normals) * 1e6 % 1.0 < chances) / chances
