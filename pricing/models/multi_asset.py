"""Assets of any kinds, whose spots' Brownian motions have dWᵢ dWⱼ = ρᵢⱼ dt.

A Heston variance is driven by ρ times its own spot's motion, and by noise of its own. Jumps are independent.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from pricing.arrays import Matrix
from pricing.errors import RequestError, refuse
from pricing.limits import MAX_ASSETS, MAX_MARKET_ASSETS
from pricing.models.base import AssetModel, Model, Traits
from pricing.models.black_scholes import BlackScholes, LognormalAsset, LognormalDiffusion
from pricing.models.exchange_rates import check_exchange_rates, linked, places_of_exchange_rates
from pricing.models.heston import Heston, HestonAsset
from pricing.models.inputs import Place, moved
from pricing.models.local_vol import LocalVol, LocalVolAsset
from pricing.models.merton import Merton, MertonAsset
from pricing.models.shift import Shift
from pricing.schema import AnyCaseTag, Correlation, by_shape, require_length

_ROUNDING = 1e-9
_MAX_SUGGESTED = 6


_MODELS: dict[str, type[AssetModel]] = {
    "black_scholes": BlackScholes,
    "merton": Merton,
    "local_vol": LocalVol,
    "heston": Heston,
}


def _with_type(asset: Any) -> Any:
    if not isinstance(asset, dict):
        raise ValueError("Expected a JSON object.")
    if (kind := asset.get("type")) is None:
        return asset | {"type": "black_scholes"}
    if not isinstance(kind, str) or kind not in _MODELS:
        raise refuse("/type", f"Unknown type. An asset of a basket is one of: {', '.join(_MODELS)}.")
    return asset


AnyAsset = Annotated[
    Annotated[LognormalAsset, Tag("<black_scholes>")]
    | Annotated[MertonAsset, Tag("<merton>")]
    | Annotated[LocalVolAsset, Tag("<local_vol>")]
    | Annotated[HestonAsset, Tag("<heston>")],
    Discriminator(lambda asset: f"<{asset['type']}>"),
    BeforeValidator(_with_type),
    AnyCaseTag,
]


class MultiAsset(Model):
    """Correlated assets, of any mix of kinds."""

    type: Literal["multi_asset"]
    """The kind of model."""
    assets: Annotated[tuple[AnyAsset, ...], Field(min_length=1, max_length=MAX_MARKET_ASSETS)]
    """Models without a rate, in the order of weights, correlations and Greeks. Over 100 only in a book."""
    correlation: Annotated[
        Annotated[Correlation, Tag("<scalar>")] | Annotated[tuple[tuple[Correlation, ...], ...], Tag("<list>")],
        by_shape("a number or a matrix"),
    ]
    """Of the spots' Brownian motions: a positive semi-definite matrix, or one number for all pairs."""

    @model_validator(mode="after")
    def _check_names_differ(self) -> Self:
        places: dict[str, int] = {}
        for place, asset in enumerate(self.assets):
            if asset.name is not None and (first := places.setdefault(asset.name, place)) != place:
                raise refuse(f"/assets/{place}/name", f"Asset {first} has this name too. Give each its own.")
        return self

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
        sent = ((_MODELS[asset.type], asset.model_fields_set, asset.fields()) for asset in self.assets)
        return self._linked([kind.model_construct(given, rate=self.rate, **fields) for kind, given, fields in sent])

    @cached_property
    def exchange_rates(self) -> dict[int, int]:
        return places_of_exchange_rates(self.assets)

    def _linked(self, assets: Sequence[AssetModel]) -> tuple[AssetModel, ...]:
        """Each quanto gets the numbers that its exchange rate has among these."""
        quantos = {
            place: linked(assets[place], assets[other], float(self.correlation_matrix[place, other]))
            for place, other in self.exchange_rates.items()
        }
        return tuple(quantos.get(place, asset) for place, asset in enumerate(assets))

    def completed(self) -> Self:
        """Quantos come last, since their forwards grow at the yields of their exchange rates."""
        check_exchange_rates(self)
        assets = list(self.asset_models)
        for are_quantos in (False, True):
            assets = list(self._linked(assets))
            for place in (place for place in range(len(assets)) if (place in self.exchange_rates) == are_quantos):
                try:
                    assets[place] = assets[place].completed()
                except RequestError as error:
                    raise error.under(f"/assets/{place}") from None
        return self.with_derived(assets=self._terms_of(assets))

    def _terms_of(self, assets: Sequence[AssetModel]) -> tuple[AnyAsset, ...]:
        pairs = zip(self.assets, assets, strict=True)
        return tuple(old.with_derived(**{name: getattr(new, name) for name in old.fields()}) for old, new in pairs)

    @cached_property
    def traits(self) -> Traits:
        each = [asset.traits for asset in self.asset_models]
        if len(each) == 1:
            return each[0]
        are_lognormal = all(isinstance(asset, LognormalDiffusion) for asset in self.asset_models)
        schemes = sorted(
            dict.fromkeys(name for traits in each for name in traits.schemes), key=lambda name: name != "exact"
        )
        return Traits(
            # A step of Heston's has the right law, but its covariance with other assets only to first order.
            orders={scheme: None if are_lognormal and scheme == "exact" else 1.0 for scheme in schemes},
            step_nanoseconds=sum(traits.step_nanoseconds for traits in each) / len(each),
            schemes_in_spot=tuple({scheme: None for traits in each for scheme in traits.schemes_in_spot}),
            is_lognormal=all(traits.is_lognormal for traits in each),
            is_scale_free=all(traits.is_scale_free for traits in each),
            takes_single_normals=all(traits.takes_single_normals for traits in each),
            has_exact_bridges=all(traits.is_lognormal for traits in each),
            variance_can_vanish=any(traits.variance_can_vanish for traits in each),
            has_random_drift=any(traits.has_random_drift for traits in each),
            reports_free_noise=are_lognormal,
            rough_greeks=frozenset().union(*(traits.rough_greeks for traits in each)),
        )

    @cached_property
    def correlation_matrix(self) -> Matrix:
        if isinstance(self.correlation, tuple):
            return np.array(self.correlation)
        return np.where(np.eye(len(self.assets)), 1.0, self.correlation)

    @cached_property
    def loadings(self) -> Matrix:
        """After the factors behind the spots comes one for each variance, which moves no spot."""
        if len(self.assets) == 1:
            return self.asset_models[0].loadings
        values, vectors = np.linalg.eigh(self.correlation_matrix)
        kept = values > _ROUNDING
        spots = np.linalg.cholesky(self.correlation_matrix) if kept.all() else vectors[:, kept] * np.sqrt(values[kept])
        variances = sum(asset.loadings.size - 1 for asset in self.asset_models)
        return np.ascontiguousarray(np.pad(spots, ((0, 0), (0, variances))))

    def with_assets(self, assets: tuple[AssetModel, ...]) -> Self:
        assets = self._linked(assets)
        model = self.with_fields(assets=self._terms_of(assets), rate=assets[0].rate)
        model.__dict__.update(asset_models=assets, loadings=self.loadings, correlation_matrix=self.correlation_matrix)
        return model

    def selected(self, places: Sequence[int]) -> Self:
        """Of these assets alone, in this order."""
        correlation = self.correlation
        if isinstance(correlation, tuple):
            correlation = tuple(tuple(correlation[i][j] for j in places) for i in places)
        return self.with_fields(assets=tuple(self.assets[place] for place in places), correlation=correlation)

    def _with_correlation_moved(self, entry: Place, amount: float) -> Self:
        correlation = moved(self.correlation, entry, amount)
        model = self.with_fields(correlation=moved(correlation, entry[::-1], amount) if entry else correlation)
        model.__dict__.update(asset_models=model._linked(self.asset_models))
        return model

    def shifted(self, shift: Shift) -> Self:
        if shift.place[:1] == ("correlation",):
            return self._with_correlation_moved(shift.place[1:], shift.amount)
        pairs = ((asset, shift.on_asset(place)) for place, asset in enumerate(self.asset_models))
        return self.with_assets(tuple(asset.shifted(move) if move else asset for asset, move in pairs))


