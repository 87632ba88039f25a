"""How a path's log-returns move with the parameters of its random variance.

The returns do not depend on the spot, so their slopes can be carried forwards beside the path, whatever the payoff.
There are only five parameters, and the model's own kernel gives each slope as a difference on the same normals. That
serves every scheme, and the tables behind the exact one.
"""

from collections.abc import Sequence

import numpy as np

from pricing.arrays import Cube, Vector
from pricing.models.base import AssetModel, Model
from pricing.models.draws import Draws
from pricing.models.grid import Grid
from pricing.models.heston import Heston
from pricing.models.joining import correlated, drivers_of
from pricing.models.segments import Segment
from pricing.models.shift import Shift
from pricing.models.simulator import Simulator
from pricing.models.stepping import Scheme, Start

PARAMETERS = ("v0", "kappa", "theta", "xi", "rho")
# A parameter moves by this share of its size, or of its distance from a correlation of ±1. The exact scheme reads its
# table in float32, whose rounding is then a ten-thousandth of the difference.
_STEP = 1e-3


def parameters_of(asset: AssetModel) -> Vector:
    return np.array([getattr(asset, name) for name in PARAMETERS] if isinstance(asset, Heston) else [])


class VarianceTangent:
    """The slopes of one asset's log-returns in one parameter of its variance."""

    def __init__(self, model: Model, place: int, parameter: int, grid: Grid, scheme: Scheme) -> None:
        asset, name, self._is_alone = model.asset_models[place], PARAMETERS[parameter], len(model.asset_models) == 1
        value = getattr(asset, name)
        self._step = _STEP * (1 - abs(value) if name == "rho" else value)
        first = sum(before.driver_loadings.size for before in model.asset_models[:place])
        pointer = (name,) if asset is model else ("assets", place, name)
        # Jumps and dividends are the same on both sides, and would only cancel.
        moved = [model.shifted(Shift(place=pointer, amount=amount)) for amount in (self._step, -self._step)]
        plain = (market.asset_models[place].with_fields(jumps=(), dividends=()) for market in moved)
        self._simulators = [Simulator(side, grid, asset.traits.scheme_for(scheme)) for side in plain]
        self._drivers = [drivers_of(market)[first : first + 2] for market in moved]

    def _returns(self, side: int, segment: Segment, states: Vector | None) -> tuple[Cube, Vector]:
        """The log-returns [step, lane] on one side of the difference, and the variances at the segment's end."""
        nothing = np.zeros((0, segment.paths.size))
        draws = Draws(segment.normals, nothing, finer=None if segment.finer is None else Draws(segment.finer, nothing))
        if not self._is_alone:
            draws = Draws(np.ascontiguousarray(correlated(self._drivers[side], segment.normals, False)), nothing)
        start = Start(np.zeros((1, 1)), None if states is None else states[None, segment.paths].copy())
        moved = self._simulators[side].advance(draws, start, segment.intervals.start, segment.intervals.stop)
        assert moved.states is not None
        return np.diff(moved.logs[0][:, 0], axis=0), moved.states[0]

    def along(self, segments: Sequence[Segment]) -> list[Cube]:
        """For each of a tile's segments, the slopes of its returns [step, lane]."""
        variances, slopes = np.empty((2, segments[0].paths.size)), []
        for segment in segments:
            returns = np.zeros((2, len(segment.normals), segment.paths.size))
            for side in range(2 if len(segment.normals) else 0):
                before = variances[side] if segment.steps.start else None
                returns[side], variances[side, segment.paths] = self._returns(side, segment, before)
            slopes.append((returns[0] - returns[1]) / (2 * self._step))
        return slopes
