"""dS = (r - q) S dt + σ(t, S) S dW."""

from typing import Any, Literal

import numpy as np

from pricing.arrays import Matrix, RealCube, Vector, aligned_empty
from pricing.market.surfaces import Cev
from pricing.models import cev
from pricing.models.base import Traits
from pricing.models.local_steps import WILD, cev_steps, step_variances, table_steps
from pricing.models.step_tables import StepTables
from pricing.models.stepping import Diffused, Diffusion, Start, Stepping, unknown_variances
from pricing.models.surface_model import ROUGH_GREEKS, OnSurface, SurfaceModel
from pricing.paths import FreeNoise


class LocalVolAsset(OnSurface):
    """A `local_vol` model without a rate."""

    type: Literal["local_vol"]
    """The kind of model."""


class LocalVol(LocalVolAsset, SurfaceModel):
    """A volatility that depends on time and on the spot."""

    @property
    def traits_under_known_rates(self) -> Traits:
        return Traits(
            # Milstein's step is of second order on a smooth table, but a kink or the table's end leaves a first-order
            # bias.
            orders={"milstein": 1.0, "euler": 1.0},
            adjoint="cev" if isinstance(self.surface, Cev) else "table",
            step_nanoseconds=6.0,
            takes_single_normals=not isinstance(self.surface, Cev),
            is_scale_free=False,
            has_skew=True,
            has_random_drift=self.has_drag,
            rough_greeks=ROUGH_GREEKS,
        )

    def coarsest_steps(self, horizon: float) -> float:
        return 4

    def volatility_at(self, time: float, logs: Vector, states: Vector | None) -> Vector:
        return self.table_until(time).at(time, logs)

    def step_variance(self, start: float, end: float, logs: Vector) -> Vector:
        return self.table.at(0.5 * (start + end), logs) ** 2 * (end - start)

    def diffusion(self, stepping: Stepping) -> Diffusion:
        grid, wants, is_milstein = stepping.grid, stepping.wants, stepping.scheme == "milstein"
        barriers = np.zeros((grid.steps, 0)) if wants.barriers is None else wants.barriers.T.copy()
        tables = StepTables(self.table_until(float(grid.times[-1])), grid.times, is_milstein)
        all_carry = stepping.carry.ravel()
        lookup, table = tables.lookup, tables.values
        by_step = grid.lengths, all_carry, stepping.drops.ravel()
        in_tables = (tables.numbers, lookup.shares, lookup.origins - tables.drifts(all_carry), lookup.spacings)
        cev_table = cev.step_table(self.surface.beta) if isinstance(self.surface, Cev) else cev.NO_STEPS

        def diffuse(normals: RealCube, _extras: Matrix, start: Start, steps: slice) -> Diffused:
            length, _, count = normals.shape
            lengths, carry, drops = (values[steps] for values in by_step)
            logs = aligned_empty((length + 1, count))
            logs[0], readings = start.logs, np.empty((length if wants.bridges else int(wants.free_noise), 2, count))
            given = logs, readings, normals, self.excess_growth_from(start), lengths, carry, drops
            first_euler = length - int(wants.free_noise) if is_milstein else 0
            if table.size:
                pairs = tables.single_pairs if normals.dtype == np.float32 else tables.pairs
                numbers, shares, origins, spacings = (values[steps] for values in in_tables)
                table_steps(*given, numbers, shares, origins, spacings, pairs, first_euler)
            else:
                cev_steps(*given, self.table.origins[0], self.table.spacings[0], cev_table, first_euler)
            if not readings.size:
                return Diffused(logs[:, None], unknown_variances(length, 1))
            variances, skews = np.empty((len(readings), count)), np.empty((length, count) if wants.skews else (0, 0))
            surface: Any = *(values[steps] for values in lookup), table, cev_table.size > 0
            step_variances(variances, skews, logs, readings, lengths, drops, barriers[steps], *surface)
            free = None
            if wants.free_noise and not wants.skews and wants.barriers is None:
                last = np.sqrt(variances[-1:, None])
                free = FreeNoise(last * (last < WILD), normals[-1:])
            bridge_variances = variances[:, None] if wants.bridges else unknown_variances(length, 1)
            return Diffused(logs[:, None], bridge_variances, free, None, skews if wants.skews else None)

        return diffuse


def local_model(asset: SurfaceModel) -> LocalVol:
    """A local volatility model with the asset's surface and forwards, and without a random variance or rate."""
    shared = {name: value for name, value in asset.fields().items() if name in LocalVol.model_fields}
    shared |= {"type": "local_vol", "rate_model": None, "leverage": None}
    return LocalVol.model_construct(**shared)
