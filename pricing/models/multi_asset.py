"""dSᵢ = (r - qᵢ) Sᵢ dt + σᵢ(t) Sᵢ dWᵢ, with dWᵢ dWⱼ = ρᵢⱼ dt."""

from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, Tag, model_validator

from pricing.arrays import Matrix
from pricing.errors import refuse
from pricing.limits import MAX_ASSETS
from pricing.market import curves
from pricing.market.curves import RateCurve, VolatilityCurve
from pricing.models.base import Asset, AssetModel, Model, Shift, Traits
from pricing.models.black_scholes import BlackScholes
from pricing.schema import AnyCase, Correlation, by_shape, require_length

_ROUNDING = 1e-9
_MAX_SUGGESTED = 6


class LognormalAsset(Asset):
    """A `black_scholes` model without a rate."""

    type: Annotated[Literal["black_scholes"], AnyCase] = "black_scholes"
    """The kind of asset."""
    volatility: VolatilityCurve
    """A year, as a decimal; or a curve of implied volatilities."""

    def under(self, rate: RateCurve) -> AssetModel:
        return BlackScholes.model_construct(rate=rate, **dict(self))


class MultiAsset(Model):
    """Correlated lognormal assets."""

    type: Literal["multi_asset"]
    """The kind of model."""
    assets: Annotated[tuple[LognormalAsset, ...], Field(min_length=1, max_length=MAX_ASSETS)]
    """In the order of the weights, the correlations and the Greeks."""
    correlation: Annotated[
        Annotated[Correlation, Tag("<scalar>")] | Annotated[tuple[tuple[Correlation, ...], ...], Tag("<list>")],
        by_shape("a number or a matrix"),
    ]
    """Of the Brownian motions: a positive semi-definite matrix, or one number for all pairs."""

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        if isinstance(self.correlation, tuple):
            require_length(self.correlation, len(self.assets), "/correlation", "asset")
            for index, row in enumerate(self.correlation):
                require_length(row, len(self.assets), f"/correlation/{index}", "asset")
        matrix = self.correlation_matrix
        for i in np.flatnonzero(np.diag(matrix) < 1 - _ROUNDING):
            raise refuse(f"/correlation/{i}/{i}", "The diagonal must be 1.")
        for i, j in np.argwhere(abs(matrix - matrix.T) > _ROUNDING):
            raise refuse(f"/correlation/{i}/{j}", f"The matrix must be symmetric: make this equal to [{j}][{i}].")
        if (smallest := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
            mend = "Move the correlations towards 0."
            if len(matrix) <= _MAX_SUGGESTED:
                mend = f"The nearest valid matrix is {_nearest_correlation(matrix).tolist()}."
            raise refuse(
                "/correlation", f"Not positive semi-definite: the smallest eigenvalue is {smallest:.6g}. {mend}"
            )
        return self

    @cached_property
    def asset_models(self) -> tuple[AssetModel, ...]:
        return tuple(asset.under(self.rate) for asset in self.assets)

    @cached_property
    def traits(self) -> Traits:
        return self.asset_models[0].traits

    @cached_property
    def correlation_matrix(self) -> Matrix:
        if isinstance(self.correlation, tuple):
            return np.array(self.correlation)
        return np.where(np.eye(len(self.assets)), 1.0, self.correlation)

    @cached_property
    def loadings(self) -> Matrix:
        values, vectors = np.linalg.eigh(self.correlation_matrix)
        if values[0] > _ROUNDING:
            return np.linalg.cholesky(self.correlation_matrix)
        kept = values > _ROUNDING
        return np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))

    def shifted(self, shift: Shift) -> Self:
        assets = []
        for index, asset in enumerate(self.assets):
            spot, volatility = shift.of_asset(index)
            volatilities = curves.shifted(asset.volatility, volatility, floor=0.0)
            assets.append(asset.model_copy(update={"spot": asset.spot * (1 + spot), "volatility": volatilities}))
        moved = self.with_fields(assets=tuple(assets), rate=curves.shifted(self.rate, shift.rate))
        moved.__dict__.update(loadings=self.loadings, correlation_matrix=self.correlation_matrix)
        return moved


def _nearest_correlation(matrix: Matrix) -> Matrix:
    """Higham's (2002) alternating projections, then pulled in so that six digits of it are still valid."""
    nearest, correction = matrix, np.zeros_like(matrix)
    for _ in range(500):
        values, vectors = np.linalg.eigh(nearest - correction)
        projected = (vectors * np.maximum(values, 0.0)) @ vectors.T
        nearest, correction = projected.copy(), projected - (nearest - correction)
        np.fill_diagonal(nearest, 1.0)
    return np.where(np.eye(len(matrix)), 1.0, np.round((nearest + nearest.T) / 2 * (1 - 5e-6), 6))
