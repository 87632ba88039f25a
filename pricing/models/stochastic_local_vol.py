"""dS / S = (r - q) dt + L(t, S) √v dW, with Heston's variance v and a leverage L that keeps a surface's prices."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pricing.arrays import Array, Matrix, RealCube, Vector, aligned_empty
from pricing.errors import refuse
from pricing.market.chain.schema import Chain
from pricing.market.surfaces import ImpliedGrid
from pricing.market.variance_process import VarianceProcess
from pricing.models.base import Traits
from pricing.models.chi_squared import middle_root, quantile_table
from pricing.models.heston import SMALLEST_XI, RandomVariance, Speed, Variance, VolatilityOfVariance
from pricing.models.levered_steps import levered_steps
from pricing.models.stepping import Diffused, Diffusion, Start, Stepping, unknown_variances
from pricing.models.surface_model import ROUGH_GREEKS, OnSurface, SurfaceModel
from pricing.schema import Frozen, Numeric

# Parameters typical of an index. They stand in for any that are still to be fitted, where only rough sizes are needed.
_TYPICAL = VarianceProcess(v0=0.04, kappa=2.0, theta=0.04, xi=0.6, rho=-0.7)
# The leverage divides by the variance's mean, which must therefore stay off 0.
_LEAST_VARIANCE = 1e-8


class LeveredVariance(Frozen):
    """Heston's five parameters and the mixing. On quotes the five may be left out, and are then fitted to them."""

    v0: Variance | None = None
    """Today's variance, a year."""
    kappa: Speed | None = None
    """Speed of mean reversion, a year."""
    theta: Variance | None = None
    """Long-run variance, a year."""
    xi: VolatilityOfVariance | None = None
    """Volatility of the variance before `mixing`, a year."""
    rho: Annotated[float, Field(ge=-0.999, le=0.999), Numeric] | None = None
    """Correlation of the spot with its variance."""
    mixing: Annotated[float, Field(ge=0, le=2), Numeric] = 1.0
    """What `xi` is multiplied by. At 0 the model is a local volatility."""

    @property
    def lacks_parameters(self) -> bool:
        return self.v0 is None

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        missing = [name for name in VarianceProcess._fields if getattr(self, name) is None]
        if 0 < len(missing) < len(VarianceProcess._fields):
            raise refuse(f"/{missing[0]}", "Give all of v0, kappa, theta, xi and rho, or none to have them fitted.")
        for name in (name for name in ("v0", "theta") if not missing and getattr(self, name) < _LEAST_VARIANCE):
            raise refuse(f"/{name}", "Must be above 0, since the leverage divides by the variance. 0.04 is usual.")
        return self


class StochasticLocalVolAsset(LeveredVariance, OnSurface):
    """A `stochastic_local_vol` model without a rate."""

    type: Literal["stochastic_local_vol"]
    """The kind of model."""

    @model_validator(mode="after")
    def _check_parameters_can_be_fitted(self) -> Self:
        sent: object = self.surface
        if self.lacks_parameters and not isinstance(sent, ImpliedGrid | Chain):
            raise refuse("/v0", "Required with kappa, theta, xi and rho, unless the surface has quotes to fit them to.")
        return self


class StochasticLocalVol(StochasticLocalVolAsset, RandomVariance, SurfaceModel):
    """A random variance, with a leverage that gives European options the prices of a surface."""

    @cached_property
    def process(self) -> VarianceProcess:
        sent = (
            _TYPICAL if self.lacks_parameters else VarianceProcess(*(getattr(self, name) for name in _TYPICAL._fields))
        )
        return sent._replace(xi=self.mixing * sent.xi)

    @property
    def levered_process(self) -> VarianceProcess:
        return self.process

    @property
    def traits_under_known_rates(self) -> Traits:
        return Traits(
            orders={"exact": 1.0},
            adjoint=None if self.has_drag else "levered",
            step_nanoseconds=12.0,
            is_scale_free=False,
            has_skew=True,
            has_random_drift=self.has_drag,
            takes_finer_normals=not self.has_drag,
            takes_single_normals=True,
            variance_can_vanish=self.process.can_vanish,
            reports_free_noise=False,
            first_grid_factor=4,
            rough_greeks=ROUGH_GREEKS,
        )

    @property
    def drag_loadings(self) -> Vector:
        """The loadings of all the drivers.

        The leverage is fitted in the asset's currency, so the variance changes its measure too (Girsanov).
        """
        return self.driver_loadings

    def volatility_at(self, time: float, logs: Vector, states: Vector | None) -> Vector:
        shares = 1.0 if states is None else np.maximum(states, 0.0) / self.process.mean(np.array([time]))
        return np.asarray(self.table_until(time).at(time, logs) * np.sqrt(shares))

    def kernel_terms(self, times: Vector, carry: Vector, drops: Vector) -> tuple[tuple[Array, ...], tuple[Any, ...]]:
        """The last arguments of `levered_steps`: those that have a value for each step, and the rest."""
        (slices, _, origins, spacings), leverage = self.table_until(float(times[-1])).for_steps(times)
        lengths, (_, kappa, theta, xi, rho) = np.diff(times), self.process
        # The table is for a variance at its mean.
        scales = np.sqrt(lengths / (np.diff(self.process.integral(times)) + 1e-300))
        freedom = 4 * kappa * theta / (xi := max(xi, SMALLEST_XI)) ** 2
        by_step = lengths, carry, drops, scales, slices, origins, spacings
        return by_step, (leverage, kappa, theta, xi, rho, quantile_table(freedom), middle_root(freedom))

    def diffusion(self, stepping: Stepping) -> Diffusion:
        grid, wants, v0 = stepping.grid, stepping.wants, self.process.v0
        by_step, parameters = self.kernel_terms(grid.times, stepping.carry.ravel(), stepping.drops.ravel())

        def diffuse(normals: RealCube, _extras: Matrix, start: Start, steps: slice) -> Diffused:
            length, count = grid.lengths[steps].size, normals.shape[2]
            logs, states = aligned_empty((length + 1, count)), np.empty((1, count))
            logs[0], states[0] = start.logs, v0 if start.states is None else start.states
            variances, skews = np.empty((length * wants.bridges, count)), np.empty((length * wants.skews, count))
            given: Any = normals, self.excess_growth_from(start), *(values[steps] for values in by_step), *parameters
            levered_steps(logs, variances, skews, skews[:0], states[0], *given)
            bridge_variances = variances[:, None] if wants.bridges else unknown_variances(length, 1)
            return Diffused(logs[:, None], bridge_variances, states=states, skews=skews if wants.skews else None)

        return diffuse
