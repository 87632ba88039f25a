"""Fitting a model's quoted surfaces before its paths are drawn. The fits then travel with the model."""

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


def _on_quotes(model: Model) -> dict[int, LocalVol]:
    assets = enumerate(model.asset_models)
    return {place: asset for place, asset in assets if isinstance(asset, LocalVol) and asset.is_on_quotes}


def fits_of(assets: dict[str, LocalVol], run: Run) -> list[Fit]:
    """The keys are pointers to their quotes."""
    return run.gather(_Fitting(), list(assets.items()), whole=True)


def fitted(model: Model, run: Run) -> Model:
    wanting = {place: asset for place, asset in _on_quotes(model).items() if not asset.holds_its_fit}
    if not wanting:
        return model
    distinct = {asset.market.key: place for place, asset in reversed(wanting.items())}
    under = "/model/assets/{}/surface" if isinstance(model, MultiAsset) else "/model/surface"
    fits = {fit.key: fit for fit in fits_of({under.format(at): wanting[at] for at in distinct.values()}, run)}
    held = {place: asset.holding(fits[asset.market.key]) for place, asset in wanting.items()}
    return model.with_assets(tuple(held.get(place, asset) for place, asset in enumerate(model.asset_models)))


def surface_fits(model: Model) -> SurfaceFit | list[SurfaceFit] | None:
    found = []
    for place, asset in _on_quotes(model).items():
        sizes = SurfaceFit.of(asset.fit.errors, asset.market.distances)
        found.append(sizes.model_copy(update={"asset": place, "name": asset.name}) if model is not asset else sizes)
    return (found if isinstance(model, MultiAsset) else found[0]) if found else None
