"""Steps of dS = μ S dt + σ S dW where μ and σ depend on time at most."""

import numpy as np

from pricing.arrays import Cube, Matrix, RealCube, aligned_empty
from pricing.jit import kernel
from pricing.models.stepping import Diffused, Diffusion, Start, Stepping
from pricing.paths import FreeNoise
from pricing.sampling.vector_math import SMALL, exp, log, small_exp


def lognormal_diffusion(stepping: Stepping, total_variance: Matrix) -> Diffusion:
    """One kernel for any number of lognormal assets, since one asset's step costs less than a call from Python."""
    variances = np.maximum(np.diff(total_variance, axis=0), 0.0)
    all_deviations, is_exact = np.sqrt(variances), stepping.scheme == "exact"
    curvature = 0.5 if stepping.scheme == "milstein" else 0.0

    def diffuse(shocks: RealCube, _extras: Matrix, start: Start, steps: slice) -> Diffused:
        carry, deviations = stepping.carry[steps], all_deviations[steps]
        first_exact = 0 if is_exact else len(carry) - int(stepping.wants.free_noise)
        free = FreeNoise(deviations[first_exact:, :, None], shocks[first_exact:]) if first_exact < len(carry) else None
        out = aligned_empty((len(carry) + 1, *shocks.shape[1:]))
        if stepping.wants.spots and is_exact:
            out[0] = np.exp(start.logs)
            _grow(out, shocks, carry, deviations)
            return Diffused(out[:0], variances[steps, :, None], free, spots=out)
        out[0] = start.logs
        _step(out, shocks, carry, deviations, first_exact, curvature)
        return Diffused(out, variances[steps, :, None], free)

    return diffuse


@kernel
def _step(logs: Cube, shocks: RealCube, carry: Matrix, deviations: Matrix, first_exact: int, curvature: float) -> None:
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


@kernel
def _grow(spots: Cube, shocks: RealCube, carry: Matrix, deviations: Matrix) -> None:
    """Exact steps in the spot. A short step's return is small, and its exponential costs half as much."""
    for step in range(shocks.shape[0]):
        for asset in range(shocks.shape[1]):
            before, after, z, deviation = (
                spots[step, asset],
                spots[step + 1, asset],
                shocks[step, asset],
                deviations[step, asset],
            )
            mean, large = carry[step, asset] - 0.5 * deviation * deviation, deviation > SMALL / 4
            for p in range(0 if large else z.size):
                move = mean + deviation * z[p]
                after[p] = before[p] * small_exp(move)
                large |= abs(move) > SMALL
            for p in range(z.size if large else 0):
                after[p] = before[p] * exp(mean + deviation * z[p])
