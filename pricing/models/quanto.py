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
    """That currency's risk-free rate. A future needs none."""
    fx_volatility: Volatility | None = None
    """Of the exchange rate: a year, as a decimal."""
    correlation: Correlation | None = None
    """Of the asset with the exchange rate, which is payment currency for one unit of the asset's."""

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
        """A scenario may correlate an asset with its `fx`, so that counts as a drag even where it is 0 today."""
        return bool(self.drag or self.fx)

    @property
    def follows_path(self) -> bool:
        """Whether the drag is read off the exchange rate's path. See exchange_rates.py."""
        return False

    @property
    def fx_volatilities(self) -> Curve:
        """Unless it `follows_path`."""
        return self.fx_volatility or 0.0


class LinkedQuanto(Quanto):
    """With the numbers of its `fx` filled in. It has an `fx_volatility` only if that asset's is flat."""

    fx_curve: ImpliedVolatilities | None = None
    """If both are lognormal, so that the drag is known today."""

    @property
    def follows_path(self) -> bool:
        return self.fx_volatility is None and self.fx_curve is None

    @property
    def fx_volatilities(self) -> Curve:
        return self.fx_curve or super().fx_volatilities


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


def with_drag_within(diffusion: Diffusion, stepping: Stepping, drag: float, loadings: Vector) -> Diffusion:
    """The spot's Brownian motion drifts by -`drag`, and its drivers by that times their `loadings`."""
    shifts = np.outer(drag * np.sqrt(stepping.grid.lengths), loadings)[:, :, None]

    def diffuse(normals: Cube, extras: Matrix, start: Start, steps: slice) -> Diffused:
        found = diffusion(normals - shifts[steps].astype(normals.dtype), extras, start, steps)
        return replace(found, free=found.free and replace(found.free, normals=normals[-len(found.free.normals) :]))

    return diffuse
