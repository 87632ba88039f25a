"""Assets of any kinds, whose spots' Brownian motions have dWᵢ dWⱼ = ρᵢⱼ dt.

A variance is driven by ρ times its asset's spot's motion, and by further noise, which `variance_correlation` ties to
that of the other variances. Jumps are independent.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from pricing.arrays import Matrix
from pricing.errors import Notice, RequestError, refuse
from pricing.limits import MAX_ASSETS, MAX_MARKET_ASSETS
from pricing.models.base import AssetModel, Model, Traits
from pricing.models.black_scholes import BlackScholes, LognormalAsset, LognormalDiffusion
from pricing.models.exchange_rates import check_exchange_rates, linked, places_of_exchange_rates
from pricing.models.heston import Heston, HestonAsset, RandomVariance
from pricing.models.inputs import MATRICES, Place, moved
from pricing.models.local_vol import LocalVol, LocalVolAsset
from pricing.models.merton import Merton, MertonAsset
from pricing.models.shift import Shift
from pricing.models.stochastic_local_vol import StochasticLocalVol, StochasticLocalVolAsset
from pricing.models.surface_model import SurfaceModel
from pricing.schema import AnyCaseTag, Correlation, by_shape, require_length

_ROUNDING = 1e-9
_MAX_SUGGESTED = 6


_MODELS: dict[str, type[AssetModel]] = {
    "black_scholes": BlackScholes,
    "merton": Merton,
    "local_vol": LocalVol,
    "heston": Heston,
    "stochastic_local_vol": StochasticLocalVol,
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
    | Annotated[HestonAsset, Tag("<heston>")]
    | Annotated[StochasticLocalVolAsset, Tag("<stochastic_local_vol>")],
    Discriminator(lambda asset: f"<{asset['type']}>"),
    BeforeValidator(_with_type),
    AnyCaseTag,
]
Correlations = Annotated[
    Annotated[Correlation, Tag("<scalar>")] | Annotated[tuple[tuple[Correlation, ...], ...], Tag("<list>")],
    by_shape("a number or a matrix"),
]


def _as_matrix(given: Correlations, size: int) -> Matrix:
    return np.array(given) if isinstance(given, tuple) else np.where(np.eye(size), 1.0, given)


def _among(given: Correlations, places: Sequence[int]) -> Correlations:
    return tuple(tuple(given[i][j] for j in places) for i in places) if isinstance(given, tuple) else given


def _check_matrix(given: Correlations, size: int, pointer: str) -> None:
    if isinstance(given, tuple):
        require_length(given, size, pointer, "asset")
        for index, row in enumerate(given):
            require_length(row, size, f"{pointer}/{index}", "asset")
    matrix = _as_matrix(given, size)
    for i in np.flatnonzero(np.diag(matrix) < 1 - _ROUNDING):
        raise refuse(f"{pointer}/{i}/{i}", "The diagonal must be 1.")
    for i, j in np.argwhere(abs(matrix - matrix.T) > _ROUNDING):
        raise refuse(f"{pointer}/{i}/{j}", f"The matrix must be symmetric: make this equal to [{j}][{i}].")
    if (smallest := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        mend = "Move the correlations towards 0."
        if len(matrix) <= _MAX_SUGGESTED:
            mend = f"The nearest valid matrix is {_nearest_correlation(matrix).tolist()}."
        raise refuse(pointer, f"Not positive semi-definite: the smallest eigenvalue is {smallest:.6g}. {mend}")


def _root_of(matrix: Matrix) -> Matrix:
    """A square root of the matrix, with only as many columns as the matrix has rank."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _ROUNDING
    return np.asarray(np.linalg.cholesky(matrix) if kept.all() else vectors[:, kept] * np.sqrt(values[kept]))


