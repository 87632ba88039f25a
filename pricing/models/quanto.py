"""An asset that is quoted in another currency, and paid one for one.

Under the payment currency's measure it drifts at its own currency's rate, less its yield, less its covariance with the
exchange rate (Reiner, 1992). That last part is known today only if its volatility is.
"""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from pricing.arrays import Cube, Matrix, Vector
from pricing.errors import refuse
from pricing.market.curves import Curve, ImpliedVolatilities, RateCurve
from pricing.models.stepping import Diffused, Diffusion, Start, Stepping
from pricing.schema import Correlation, Frozen, Volatility


class Quanto(Frozen):
    """The currency that an asset is quoted in, if it is paid one for one in another.

    Give `fx`, or else the other three fields.
    """

    fx: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """The `name` of the asset that is the exchange rate. Its `dividend_yield` is the foreign rate."""
    rate: RateCurve | None = None
    """The risk-free rate of the currency that the asset is quoted in. A future needs none."""
    fx_volatility: Volatility | None = None
    """The volatility of the exchange rate: a year, as a decimal."""
    correlation: Correlation | None = None
    """The asset's correlation with the exchange rate, which is in payment currency for one unit of the asset's."""

    @model_validator(mode="after")
    def _check_one_form(self) -> Self:
        for name in ("fx_volatility", "correlation", "rate"):
            if self.fx is not None and getattr(self, name) is not None:
                raise refuse(f"/{name}", "The model gives this for the exchange rate `fx`. Drop one of the two.")
            if self.fx is None and getattr(self, name) is None and name != "rate":
                raise refuse(f"/{name}", "This field is required, unless `fx` names the exchange rate as an asset.")
        return self

    @property
    def drag(self) -> float:
        """What each unit of the asset's volatility takes off its drift, if that is a constant."""
        return (self.correlation or 0.0) * (self.fx_volatility or 0.0)

    @property
    def has_drag(self) -> bool:
        """Whether there is a drag. An `fx` counts even at no correlation, since a scenario may correlate the two."""
        return bool(self.drag or self.fx)

    @property
    def follows_path(self) -> bool:
        """Whether the drag is read off the exchange rate's path. See exchange_rates.py."""
        return False

    @property
    def fx_volatilities(self) -> Curve:
        """The exchange rate's volatility, flat or as a curve. It does not apply if the quanto `follows_path`."""
        return self.fx_volatility or 0.0


class LinkedQuanto(Quanto):
    """A quanto with the numbers of its `fx` filled in. It has an `fx_volatility` only if that asset's is flat."""

    fx_curve: ImpliedVolatilities | None = None
    """The exchange rate's volatility curve, if it and the asset are both lognormal, so that the drag is known today."""

    @property
    def follows_path(self) -> bool:
        return self.fx_volatility is None and self.fx_curve is None

    @property
    def fx_volatilities(self) -> Curve:
        return self.fx_curve or super().fx_volatilities


def with_drag_after(diffusion: Diffusion, stepping: Stepping, drag: float) -> Diffusion:
    """A kernel whose steps each fall by `drag` × the step's volatility × its length.

    The returns of `diffusion` must be free of the spot's level.
    """
    lengths = stepping.grid.lengths[:, None, None]

    def diffuse(normals: Cube, extras: Matrix, start: Start, steps: slice) -> Diffused:
        diffused = diffusion(normals, extras, start, steps)
        volatilities = diffused.volatilities
        integrals = (
            np.sqrt(lengths[steps] * diffused.variances) if volatilities is None else lengths[steps] * volatilities
        )
        diffused.logs[1:] -= drag * np.cumsum(integrals, axis=0)
        return diffused

    return diffuse


def with_drag_within(diffusion: Diffusion, stepping: Stepping, drag: float, loadings: Vector) -> Diffusion:
    """A kernel in which the spot's Brownian motion drifts by -`drag`, and each driver by that times its loading."""
    shifts = np.outer(drag * np.sqrt(stepping.grid.lengths), loadings)[:, :, None]

    def diffuse(normals: Cube, extras: Matrix, start: Start, steps: slice) -> Diffused:
        diffused = diffusion(normals - shifts[steps].astype(normals.dtype), extras, start, steps)
        return replace(
            diffused, free=diffused.free and replace(diffused.free, normals=normals[-len(diffused.free.normals) :])
        )

    return diffuse
