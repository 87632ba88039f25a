"""Hull and White's (1990) short rate: dr = (θ(t) - a r) dt + σ dW, where θ makes it fit today's curve."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, Tag
from scipy import special

from pricing.arrays import Array
from pricing.schema import AnyCase, Correlation, Frozen, Numeric, by_shape

# A normal volatility of rates is about 0.01, so one beyond this was surely meant as a percentage.
_MOST_VOLATILITY = 0.2


class HullWhite(Frozen):
    """A random short rate, whose bond prices today are those of `rate`."""

    type: Annotated[Literal["hull_white"], AnyCase]
    """The kind of model."""
    mean_reversion: Annotated[float, Field(ge=0, le=20), Numeric]
    """The speed of mean reversion, a year."""
    volatility: Annotated[float, Field(ge=0, le=_MOST_VOLATILITY), Numeric]
    """The volatility of the short rate: absolute, a year, as a decimal (0.01 is 100 basis points)."""
    correlation: Annotated[
        Annotated[Correlation, Tag("<scalar>")] | Annotated[tuple[Correlation, ...], Tag("<list>")],
        by_shape("a number or a list"),
    ] = 0.0
    """The short rate's correlation with each spot: one number for all, or a list with one for each asset."""

    def correlation_with(self, place: int) -> float:
        return self.correlation[place] if isinstance(self.correlation, tuple) else self.correlation

    def duration(self, years: Array | float) -> Array:
        """Return B: how far the log of a bond with so long to run falls for each unit that the short rate rises."""
        return np.asarray(years * special.exprel(-self.mean_reversion * years))

    def variance(self, years: Array | float) -> Array:
        """Return the variance of the short rate, so many years from today."""
        return np.asarray(self.volatility**2 * years * special.exprel(-2 * self.mean_reversion * years))
