"""Fitting the leverages that a model's assets need, once their surfaces are fitted. They then travel with the model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pricing.errors import RequestError
from pricing.estimation.run import Run, Task
from pricing.market.leverage.fit import Leverage, seconds_to_fit_leverage
from pricing.models.base import Model
from pricing.models.stochastic_local_vol import StochasticLocalVol
from pricing.models.surface_model import SurfaceModel
from pricing.result import LeverageFit


@dataclass(frozen=True, eq=False)
class _Levering(Task):
    horizon: float

    def __call__(self, asset: SurfaceModel) -> list[Leverage | RequestError]:
        try:
            (leverage := asset.leverage_until(self.horizon)).check(self.horizon)
        except RequestError as error:
            return [error]
        return [leverage]


def leverages_or_errors(assets: Iterable[SurfaceModel], horizon: float, run: Run) -> dict[str, Leverage | RequestError]:
    """The leverage or the error of each asset that lacks one, by its key.

    An asset whose surface has no fit gets none.
    """
    lacking = {
        asset.leverage_key: asset for asset in assets if asset.is_ready_to_lever and asset.lacks_leverage(horizon)
    }
    if not lacking:
        return {}
    return dict(zip(lacking, run.gather(_Levering(horizon), list(lacking.values()), whole=True), strict=True))


def seconds_to_lever(asset: SurfaceModel, horizon: float) -> float:
    """The seconds that fitting the asset's leverage takes on one core."""
    if not asset.needs_leverage:
        return 0.0
    return seconds_to_fit_leverage(asset.levered_process, asset.earns_random_rate, horizon)


def leverage_fit(asset: SurfaceModel, horizon: float, /, **identity: object) -> LeverageFit:
    times, errors = asset.leverage_until(horizon).errors_until(horizon)
    names = asset.process._fields if isinstance(asset, StochasticLocalVol) else ()
    sizes = {"rms_error": float((errors[:, 0] ** 2).mean() ** 0.5), "max_error": float(errors[:, 1].max())}
    parameters = {name: getattr(asset, name) for name in names}
    return LeverageFit.model_validate(sizes | parameters | identity | {"worst_time": times[errors[:, 1].argmax()]})


def leverage_fits(model: Model, horizon: float) -> LeverageFit | Sequence[LeverageFit] | None:
    """How well the leverages fit: one report for a single asset, a list for a basket, or None if there are none."""
    fits = [
        leverage_fit(asset, horizon, **{} if model is asset else {"asset": place, "name": asset.name})
        for place, asset in enumerate(model.asset_models)
        if isinstance(asset, SurfaceModel) and asset.needs_leverage
    ]
    return (fits[0] if model is model.asset_models[0] else fits) if fits else None
