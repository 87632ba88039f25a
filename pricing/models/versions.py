"""Several versions of a market's assets, stepped side by side on the same noise.

Assets meet only through their normals. So a market in which one asset has moved needs only that asset stepped again,
and one in which two have moved needs no new steps at all. The exception is an exchange rate, which moves its quantos.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.models.base import AssetModel
from pricing.models.draws import Draws
from pricing.models.exchange_rates import PathDrags
from pricing.models.joining import correlated, drivers_of
from pricing.models.protocols import HasState
from pricing.models.simulator import Moved, Simulator, under_rates, with_rates
from pricing.models.stepping import Scheme, Start


class Version(NamedTuple):
    place: int
    """The place of the market's asset whose noise this version takes."""
    asset: AssetModel


def scales_with_spot(asset: AssetModel, horizon: float) -> bool:
    """Whether a move of the asset's spot multiplies each of its paths by a constant."""
    return asset.traits.is_scale_free and not asset.cash_dividends(horizon)


def is_rescaled(asset: AssetModel, original: AssetModel, horizon: float) -> bool:
    """Whether the asset's paths are the original's times a constant, so that it needs no steps of its own."""
    is_scalable = scales_with_spot(original, horizon)
    return is_scalable and asset is not original and asset.with_fields(spot=original.spot) == original


class Versions:
    """A stand-in for a walker's simulator, whose assets are those of `today` followed by the moved versions."""

    def __init__(self, today: Simulator, moved: Sequence[Version], scheme: Scheme) -> None:
        originals, self.grid = today.model.asset_models, today.grid
        self.discounts_to, self.extra_rows, self.rates = today.discounts_to, today.extra_rows, today.rates
        self.wants, self._copula = today.wants, today.copula
        self._originals, self._versions = originals, [*map(Version._make, enumerate(originals)), *moved]
        self.spots = np.array([version.asset.spot for version in self._versions])
        self._simulators = [
            None
            if is_rescaled(asset, originals[place], self.grid.dates[-1])
            else Simulator(asset, self.grid, asset.traits.scheme_for(scheme), today.wants)
            for place, asset in self._versions
        ]
        paid = [version.asset.cash_dividends(self.grid.dates[-1]) for version in self._versions]
        self.dividends: dict[float, Vector] = {
            time: np.array([amounts[time][0] if time in amounts else 0.0 for amounts in paid])
            for time in today.dividends
        }
        self._drivers = drivers_of(today.model)
        self._drags = PathDrags(today.model, self.grid, scheme) if today.model.path_quantos else None
        self._has_states = [isinstance(asset, HasState) for asset in originals]

    def _draws_by_asset(self, draws: Draws, start: Start, first: int, last: int) -> list[Draws]:
        """Each original asset's draws.

        The extra normals come for each asset's diffusion, and then for each one's jumps.
        """
        if len(self._originals) == 1:
            return [draws]
        sizes = [
            (asset.driver_loadings.size, asset.traits.extra_normals, 2 * len(asset.jump_sources))
            for asset in self._originals
        ]
        drivers, extras, jumps = np.cumsum([(0, 0, 0), *sizes], axis=0).T.tolist()
        shocks, jumps = (
            correlated(self._drivers, draws.brownian, True),
            [extras[-1] + (last - first) * n for n in jumps],
        )
        if self._drags:
            self._drags.shift(shocks, start, slice(*self.grid.date_rows[[first, last]].tolist()))
        return [
            Draws(
                np.ascontiguousarray(shocks[:, drivers[place] : drivers[place + 1]]),
                draws.extras[[*range(*extras[place : place + 2]), *range(*jumps[place : place + 2])]],
            )
            for place in range(len(sizes))
        ]

    def advance(self, draws: Draws, start: Start, first: int, last: int) -> Moved:
        """Step every version as `Simulator.advance` does. Only versions that take steps have rows among the states."""
        start = under_rates(start, rates := self.rates(draws, start, first, last))
        by_asset, moved_versions = self._draws_by_asset(draws, start, first, last), list[Moved]()
        exponentials, states = self._copula(draws) if self._copula else {}, list[Matrix]()
        for row, ((place, asset), simulator) in enumerate(zip(self._versions, self._simulators, strict=True)):
            if simulator is None:
                original, move = moved_versions[place], math.log(asset.spot / self._originals[place].spot)
                extremes = {direction: logs + move for direction, logs in original.extremes.items()}
                moved_versions.append(Moved([original.logs[0] + move], None, extremes=extremes))
                continue
            state = None if start.states is None or not self._has_states[place] else start.states[len(states)][None]
            asset_exponentials = {direction: reach[:, place, None] for direction, reach in exponentials.items()}
            version_start = Start(start.logs[row : row + 1], state, excess_growth=start.excess_growth)
            moved = simulator.advance_assets(by_asset[place], version_start, first, last, asset_exponentials)
            moved_versions.append(moved)
            states += [] if moved.states is None else [moved.states]
        extremes = {
            direction: np.hstack([moved.extremes[direction] for moved in moved_versions]) for direction in exponentials
        }
        logs = [moved.logs[0] for moved in moved_versions]
        return with_rates(Moved(logs, np.vstack(states) if states else None, extremes=extremes), rates)
