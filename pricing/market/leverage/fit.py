"""Fitting a leverage, and measuring how well it reprices."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
from cachetools import LRUCache, cached

from pricing.arrays import Matrix, Vector
from pricing.errors import Notice, refuse
from pricing.market.leverage import mesh
from pricing.market.leverage.solver import (
    CENTRAL_DEVIATIONS,
    LEAST_VOLATILITY,
    MOMENTS,
    SETTLED,
    Dynamics,
    Equation,
    Leverages,
    March,
)
from pricing.market.variance_process import VarianceProcess
from pricing.market.volatility_table import VolatilityTable

# The coarse mesh has twice the spacings and so four times the error. The two meshes then differ by three times the fine
# mesh's error (Richardson extrapolation).
_COARSE_EXCESS = 3.0
# Where the leverage swings, the steps are halved up to so many times.
_MOST_HALVINGS = 2
# An expiry whose options are missed by the first share of their volatility is warned of, and by the second is refused.
_POOR, _FAILED = 0.005, 0.1
# A process caches leverages of up to this many numbers in all, which is about 60 MB.
_KEPT_NUMBERS = 8_000_000
# A step takes the first time, plus the second for each moment and level, as timed on one core.
_SECONDS_A_STEP, _SECONDS_A_ROW = 3e-4, 4e-6


@dataclass(frozen=True, eq=False)
class Leverage:
    key: str
    """The key of the dynamics that this leverage was fitted to."""
    table: VolatilityTable
    """The spot's volatility where the variance is at its mean."""
    errors: Matrix
    """[slice, root mean square | largest | the first as a share of the volatility]: how far the Black volatilities of
    central options that expire with each of the table's slices may lie from the surface's."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Leverage) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def end(self) -> float:
        return float(self.table.times[-1])

    def errors_until(self, horizon: float) -> tuple[Vector, Matrix]:
        """Return the expiries up to the horizon at which the fit is judged, and their rows of `errors`."""
        last = min(int(np.searchsorted(self.table.times, horizon)), self.table.times.size - 1)
        first = min(int(np.searchsorted(self.table.times, SETTLED)), last)
        return self.table.times[first : last + 1], self.errors[first : last + 1]

    def _missed(self, horizon: float, share: float) -> str | None:
        """Return a message if some expiry's options are missed by this share of their volatility, and else None."""
        times, errors = self.errors_until(horizon)
        if not (poor := np.flatnonzero(~(errors[:, 2] < share))).size:
            return None
        finding = f"At {times[poor[0]]:.3g} years no leverage gives European options the prices of the surface"
        worst = f"they miss by up to {np.nan_to_num(errors[:, 2], nan=1.0).max():.1%} of their volatility"
        mend = "Lower what the model has of `mixing`, the size of `rho`, and the volatility of rates."
        return f"{finding}: {worst}. {mend}"

    def check(self, horizon: float) -> None:
        if message := self._missed(horizon, _FAILED):
            raise refuse("", message)

    def notices(self, horizon: float) -> Iterator[Notice]:
        if message := self._missed(horizon, _POOR):
            yield Notice("poor_leverage", message)


def seconds_to_fit_leverage(process: VarianceProcess | None, has_rates: bool, horizon: float) -> float:
    rows = mesh.variance_levels(process, 1)[0].size * (MOMENTS if has_rates else 1)
    return mesh.step_times((), horizon, process).size * (_SECONDS_A_STEP + _SECONDS_A_ROW * rows)


def _errors(fine: Equation, laws: Matrix, coarse: Equation, leverages: Leverages, dynamics: Dynamics) -> Matrix:
    """Return the `errors` of a Leverage, by Richardson extrapolation from the fine and the coarse mesh.

    The fit meets its own mesh by construction, so its error shows only when the leverage is held on another mesh.
    """
    held = Leverages(*(part[:, ::2].copy() for part in leverages))
    (misses, targets) = fine.misses(laws)
    coarse_misses = coarse.misses(March(coarse, dynamics.process, dynamics.rates, held).completed().laws)[0]
    is_kept = np.isin(fine.nodes, coarse.nodes)[abs(fine.nodes) <= CENTRAL_DEVIATIONS]
    misses, targets = misses[1::2, is_kept], targets[1::2, is_kept]
    errors = misses - (coarse_misses - misses) / _COARSE_EXCESS
    rms = np.sqrt(np.mean(errors**2, axis=1))
    shares = rms / np.maximum(targets.mean(axis=1), LEAST_VOLATILITY)
    return np.column_stack([rms, abs(errors).max(axis=1), shares])


@cached(
    LRUCache(_KEPT_NUMBERS, lambda leverage: min(leverage.table.values.size, _KEPT_NUMBERS)),
    # A quick fit and a full one to the same quotes have one key, and slightly different tables.
    lambda dynamics, horizon: (dynamics.key, horizon, hash(dynamics.surface.values.tobytes())),
    threading.Lock(),
)
def leverage_for(dynamics: Dynamics, horizon: float) -> Leverage:
    """Fit a leverage up to the horizon on the fine mesh, and tabulate it with one slice for each pair of steps."""
    with np.errstate(all="ignore"):
        for halvings in range(_MOST_HALVINGS + 1):
            fine = Equation(dynamics, mesh.step_times(dynamics.breaks, horizon, dynamics.process, halvings), 1)
            if not (solution := March(fine, dynamics.process, dynamics.rates).completed()).swings:
                break
        coarse = Equation(dynamics, fine.times[::2], 2)
        by_pair = Leverages(*(0.5 * (part[::2] + part[1::2]) for part in solution.leverages))
        table = coarse.table(by_pair)
        return Leverage(dynamics.key, table, _errors(fine, solution.laws, coarse, by_pair, dynamics))
