"""All that is random about a tile of paths, from which each stretch's normals are made when the walk comes to it."""

from dataclasses import dataclass, replace

import numpy as np

from pricing.arrays import Cube, Indices, Matrix, RealCube, Vector, aligned_empty
from pricing.sampling.filling import fill_steps
from pricing.simulation.skeleton import Skeleton


@dataclass(frozen=True)
class Noise:
    skeleton: Skeleton
    increments: Cube
    """[span, factor, path]: standardised increments.

    Taking steps from a span leaves the increment over its remainder.
    """
    keys: Vector
    """[path]: a normal that names the path's stream in filling.py."""
    extras: Matrix
    """The normals for regimes and jumps, as in `Draws.extras`."""
    bridges: "Noise | None" = None
    """A second noise, whose steps are `Draws.bridges`."""

    @property
    def count(self) -> int:
        return self.keys.size

    def copy(self) -> "Noise":
        """A copy whose steps can be taken without using up the steps of this noise."""
        increments = self.increments.copy() if self.skeleton.needs_filling else self.increments
        return replace(self, increments=increments, bridges=self.bridges and self.bridges.copy())

    def take_bridges(self, steps: slice, paths: Indices) -> Cube | None:
        return None if self.bridges is None else self.bridges.take_steps(steps, paths)

    def take_steps(self, steps: slice, paths: Indices, single: bool = False) -> RealCube:
        """Standard increments [step, factor, path], in float32 if `single`. Take each step once, and in order."""
        spans, factors = self.skeleton.spans_of_steps[steps], self.increments.shape[1]
        if not (self.skeleton.needs_filling or single):
            return self.increments[steps] if paths.size == self.count else self.increments[steps].take(paths, axis=2)
        out = aligned_empty((spans.size, factors, paths.size), np.float32 if single else np.float64)
        # Every step but the last of each span takes fresh normals.
        used = (steps.start - int(spans[0])) * factors
        fill_steps(out, self.increments, self.keys, paths, spans, self.skeleton.shares[steps], used)
        return out
