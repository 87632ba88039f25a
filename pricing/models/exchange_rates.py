"""Quantos whose exchange rate is another asset of the model.

Such an asset earns the exchange rate's yield, and its drift falls by their correlation times both volatilities. If the
exchange rate's volatility depends on its path, that fall is made by shifting the asset's normals, step by step.
"""

import difflib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pricing.arrays import Matrix, RealCube
from pricing.errors import refuse
from pricing.models.base import Asset, AssetModel, Model
from pricing.models.black_scholes import LognormalDiffusion
from pricing.models.grid import Grid
from pricing.models.protocols import HasState
from pricing.models.quanto import LinkedQuanto
from pricing.models.stepping import Scheme, Start, Stepping, Wants

_NO_EXTRAS = np.zeros((0, 0))


def places_of_exchange_rates(assets: Sequence[Asset]) -> dict[int, int]:
    """The places of the exchange rates, by the places of the quantos that name them.

    The pointers of errors are relative to the model.
    """
    by_name, places = {asset.name: place for place, asset in enumerate(assets) if asset.name}, {}
    for place, asset in enumerate(assets):
        if asset.quanto is None or asset.quanto.fx is None:
            continue
        if (name := asset.quanto.fx) not in by_name:
            nearest = difflib.get_close_matches(name, by_name, n=1)
            mend = (
                f"Did you mean '{nearest[0]}'?" if nearest else "Add the exchange rate as an asset, with this `name`."
            )
            raise refuse(f"/assets/{place}/quanto/fx", f"The model has no asset of this name. {mend}")
        places[place] = by_name[name]
    return places


def check_exchange_rates(model: Model) -> None:
    for place, exchange_rate in model.exchange_rates.items():
        for name in (
            name for name in ("quanto", "is_future", "dividends") if getattr(model.asset_models[exchange_rate], name)
        ):
            fault = "An exchange rate is a spot in the payment currency, and earns the foreign rate as its yield."
            raise refuse(f"/assets/{exchange_rate}/{name}", f"{fault} Drop this, or check `fx` of asset {place}.")
        if place in model.path_quantos and not model.asset_models[place].driver_loadings[-1]:
            detail = "Must lie strictly between -1 and 1 for a quanto whose exchange rate has no flat volatility."
            raise refuse(f"/assets/{place}/rho", detail)


def linked(asset: AssetModel, exchange_rate: AssetModel, correlation: float) -> AssetModel:
    """The quanto `asset` with the numbers of its exchange rate, or the same object if it has those already."""
    # Under random rates an implied volatility is not that of the exchange rate's own noise.
    is_known = not exchange_rate.random_rates
    volatility = exchange_rate.volatility if isinstance(exchange_rate, LognormalDiffusion) and is_known else None
    is_flat = isinstance(volatility, float)
    quanto = LinkedQuanto.model_construct(
        {"fx"},
        fx=exchange_rate.name,
        rate=exchange_rate.dividend_yield,
        correlation=correlation,
        fx_volatility=volatility if is_flat else None,
        fx_curve=volatility if not is_flat and isinstance(asset, LognormalDiffusion) else None,
    )
    return asset if asset.quanto == quanto else asset.with_derived(quanto=quanto)


class PathDrags:
    """What the exchange rates' paths take off the normals of their quantos, on one grid."""

    def __init__(self, model: Model, grid: Grid, scheme: Scheme) -> None:
        self.quantos, self._model, assets = model.path_quantos, model, model.asset_models
        firsts = np.cumsum([0, *(asset.driver_loadings.size for asset in assets)]).tolist()
        self._drivers = list(map(slice, firsts, firsts[1:]))
        self._state_rows = np.cumsum([isinstance(asset, HasState) for asset in assets]) - 1
        self._diffusions = {}
        for place in sorted(set(self.quantos.values())):
            carry, fx_scheme = (
                np.diff(assets[place].asset_log_growth(grid.times))[:, None],
                assets[place].traits.scheme_for(scheme),
            )
            self._diffusions[place] = assets[place].diffusion(
                Stepping(grid, fx_scheme, Wants(bridges=True), carry, 0 * carry)
            )

    def deviations(self, normals_of: Callable[[int], RealCube], start: Start, steps: slice) -> dict[int, Matrix]:
        """[step, path]: each exchange rate's volatility times the root of the step, by its place.

        Each exchange rate is stepped here once more than the paths need, which leaves every other kernel as it is.
        """
        deviations = {}
        for place, diffusion in self._diffusions.items():
            has_state = isinstance(self._model.asset_models[place], HasState)
            states = start.states[self._state_rows[place], None] if start.states is not None and has_state else None
            normals = np.ascontiguousarray(normals_of(place))
            fx_start = replace(start, logs=start.logs[place, None], states=states)
            deviations[place] = np.sqrt(diffusion(normals, _NO_EXTRAS, fx_start, steps).variances[:, 0])
        return deviations

    def shift(self, shocks: RealCube, start: Start, steps: slice) -> None:
        """Take the drags off the quantos' normals in `shocks` [step, driver, path], in place."""
        drivers = self._drivers
        deviations = self.deviations(lambda place: shocks[:, drivers[place]], start, steps)
        for place, exchange_rate in self.quantos.items():
            loadings = (
                self._model.correlation_matrix[place, exchange_rate] * self._model.asset_models[place].drag_loadings
            )
            shocks[:, drivers[place]] -= loadings[:, None] * deviations[exchange_rate][:, None]
