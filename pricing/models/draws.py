"""The standard normals behind a tile of paths, and the same on a coarser grid."""

from dataclasses import dataclass, replace

import numpy as np

from pricing.arrays import Cube, Matrix

_HALF = np.sqrt(0.5)


@dataclass(frozen=True)
class Draws:
    brownian: Cube
    """[step, factor, path]: the standardised Brownian increments."""
    extras: Matrix
    """[k, path]: normals for regimes, then for jumps. They mean the same on any grid through the same dates."""
    extremes: Matrix | None = None
    """[step, path]: the normals that `Needs.draws_extremes` asks for."""
    inner: "Draws | None" = None
    """The draws of a nested simulation, whose path axis is [inner path, outer path] flattened."""
    finer: "Draws | None" = None
    """The draws that these were coarsened from."""
    bridges: Cube | None = None
    """[step, series, path]: normals for the extremes of `Needs.watches`. See bridge_copula.py."""

    def swapped(self) -> "Draws":
        """The draws with the two steps of each pair swapped. They have the same law, and coarsen to the same draws."""
        return replace(self, brownian=self.brownian[np.arange(len(self.brownian)) ^ 1])

    def coarsened(self, inner_steps_too: bool = False) -> "Draws":
        """The same Brownian motion in steps twice as long."""
        brownian = np.add(self.brownian[::2], self.brownian[1::2], order="C")
        brownian *= _HALF
        # Inner paths that followed their finer normals would be stratified otherwise than on the level below.
        inner = replace(self.inner.coarsened(), finer=None) if self.inner and inner_steps_too else self.inner
        extremes = None if self.extremes is None else (self.extremes[::2] + self.extremes[1::2]) * _HALF
        bridges = None if self.bridges is None else (self.bridges[::2] + self.bridges[1::2]) * _HALF
        return Draws(brownian, self.extras, extremes, inner, self, bridges)
