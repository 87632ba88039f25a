"""Fitting a model's quoted surfaces before its paths are drawn. The fits then travel with the model."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

from pricing.errors import RequestError, overflow_refused
from pricing.estimation.run import Run, Task
from pricing.market.local_fit import Fit
from pricing.models.base import Model
from pricing.models.local_vol import LocalVol
from pricing.models.multi_asset import MultiAsset
from pricing.result import SurfaceFit


@dataclass(frozen=True, eq=False)
class _Fitting(Task):
    def __call__(self, part: tuple[str, LocalVol]) -> list[Fit]:
        pointer, asset = part
        try:
            with overflow_refused(""):
                asset.fit.check(asset.market)
        except RequestError as error:
            raise error.under(pointer) from None
        return [asset.fit]


@dataclass(frozen=True, eq=False)
class _Trying(_Fitting):
    def __call__(self, part: tuple[str, LocalVol]) -> list[Fit]:
        with suppress(RequestError):
            return super().__call__(part)
        return []


def _on_quotes(model: Model) -> dict[int, LocalVol]:
    assets = enumerate(model.asset_models)
    return {place: asset for place, asset in assets if isinstance(asset, LocalVol) and asset.is_on_quotes}


def fits_of(assets: dict[str, LocalVol], run: Run) -> list[Fit]:
    """The keys are pointers to their quotes."""
    return run.gather(_Fitting(), list(assets.items()), whole=True)


def unfitted(model: Model) -> dict[int, LocalVol]:
    return {place: asset for place, asset in _on_quotes(model).items() if not asset.holds_its_fit}


def _holding(model: Model, found: Sequence[Fit]) -> Model:
    fits = {fit.key: fit for fit in found}
    held = {
        at: asset.holding(fits[asset.market.key]) for at, asset in unfitted(model).items() if asset.market.key in fits
    }
    return (
        model.with_assets(tuple(held.get(at, asset) for at, asset in enumerate(model.asset_models))) if held else model
    )


def fitted(model: Model, run: Run) -> Model:
    if not (wanting := unfitted(model)):
        return model
    distinct = {asset.market.key: place for place, asset in reversed(wanting.items())}
    under = "/model/assets/{}/surface" if isinstance(model, MultiAsset) else "/model/surface"
    return _holding(model, fits_of({under.format(at): wanting[at] for at in distinct.values()}, run))


def fitted_where_possible(models: Sequence[Model], run: Run, places: Collection[int] | None = None) -> list[Model]:
    """Of the assets at these `places`, or of all. Those whose fit fails stay `unfitted`."""
    wanting = (own for model in models for at, own in unfitted(model).items() if places is None or at in places)
    parts = [("", asset) for asset in {asset.market.key: asset for asset in wanting}.values()]
    found = run.gather(_Trying(), parts, whole=True) if parts else []
    return [_holding(model, found) for model in models]


def surface_fits(model: Model) -> SurfaceFit | list[SurfaceFit] | None:
    found = []
    for place, asset in _on_quotes(model).items():
        sizes = SurfaceFit.of(asset.fit.errors, asset.market.distances)
        found.append(sizes.model_copy(update={"asset": place, "name": asset.name}) if model is not asset else sizes)
    return (found if isinstance(model, MultiAsset) else found[0]) if found else None
