"""Steps of dS = μ S dt + σ S dW where μ and σ depend on time at most."""

import numpy as np

from pricing.arrays import Cube, Matrix
from pricing.jit import kernel
from pricing.models.base import Diffused, Diffusion, Start, Stepping
from pricing.sampling.vector_math import log


def lognormal_diffusion(stepping: Stepping, total_variance: Matrix, loadings: Matrix) -> Diffusion:
    variances = np.maximum(np.diff(total_variance, axis=0), 0.0)
    deviations, steps = np.sqrt(variances), stepping.grid.steps
    first_exact = 0 if stepping.scheme == "exact" else steps - stepping.lognormal_finish
    curvature = 0.5 * (stepping.scheme == "milstein")
    free = deviations[first_exact:, :, None] if first_exact < steps else None

    def diffuse(normals: Cube, _extras: Matrix, start: Start) -> Diffused:
        shocks = normals if loadings.size == 1 else loadings @ normals
        logs = np.empty((steps + 1, *shocks.shape[1:]))
        logs[0] = start.logs
        _step(logs, shocks, stepping.carry, deviations, first_exact, curvature)
        return Diffused(logs, variances[:, :, None], free, shocks[first_exact:])

    return diffuse


@kernel
def _step(logs: Cube, shocks: Cube, carry: Matrix, deviations: Matrix, first_exact: int, curvature: float) -> None:
    for step in range(shocks.shape[0]):
        for asset in range(shocks.shape[1]):
            before, after, z = logs[step, asset], logs[step + 1, asset], shocks[step, asset]
            mean, deviation = carry[step, asset], deviations[step, asset]
            if step >= first_exact:
                for p in range(z.size):
                    after[p] = before[p] + (mean - 0.5 * deviation * deviation) + deviation * z[p]
            else:  # Euler's step in the spot, or Milstein's (Glasserman 2004, section 6.1), absorbed at 0
                for p in range(z.size):
                    second_order = curvature * deviation * deviation * (z[p] * z[p] - 1.0)
                    after[p] = before[p] + log(1.0 + mean + deviation * z[p] + second_order)
