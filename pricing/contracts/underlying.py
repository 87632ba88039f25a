"""What a contract is written on: one series made from the assets' spots."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from pricing.arrays import Array, Indices, Matrix, Vector
from pricing.limits import MAX_ASSETS
from pricing.paths import Paths
from pricing.sampling.vector_math import exp_array, log_array
from pricing.schema import AnyCaseTag, ByType, Frozen, Number, Positive


class Basket(Frozen):
    """A weighted sum of the assets."""

    type: Literal["basket"]
    """The kind of underlying."""
    weights: Annotated[tuple[Number, ...], Field(min_length=1, max_length=MAX_ASSETS)]
    """Units of each asset. Negative ones make a spread."""

    def scales(self, assets: int) -> Vector:
        return np.array(self.weights)

    def linear_weights(self, assets: int) -> Vector | None:
        return self.scales(assets)

    @property
    def is_positive(self) -> bool:
        return min(self.weights) >= 0 < max(self.weights)

    def of(self, spots: Array) -> Array:
        """Return the basket's level [..., path], from spots [..., asset, path]."""
        return spots[..., 0, :] if self.weights == (1.0,) else np.asarray(np.array(self.weights) @ spots)

    def exposures(self, spots: Array) -> Array:
        """Return the slope of the underlying in each log-spot, as [..., asset, path]."""
        return np.asarray(spots * np.array(self.weights)[:, None])


class Extreme(Frozen):
    """The best or the worst of the assets."""

    type: Literal["max", "min"]
    """The kind of underlying."""
    weights: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=MAX_ASSETS)] | None = None
    """Units of each asset, 1 by default. One over each initial level compares performances."""

    def scales(self, assets: int) -> Vector:
        return np.ones(assets) if self.weights is None else np.array(self.weights)

    def linear_weights(self, assets: int) -> Vector | None:
        return self.scales(1) if assets == 1 else None

    @property
    def is_positive(self) -> bool:
        return True

    def _scaled(self, spots: Array) -> Array:
        return spots if self.weights is None else spots * np.array(self.weights)[:, None]

    def of(self, spots: Array) -> Array:
        return np.asarray((np.max if self.type == "max" else np.min)(self._scaled(spots), axis=-2))

    def exposures(self, spots: Array) -> Array:
        scaled = self._scaled(spots)
        leading = scaled == self.of(spots)[..., None, :]
        return np.asarray(scaled * leading / leading.sum(axis=-2, keepdims=True))


Underlying = Annotated[Basket | Extreme, ByType, AnyCaseTag]
THE_ASSET = Basket(type="basket", weights=(1.0,))


def follows_its_assets(underlying: Basket | Extreme | None, direction: int, assets: int) -> bool:
    """Whether the underlying's low (-1) or high (1) is the underlying of its assets' lows or highs.

    A basket's is not.
    """
    weights = (underlying and underlying.weights) or (1.0,) * assets
    is_of_one = sum(map(bool, weights)) == 1 and min(weights) >= 0
    return is_of_one or bool(underlying and underlying.type == ("max" if direction > 0 else "min"))


ABSORBED_LEVEL = 1e-295
"""A spot that has reached 0 is held at about e^-700, which is below this."""
TOUCH = 1e-13
"""A spot closer than this to a level touches it: equal numbers may differ by rounding once they are logs."""


def size_of(underlying: Basket | Extreme, spots: Vector) -> float:
    """Return the sum of the absolute exposures, which is positive even for a spread that nets to nothing."""
    return float(abs(underlying.exposures(spots[:, None])).sum()) or 1.0


def lead_of(underlying: Basket | Extreme, spots: Vector) -> float:
    """Return the lead of the best or the worst asset over the next. Where the two tie, the underlying has a kink."""
    if isinstance(underlying, Basket) or spots.size < 2:
        return np.inf
    first, second = np.sort(spots * underlying.scales(spots.size))[:: -1 if underlying.type == "max" else 1][:2]
    return 0.0 if abs(first - second) <= TOUCH * first else float(abs(first - second))


def log_levels(levels: Array) -> Array:
    """Return the levels' logs. A level of 0 is put where an absorbed spot lies, and a negative one out of reach."""
    return np.log(np.maximum(levels, ABSORBED_LEVEL), out=np.full(levels.shape, -np.inf), where=levels >= 0)


@dataclass(frozen=True)
class Track:
    """The underlying along a tile of paths.

    Between rows, the underlying's coordinate is taken to be a Brownian bridge. The coordinate is the underlying's log,
    or for a spread its level.
    """

    paths: Paths
    underlying: Basket | Extreme

    @cached_property
    def spots(self) -> Matrix:
        return self.underlying.of(self.paths.spots)

    @property
    def final(self) -> Vector:
        return self.underlying.of(self.paths.final_spots)

    def coordinates_at(self, rows: Indices) -> Matrix:
        if self.underlying is THE_ASSET:
            return self.paths.logs[rows, 0]
        spots = self.underlying.of(exp_array(self.paths.logs[rows]))
        return log_array(spots) if self.underlying.is_positive else spots

    @property
    def touch(self) -> float:
        """`TOUCH` in units of the coordinate.

        A spread's coordinate is its level, which is rounded by the size of its legs.
        """
        if self.underlying.is_positive:
            return TOUCH
        return TOUCH * float(abs(self.underlying.exposures(np.exp(self.paths.logs[0, :, :1]))).sum())

    def weighted_sum(self, by_row: Vector) -> Vector:
        asset_weights = self.underlying.linear_weights(len(self.paths.correlation))
        return (
            by_row @ self.spots if asset_weights is None else self.paths.sum_of_spots(by_row[:, None] * asset_weights)
        )

    @cached_property
    def coordinates(self) -> Matrix:
        if self.underlying is THE_ASSET:
            return self.paths.logs[:, 0]
        return log_array(self.spots) if self.underlying.is_positive else self.spots

    @property
    def variances(self) -> Matrix:
        """[step, path]: the coordinate's variance.

        With several assets, it is the mean of those at the step's two ends.
        """
        paths = self.paths
        if paths.logs.shape[1] == 1 and self.underlying.is_positive:
            return paths.for_each_path(paths.variances[:, 0])
        slopes = self.underlying.exposures(paths.spots)
        if self.underlying.is_positive:
            slopes /= self.spots[:, None] + 1e-300
        deviations = np.sqrt(paths.variances)
        at_ends = [
            (loadings * (paths.correlation @ loadings)).sum(axis=1)
            for loadings in (slopes[:-1] * deviations, slopes[1:] * deviations)
        ]
        return np.asarray(np.maximum(0.5 * (at_ends[0] + at_ends[1]), 0.0))

    @property
    def variance_slopes(self) -> Matrix:
        """[step, path]: the slope of each step's variance in the coordinate."""
        paths = self.paths
        if paths.skews is None or not self.underlying.is_positive:
            return np.zeros((paths.marks.size - 1, paths.count))
        return paths.for_each_path(paths.skews * np.diff(paths.times, axis=0))

    def coordinate_of(self, levels: Vector) -> Vector:
        return log_levels(levels) if self.underlying.is_positive else levels

    def level_of(self, coordinates: Vector) -> Vector:
        return exp_array(coordinates) if self.underlying.is_positive else coordinates