def check_count(model: object, mend: str = "Send only those that are needed.") -> None:
    """For a model that is to be simulated whole."""
    if isinstance(model, MultiAsset) and len(model.assets) > MAX_ASSETS:
        raise refuse("/model/assets", f"One simulation takes at most {MAX_ASSETS} assets. {mend}")


def check_chains(model: object) -> None:
    """For a model whose assets are all needed. A fit would raise the same faults, but only later."""
    for place, asset in enumerate(model.asset_models if isinstance(model, Model) else ()):
        if isinstance(asset, LocalVol) and asset.is_on_quotes and (faults := asset.market.quotes.faults):
            raise RequestError(*faults).under("/model/surface" if asset is model else f"/model/assets/{place}/surface")


def _nearest_correlation(matrix: Matrix) -> Matrix:
    """Higham's (2002) alternating projections, then pulled in so that six digits of it are still valid."""
    nearest, correction = matrix, np.zeros_like(matrix)
    for _ in range(500):
        values, vectors = np.linalg.eigh(nearest - correction)
        projected = (vectors * np.maximum(values, 0.0)) @ vectors.T
        nearest, correction = projected.copy(), projected - (nearest - correction)
        np.fill_diagonal(nearest, 1.0)
    return np.where(np.eye(len(matrix)), 1.0, np.round((nearest + nearest.T) / 2 * (1 - 5e-6), 6))
