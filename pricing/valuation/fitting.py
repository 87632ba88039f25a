"""Fitting a model's quoted surfaces before its paths are drawn. The fits then travel with the model."""

import math
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pricing.errors import Notice, RequestError, overflow_refused
from pricing.estimation.run import Run, Task
from pricing.market.fits import Fits
from pricing.market.leverage.fit import Leverage
from pricing.market.local_fit import Fit, PartFit, seconds_to_fit
from pricing.market.quick_fit import quick_fit_to
from pricing.market.targets import Targets, targets_of
from pricing.models.base import Model
from pricing.models.multi_asset import MultiAsset
from pricing.models.shift import Shift
from pricing.models.surface_model import SurfaceModel
from pricing.result import SurfaceFit
from pricing.valuation.heston_fit import fit_heston
from pricing.valuation.leverages import leverages_or_errors, seconds_to_lever

# A fit that would take longer than this is made in stages of that length, between which other work has its turn.
_STAGE_SECONDS = 0.5
# Fits of moved markets are made so many at a time, and count for this share of a run's progress.
_REFITTED_TOGETHER, _REFITS_PROGRESS = 12, 0.1
# The cost of a leverage whose horizon is not known yet is estimated for this many years.
_USUAL_HORIZON = 1.0


@dataclass(frozen=True, eq=False)
class _Fitting(Task):
    """One asset's fit, whose stages are the task's parts. The last stage gives the fit, or why there is none."""

    asset: SurfaceModel
    horizon: float = math.inf
    """If the asset was moved from one that had its fit, only the expiries that reach this time are fitted again."""

    @cached_property
    def _expiries(self) -> int:
        return len(self.asset.market.quotes.smiles_until(self.horizon))

    @cached_property
    def stages(self) -> int:
        return max(math.ceil(seconds_to_fit(self.asset.market.quotes, self.horizon) / _STAGE_SECONDS), 1)

    @cached_property
    def _targets(self) -> list[Targets]:
        self.asset.market.check()
        return targets_of(self.asset.market)[: self._expiries]

    def _advanced(self, stage: int, fit: PartFit) -> PartFit:
        for targets in self._targets[len(fit.rows) : (stage + 1) * len(self._targets) // self.stages]:
            fit = fit.with_next(self.asset.market, targets, self.asset.held_fit)
        return fit

    def __call__(self, part: tuple[int, PartFit]) -> PartFit | Fit | RequestError:
        (stage, so_far), market = part, self.asset.market
        try:
            with overflow_refused(""), np.errstate(all="ignore"):
                if stage + 1 < self.stages:
                    return self._advanced(stage, so_far)
                if self._expiries < len(market.quotes.smiles) and (held := self.asset.held_fit):
                    return self._advanced(stage, so_far).continued_by(held, market)
                fit = self._advanced(stage, so_far).finished(market) if stage else self.asset.fit
                fit.check(market)
                return fit
        except RequestError as error:
            return error


@dataclass(frozen=True, eq=False)
class _QuickFitting(Task):
    def __call__(self, asset: SurfaceModel) -> list[Fit | RequestError]:
        try:
            with overflow_refused(""), np.errstate(all="ignore"):
                near = asset.held_fit
                fit = quick_fit_to(asset.market, near) if near and near.rows else asset.fit
                fit.check(asset.market)
                return [fit]
        except RequestError as error:
            return [error]


def _fits_or_errors(assets: Sequence[SurfaceModel], run: Run, horizon: float = math.inf) -> list[Fit | RequestError]:
    """Each asset's fit, or why it has none. All the fits advance together, one stage in each round."""
    tasks = [_Fitting(asset, horizon) for asset in assets]

    def advance(reached: list[Any], stage: int) -> list[Any]:
        unfinished = [place for place, fit in enumerate(reached) if isinstance(fit, PartFit)]
        work = [(tasks[place], [(stage, reached[place])]) for place in unfinished]
        advanced = dict(zip(unfinished, run.gather_all(work, fewest=len(work)) if work else (), strict=True))
        return [advanced.get(place, fit) for place, fit in enumerate(reached)]

    return run.fold(max(task.stages for task in tasks), advance, [PartFit()] * len(tasks)) if tasks else []


def _on_surfaces(model: Model) -> dict[int, SurfaceModel]:
    return {place: asset for place, asset in enumerate(model.asset_models) if isinstance(asset, SurfaceModel)}


def _on_quotes(model: Model) -> dict[int, SurfaceModel]:
    return {place: asset for place, asset in _on_surfaces(model).items() if asset.is_on_quotes}


def fits_of(assets: dict[str, SurfaceModel], run: Run) -> list[Fit]:
    """The fit of each asset. The keys point to the assets' quotes, for the error that is raised if a fit fails."""
    fits = []
    for pointer, fit in zip(assets, _fits_or_errors(list(assets.values()), run), strict=True):
        if isinstance(fit, RequestError):
            raise fit.under(pointer)
        fits.append(fit)
    return fits


def seconds_of_fits(model: Model, horizon: float = math.inf) -> list[float]:
    """[asset]: the seconds that its fits take on one core, which is 0 for an asset that needs none."""

    def seconds(asset: SurfaceModel) -> float:
        of_quotes = seconds_to_fit(asset.market.quotes, horizon) if asset.is_on_quotes else 0.0
        held_until = asset.leverage.end if asset.leverage else _USUAL_HORIZON
        return of_quotes + seconds_to_lever(asset, horizon if horizon < math.inf else held_until)

    by_place = {place: seconds(asset) for place, asset in _on_surfaces(model).items()}
    return [by_place.get(place, 0.0) for place in range(len(model.asset_models))]


def doubt_of_fits(model: Model) -> float:
    """The largest `Fit.doubt` of the model's assets."""
    return max((asset.fit.doubt for asset in _on_quotes(model).values()), default=0.0)


def _lacks_fit(asset: SurfaceModel) -> bool:
    return asset.is_on_quotes and not asset.holds_its_fit


def unfitted(model: Model) -> dict[int, SurfaceModel]:
    assets = _on_surfaces(model).items()
    return {place: asset for place, asset in assets if _lacks_fit(asset) or asset.lacks_leverage()}


def _by_key(fits: Iterable[Fit | Leverage | RequestError]) -> Fits:
    return {fit.key: fit for fit in fits if not isinstance(fit, RequestError)}


def _holding(asset: SurfaceModel, fits: Fits) -> SurfaceModel:
    if _lacks_fit(asset) and isinstance(fit := fits.get(asset.market.key), Fit):
        asset = asset.holding(fit)
    if asset.needs_leverage and isinstance(leverage := fits.get(asset.leverage_key), Leverage):
        return asset.with_derived(leverage=leverage) if asset.lacks_leverage(leverage.end) else asset
    return asset


def _with_assets(model: Model, changed: Mapping[int, SurfaceModel]) -> Model:
    assets = tuple(changed.get(place, asset) for place, asset in enumerate(model.asset_models))
    return model if all(map(operator.is_, assets, model.asset_models)) else model.with_assets(assets)


def holding(model: Model, fits: Fits) -> Model:
    """The model, holding those of these fits that it lacks."""
    return _with_assets(model, {place: _holding(asset, fits) for place, asset in _on_surfaces(model).items()})


def with_parameters(asset: SurfaceModel, run: Run) -> SurfaceModel:
    """The asset with Heston's five parameters fitted, if they were left out.

    They stay as they are when the market moves. An error's pointer is into the quotes.
    """
    if not asset.lacks_parameters:
        return asset
    with overflow_refused(""):
        return asset.with_derived(**run.step(lambda: fit_heston(asset.market, run)[0]))


def _fitted_or_faults(
    models: Sequence[Model], horizon: float, run: Run, places: Collection[int] | None, quickly: bool
) -> tuple[list[Model], dict[int, RequestError]]:
    """The models with their fits, and any faults. Surfaces are fitted first, then variances, and then leverages.

    An asset that fails stays `unfitted`. The faults are by the asset's place, and point into its surface.
    """

    def chosen_assets(model: Model) -> dict[int, SurfaceModel]:
        return {place: asset for place, asset in _on_surfaces(model).items() if places is None or place in places}

    assets = {
        asset.market.key: asset for model in models for asset in chosen_assets(model).values() if _lacks_fit(asset)
    }
    quick = run.gather(_QuickFitting(), list(assets.values()), whole=True) if quickly and assets else None
    fits = dict(zip(assets, quick or _fits_or_errors(list(assets.values()), run), strict=True))
    faults, with_surfaces = dict[int, RequestError](), list[Model]()
    for model in (holding(model, _by_key(fits.values())) for model in models):
        completed = chosen_assets(model)
        for place, asset in completed.items():
            try:
                if _lacks_fit(asset) and isinstance(fault := fits[asset.market.key], RequestError):
                    raise fault
                completed[place] = with_parameters(asset, run)
            except RequestError as error:
                faults[place] = error
        with_surfaces.append(_with_assets(model, completed))
    levered = [
        (place, asset)
        for model in with_surfaces
        for place, asset in chosen_assets(model).items()
        if asset.needs_leverage
    ]
    leverages = leverages_or_errors((asset for _, asset in levered), horizon, run)
    for place, asset in levered:
        if isinstance(failure := leverages.get(asset.leverage_key), RequestError):
            faults[place] = failure
    return [holding(model, _by_key(leverages.values())) for model in with_surfaces], faults


def fitted(model: Model, horizon: float, run: Run) -> Model:
    """The model with all the fits that it needs for paths that end by the `horizon`. A failed fit raises its error."""
    [fitted_model], faults = _fitted_or_faults([model], horizon, run, None, quickly=False)
    for place in sorted(faults):
        raise faults[place].under(
            f"/model/assets/{place}/surface" if isinstance(model, MultiAsset) else "/model/surface"
        )
    return fitted_model


def fitted_where_possible(
    models: Sequence[Model], horizon: float, run: Run, places: Collection[int] | None = None, quickly: bool = False
) -> list[Model]:
    """The models with fits for the assets at these `places`, or for all. An asset whose fit fails stays `unfitted`.

    See quick_fit.py for what `quickly` does.
    """
    return _fitted_or_faults(models, horizon, run, places, quickly)[0]


def refits(model: Model, shifts: Iterable[Shift], horizon: float, run: Run, known: Fits | None = None) -> Fits:
    """The fits that the model needs after each of these shifts, for paths that end at the `horizon`."""
    if not any(asset.is_on_quotes or asset.needs_leverage for asset in _on_surfaces(model).values()):
        return {}
    moved = (asset for shift in shifts for asset in model.moved_assets(shift).values())
    assets = [asset for asset in moved if isinstance(asset, SurfaceModel)]
    needed = {asset.market.key: asset for asset in assets if _lacks_fit(asset)}
    keys = needed.keys() | {asset.leverage_key for asset in assets if asset.needs_leverage}
    kept = {key: fit for key, fit in (known or {}).items() if key in keys}
    to_fit = [asset for key, asset in needed.items() if key not in kept]

    def with_batch(fits: Fits, batch: int) -> Fits:
        run.report(_REFITS_PROGRESS * batch * _REFITTED_TOGETHER / len(to_fit))
        in_batch = to_fit[batch * _REFITTED_TOGETHER : (batch + 1) * _REFITTED_TOGETHER]
        return fits | _by_key(_fits_or_errors(in_batch, run, horizon))

    fits = run.fold(math.ceil(len(to_fit) / _REFITTED_TOGETHER), with_batch, kept) if to_fit else kept
    levered = (_holding(asset, fits) for asset in assets if asset.needs_leverage)
    return fits | _by_key(leverages_or_errors(levered, horizon, run).values())


def surface_fits(model: Model) -> SurfaceFit | list[SurfaceFit] | None:
    fits = []
    for place, asset in _on_quotes(model).items():
        identity = {} if model is asset else {"asset": place, "name": asset.name}
        fits.append(SurfaceFit.of(asset.fit.errors, asset.market, **identity))
    return (fits if isinstance(model, MultiAsset) else fits[0]) if fits else None


def roughness_notices(model: Model, horizon: float) -> Iterator[Notice]:
    for place, asset in _on_quotes(model).items():
        prefix = f"Asset {asset.name or place}: " if model.spots.size > 1 else ""
        yield from (Notice(notice.code, prefix + notice.message) for notice in asset.fit.roughness_notices(horizon))
