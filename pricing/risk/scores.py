"""Control variates for slopes that rest on the few paths near a switch.

Pushing an asset's Brownian motion changes the price by the mean of the paths' slopes along the push, and also by the
mean of their values times its score (Stein's identity). The second has no smoothing and is often far less noisy. So the
difference has a mean of 0, and carries much of the noise of every slope that moves paths the same way.
"""

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.models.base import Model
from pricing.models.grid import Grid
from pricing.models.protocols import HasState
from pricing.models.segments import Segment
from pricing.risk.input_axes import SINGULAR

# The 64 replicates can fit no more control variates than this without much loss.
_MOST_CONTROLS = 8
# One push is even in time, as a rate's is. The other fades over this share of the life, and so is more like a spot's.
_FADING = 1 / 6


def control_count(model: Model) -> int:
    is_free = np.linalg.eigvalsh(model.correlation_matrix)[0] > SINGULAR
    has_state = model.traits.has_random_rates or any(isinstance(asset, HasState) for asset in model.asset_models)
    return min(2 * model.spots.size, _MOST_CONTROLS) if is_free and not has_state else 0


class Scores:
    def __init__(self, model: Model, grid: Grid) -> None:
        """Assets are pushed one by one or, if there are many, in groups."""
        assets, horizon = model.spots.size, grid.times[-1]
        # Each step has its exact share, so that a push is the same on every grid.
        drifts = np.diff([grid.times, -_FADING * horizon * np.exp(-grid.times / (_FADING * horizon))])
        self._pushes, groups = drifts / np.sqrt(grid.lengths), control_count(model) // 2
        self._groups = (np.arange(assets) % groups == np.arange(groups)[:, None]) * 1.0
        self._by_factor = self._groups @ np.linalg.inv(model.loadings).T

    def controls(self, segment: Segment, shock_adjoints: Cube, values: Vector) -> Matrix:
        """A segment's part of the sums [control, replicate], from the adjoints of its shocks and the tile's `values`.

        A path's value is known once it has been dropped, so the score of its later steps would add only noise.
        """
        pushes, normals = self._pushes[:, segment.steps], segment.normals
        pushed = np.tensordot(pushes.astype(normals.dtype), normals, 1)
        slopes = self._groups @ (pushes @ shock_adjoints).transpose(1, 0, 2)
        controls = slopes - values[segment.paths] * (self._by_factor @ pushed)
        return segment.by_replicate(controls.reshape(-1, segment.paths.size))