class MultiAsset(Model):
    """Correlated assets, of any mix of kinds."""

    type: Literal["multi_asset"]
    """The kind of model."""
    assets: Annotated[tuple[AnyAsset, ...], Field(min_length=1, max_length=MAX_MARKET_ASSETS)]
    """Models without a rate, in the order of weights, correlations and Greeks. Only a book may have over 100."""
    correlation: Correlations
    """The correlation of the spots' Brownian motions: a positive semi-definite matrix, or one number for all pairs."""
    variance_correlation: Correlations = 0.0
    """The correlation between the parts of the variances' noise that are independent of their spots.

    A matrix has a row for every asset.
    """

    @model_validator(mode="after")
    def _check_names_differ(self) -> Self:
        places: dict[str, int] = {}
        for place, asset in enumerate(self.assets):
            if asset.name is not None and (first := places.setdefault(asset.name, place)) != place:
                raise refuse(f"/assets/{place}/name", f"Asset {first} has this name too. Give each its own.")
        return self

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        _check_matrix(self.correlation, len(self.assets), "/correlation")
        if isinstance(self.variance_correlation, tuple):
            _check_matrix(self.variance_correlation, len(self.assets), "/variance_correlation")
        elif self.variance_correlation and self._with_variances:
            _check_matrix(self.variance_correlation, len(self._with_variances), "/variance_correlation")
        return self

    @cached_property
    def _with_variances(self) -> list[int]:
        return [place for place, asset in enumerate(self.assets) if issubclass(_MODELS[asset.type], RandomVariance)]

    @cached_property
    def asset_models(self) -> tuple[AssetModel, ...]:
        def model_of(place: int, asset: AnyAsset) -> AssetModel:
            rates = self.rate_model and self.rate_model.with_fields(correlation=self.rate_model.correlation_with(place))
            return _MODELS[asset.type].model_construct(
                asset.model_fields_set, rate=self.rate, rate_model=rates, **asset.fields()
            )

        return self._linked([model_of(*pair) for pair in enumerate(self.assets)])

    @cached_property
    def exchange_rates(self) -> dict[int, int]:
        return places_of_exchange_rates(self.assets)

    def _linked(self, assets: Sequence[AssetModel]) -> tuple[AssetModel, ...]:
        """The `assets`, with each quanto given the numbers that its exchange rate has among them."""
        quantos = {
            place: linked(assets[place], assets[other], float(self.correlation_matrix[place, other]))
            for place, other in self.exchange_rates.items()
        }
        return tuple(quantos.get(place, asset) for place, asset in enumerate(assets))

    def completed(self) -> Self:
        """The model with each asset completed. Quantos come last, as they grow at their exchange rates' yields."""
        check_exchange_rates(self)
        if not self.meets_rate_correlations:
            detail = "No rate can have these correlations with spots that have theirs. Move them towards 0."
            raise refuse("/rate_model/correlation", detail)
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
        asset_traits = [asset.traits for asset in self.asset_models]
        if len(asset_traits) == 1:
            return asset_traits[0]
        are_lognormal = all(isinstance(asset, LognormalDiffusion) for asset in self.asset_models)
        schemes = sorted(
            dict.fromkeys(name for traits in asset_traits for name in traits.schemes), key=lambda name: name != "exact"
        )
        traits = Traits(
            # A step of Heston's has the right law, but its covariance with other assets only to first order.
            orders={scheme: None if are_lognormal and scheme == "exact" else 1.0 for scheme in schemes},
            step_nanoseconds=sum(traits.step_nanoseconds for traits in asset_traits) / len(asset_traits),
            schemes_in_spot=tuple({scheme: None for traits in asset_traits for scheme in traits.schemes_in_spot}),
            is_lognormal=all(traits.is_lognormal for traits in asset_traits),
            is_scale_free=all(traits.is_scale_free for traits in asset_traits),
            takes_single_normals=all(traits.takes_single_normals for traits in asset_traits),
            has_exact_bridges=all(traits.is_lognormal for traits in asset_traits),
            variance_can_vanish=any(traits.variance_can_vanish for traits in asset_traits),
            has_random_drift=any(traits.has_random_drift for traits in asset_traits),
            reports_free_noise=are_lognormal,
            first_grid_factor=max(traits.first_grid_factor for traits in asset_traits),
            rough_greeks=frozenset().union(*(traits.rough_greeks for traits in asset_traits)),
        )
        return traits.with_random_rates() if self.random_rates else traits

    @cached_property
    def correlation_matrix(self) -> Matrix:
        return _as_matrix(self.correlation, len(self.assets))

    @cached_property
    def variance_matrix(self) -> Matrix:
        return _as_matrix(_among(self.variance_correlation, self._with_variances), len(self._with_variances))

    @cached_property
    def loadings(self) -> Matrix:
        """[asset, factor]. The spots' factors come first. Those of the variances and any random rate move no spot."""
        if len(self.assets) == 1:
            return self.asset_models[0].loadings
        others = len(self._with_variances) + bool(self.random_rates)
        return np.ascontiguousarray(np.pad(_root_of(self.correlation_matrix), ((0, 0), (0, others))))

    @cached_property
    def variance_loadings(self) -> Matrix:
        if len(self.assets) == 1:
            return super().variance_loadings
        loadings, count = np.zeros((len(self._with_variances), self.loadings.shape[1])), len(self._with_variances)
        if count:
            root, first = _root_of(self.variance_matrix), loadings.shape[1] - bool(self.random_rates) - count
            loadings[:, first : first + root.shape[1]] = root
        return loadings

    def notices(self, horizon: float) -> Iterator[Notice]:
        yield from super().notices(horizon)
        used = np.count_nonzero(self.variance_matrix) - len(self._with_variances)
        sent = self.variance_correlation
        is_unused = np.count_nonzero(sent) - len(sent) > used if isinstance(sent, tuple) else sent and not used
        if is_unused and len(self.assets) > 1:
            message = "`variance_correlation` plays a part only between heston and stochastic_local_vol assets."
            yield Notice("unused_field", message)

    def with_assets(self, assets: tuple[AssetModel, ...]) -> Self:
        assets = self._linked(assets)
        model = self.with_fields(assets=self._terms_of(assets), rate=assets[0].rate)
        model.__dict__.update(asset_models=assets, correlation_matrix=self.correlation_matrix)
        if len(assets) > 1:  # One asset alone has the loadings of its own parameters.
            model.__dict__.update(loadings=self.loadings)
        return model

    def selected(self, places: Sequence[int]) -> Self:
        """The model of these assets alone, in this order."""
        rates = self.rate_model
        if rates and isinstance(rates.correlation, tuple):
            rates = rates.with_fields(correlation=tuple(map(rates.correlation_with, places)))
        return self.with_fields(
            assets=tuple(self.assets[place] for place in places),
            correlation=_among(self.correlation, places),
            variance_correlation=_among(self.variance_correlation, places),
            rate_model=rates,
        )

    def _with_matrix_moved(self, name: str, entry: Place, amount: float) -> Self:
        matrix = moved(getattr(self, name), entry, amount)
        model = self.with_fields(**{name: moved(matrix, entry[::-1], amount) if entry else matrix})
        model.__dict__.update(asset_models=model._linked(self.asset_models))
        return model

    def shifted(self, shift: Shift) -> Self:
        if shift.place and shift.place[0] in MATRICES:
            return self._with_matrix_moved(str(shift.place[0]), shift.place[1:], shift.amount)
        if shift.moves_rate_model:
            return cast(Self, moved(self, shift.place, shift.amount))
        pairs = ((asset, shift.on_asset(place)) for place, asset in enumerate(self.asset_models))
        return self.with_assets(tuple(asset.shifted(move) if move else asset for asset, move in pairs))


