"""Fitting a model's quoted surfaces before its paths are drawn. The fits then travel with the model."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pricing.errors import Notice, RequestError, overflow_refused
from pricing.estimation.run import Run, Task
from pricing.market.local_fit import Fit, Fits, PartFit, seconds_to_fit
from pricing.market.quick_fit import quick_fit_to
from pricing.market.targets import Targets, targets_of
from pricing.models.base import Model
from pricing.models.local_vol import LocalVol
from pricing.models.multi_asset import MultiAsset
from pricing.models.shift import Shift
from pricing.result import SurfaceFit

# A fit that would take longer than this is made in stages of that length, between which other work has its turn.
_STAGE_SECONDS = 0.5
# Fits of moved markets are made so many at a time, and count for this share of a run's progress.
_REFITTED_TOGETHER, _REFITS_PROGRESS = 12, 0.1


@dataclass(frozen=True, eq=False)
class _Fitting(Task):
    """One asset's fit, whose stages are its parts. The last gives the fit, or why there is none."""

    asset: LocalVol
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
    def __call__(self, asset: LocalVol) -> list[Fit | RequestError]:
        try:
            with overflow_refused(""), np.errstate(all="ignore"):
                near = asset.held_fit
                fit = quick_fit_to(asset.market, near) if near and near.rows else asset.fit
                fit.check(asset.market)
                return [fit]
        except RequestError as error:
            return [error]


def _fits_or_errors(assets: Sequence[LocalVol], run: Run, horizon: float = math.inf) -> list[Fit | RequestError]:
    tasks = [_Fitting(asset, horizon) for asset in assets]

    def advance(reached: list[Any], stage: int) -> list[Any]:
        going = [place for place, fit in enumerate(reached) if isinstance(fit, PartFit)]
        work = [(tasks[place], [(stage, reached[place])]) for place in going]
        advanced = dict(zip(going, run.gather_all(work, fewest=len(work)) if work else (), strict=True))
        return [advanced.get(place, fit) for place, fit in enumerate(reached)]

    return run.fold(max(task.stages for task in tasks), advance, [PartFit()] * len(tasks)) if tasks else []


def _on_quotes(model: Model) -> dict[int, LocalVol]:
    assets = enumerate(model.asset_models)
    return {place: asset for place, asset in assets if isinstance(asset, LocalVol) and asset.is_on_quotes}


def fits_of(assets: dict[str, LocalVol], run: Run) -> list[Fit]:
    """The keys are pointers to their quotes."""
    fits = []
    for pointer, fit in zip(assets, _fits_or_errors(list(assets.values()), run), strict=True):
        if isinstance(fit, RequestError):
            raise fit.under(pointer)
        fits.append(fit)
    return fits


def seconds_of_fits(model: Model, horizon: float = math.inf) -> list[float]:
    """By asset, on one core. It is 0 for one that is not on quotes."""
    by_place = {place: seconds_to_fit(asset.market.quotes, horizon) for place, asset in _on_quotes(model).items()}
    return [by_place.get(place, 0.0) for place in range(len(model.asset_models))]


def doubt_of_fits(model: Model) -> float:
    """The largest `Fit.doubt` of its assets."""
    return max((asset.fit.doubt for asset in _on_quotes(model).values()), default=0.0)


def unfitted(model: Model) -> dict[int, LocalVol]:
    return {place: asset for place, asset in _on_quotes(model).items() if not asset.holds_its_fit}


def _by_key(fits: Iterable[Fit | RequestError]) -> Fits:
    return {fit.key: fit for fit in fits if isinstance(fit, Fit)}


def holding(model: Model, fits: Fits) -> Model:
    """With those of these fits that it lacks."""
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
    return holding(model, _by_key(fits_of({under.format(at): wanting[at] for at in distinct.values()}, run)))


def fitted_where_possible(
    models: Sequence[Model], run: Run, places: Collection[int] | None = None, quickly: bool = False
) -> list[Model]:
    """Of the assets at these `places`, or of all. Those whose fit fails stay `unfitted`. See quick_fit.py."""
    wanting = (own for model in models for at, own in unfitted(model).items() if places is None or at in places)
    assets = list({asset.market.key: asset for asset in wanting}.values())
    fits = run.gather(_QuickFitting(), assets, whole=True) if quickly and assets else _fits_or_errors(assets, run)
    return [holding(model, _by_key(fits)) for model in models]


def refits(model: Model, shifts: Iterable[Shift], horizon: float, run: Run, known: Fits | None = None) -> Fits:
    """The fits that the model needs after each of these shifts, for paths that end at the `horizon`."""
    quoted = _on_quotes(model)
    shifts = [shift for shift in shifts if shift.moves_assets and quoted]
    moves = {(place, shift.on_asset(place)): None for shift in shifts for place in quoted}
    moved = [quoted[place].shifted(move) for place, move in moves if move]
    for shift in filter(model.moves_an_exchange_rate, shifts):  # A quanto's forwards grow at that one's yield.
        moved += [asset for place, asset in _on_quotes(model.shifted(shift)).items() if place in model.exchange_rates]
    needed = {asset.market.key: asset for asset in moved if not asset.holds_its_fit}
    kept = {key: fit for key, fit in (known or {}).items() if key in needed}
    wanting = [asset for key, asset in needed.items() if key not in kept]

    def with_batch(fits: Fits, batch: int) -> Fits:
        run.report(_REFITS_PROGRESS * batch * _REFITTED_TOGETHER / len(wanting))
        assets = wanting[batch * _REFITTED_TOGETHER : (batch + 1) * _REFITTED_TOGETHER]
        return fits | _by_key(_fits_or_errors(assets, run, horizon))

    return run.fold(math.ceil(len(wanting) / _REFITTED_TOGETHER), with_batch, kept) if wanting else kept


def surface_fits(model: Model) -> SurfaceFit | list[SurfaceFit] | None:
    found = []
    for place, asset in _on_quotes(model).items():
        which = {} if model is asset else {"asset": place, "name": asset.name}
        found.append(SurfaceFit.of(asset.fit.errors, asset.market, **which))
    return (found if isinstance(model, MultiAsset) else found[0]) if found else None


def roughness_notices(model: Model, horizon: float) -> Iterator[Notice]:
    for place, asset in _on_quotes(model).items():
        which = f"Asset {asset.name or place}: " if model.spots.size > 1 else ""
        yield from (Notice(notice.code, which + notice.message) for notice in asset.fit.roughness_notices(horizon))
