"""An asset that is quoted in another currency, and paid one for one.

Under the payment currency's measure it drifts at its own currency's rate, less its yield, less its covariance with the
exchange rate (Reiner, 1992). That last part is known today only if its volatility is.
"""

from dataclasses import replace

import numpy as np

from pricing.arrays import Cube, Matrix
from pricing.market.curves import RateCurve
from pricing.models.stepping import Diffused, Diffusion, Start, Stepping
from pricing.schema import Correlation, Frozen, Volatility


class Quanto(Frozen):
    """The currency that an asset is quoted in, if it is paid one for one in another."""

    rate: RateCurve | None = None
    """That currency's risk-free rate. A future needs none."""
    fx_volatility: Volatility
    """Of the exchange rate: a year, as a decimal."""
    correlation: Correlation
    """Of the asset with the exchange rate, which is payment currency for one unit of the asset's."""


def with_drag_after(diffusion: Diffusion, stepping: Stepping, drag: float) -> Diffusion:
    """For returns that are free of the spot's level: each step falls by `drag` × its own volatility × its length."""
    lengths = stepping.grid.lengths[:, None, None]

    def diffuse(normals: Cube, extras: Matrix, start: Start, steps: slice) -> Diffused:
        found = diffusion(normals, extras, start, steps)
        known = found.volatilities
        integrals = np.sqrt(lengths[steps] * found.variances) if known is None else lengths[steps] * known
        found.logs[1:] -= drag * np.cumsum(integrals, axis=0)
        return found

    return diffuse


def with_drag_within(diffusion: Diffusion, stepping: Stepping, drag: float) -> Diffusion:
    """For a spot that is driven by one Brownian motion alone: that motion drifts by -`drag`."""
    shifts = drag * np.sqrt(stepping.grid.lengths)[:, None, None]

    def diffuse(normals: Cube, extras: Matrix, start: Start, steps: slice) -> Diffused:
        found = diffusion(normals - shifts[steps].astype(normals.dtype), extras, start, steps)
        return replace(found, free=found.free and replace(found.free, normals=normals[-len(found.free.normals) :]))

    return diffuse