def check_count(model: object, mend: str = "Send only those that are needed.") -> None:
    """Refuse a model that is to be simulated whole, if it has too many assets for one simulation."""
    if isinstance(model, MultiAsset) and len(model.assets) > MAX_ASSETS:
        raise refuse("/model/assets", f"One simulation takes at most {MAX_ASSETS} assets. {mend}")


def check_chains(model: object) -> None:
    """Raise any faults in the quotes of a model whose assets are all needed. A fit would raise them too, but later."""
    for place, asset in enumerate(model.asset_models if isinstance(model, Model) else ()):
        if isinstance(asset, SurfaceModel) and asset.is_on_quotes and (faults := asset.market.quotes.faults):
            raise RequestError(*faults).under("/model/surface" if asset is model else f"/model/assets/{place}/surface")


def _nearest_correlation(matrix: Matrix) -> Matrix:
    """The nearest correlation matrix, by Higham's (2002) alternating projections.

    It is shrunk a little, so that it is still valid when rounded to six digits.
    """
    nearest, correction = matrix, np.zeros_like(matrix)
    for _ in range(500):
        values, vectors = np.linalg.eigh(nearest - correction)
        projected = (vectors * np.maximum(values, 0.0)) @ vectors.T
        nearest, correction = projected.copy(), projected - (nearest - correction)
        np.fill_diagonal(nearest, 1.0)
    return np.where(np.eye(len(matrix)), 1.0, np.round((nearest + nearest.T) / 2 * (1 - 5e-6), 6))
