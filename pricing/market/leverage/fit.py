"""Fitting a leverage, and measuring how well it reprices."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from pricing.arrays import Cube, Matrix, Vector
from pricing.errors import Notice, refuse
from pricing.market.black import implied_deviations
from pricing.market.hull_white import HullWhite
from pricing.market.leverage import mesh
from pricing.market.leverage.equation import LEAST_SHARE, march
from pricing.market.variance_process import VarianceProcess
from pricing.market.volatility_table import VolatilityTable

# The rate's first two Hermite moments leave under a basis point of volatility over ten years.
_MOMENTS = 3
# The table that paths read spans these deviations about the forward, evenly.
_TABLE_NODES = np.linspace(-13.0, 6.0, 384)
# The nodes stop widening as a deviation nears this, and always have at least the second.
_WIDEST_DEVIATION, _LEAST_VOLATILITY = 1.5, 1e-4
# The nodes follow the forward down to this share of what it would be without cash dividends.
_LEAST_FORWARD = 0.05
# Options within so many deviations of the forward are repriced.
_CENTRAL_DEVIATIONS = 2.0
# The coarse mesh has twice the spacings and so four times the error, which leaves three between the two.
_COARSE_EXCESS = 3.0
# A node with this much negative probability shows that the leverage swings. The steps are then halved, a few times.
_SWINGING, _MOST_HALVINGS = 2e-4, 2
# In years. Until then the law still shows that it began on a single node.
_SETTLED = 5 * mesh.FIRST_TIME
# An expiry whose options are missed by the first share of their volatility is warned of, and by the second refused.
_POOR, _FAILED = 0.005, 0.1
# Of all the leverages that a process keeps: about 60 MB.
_KEPT_NUMBERS = 8_000_000
# As timed on one core, for each moment and level.
_SECONDS_A_STEP, _SECONDS_A_ROW = 3e-4, 4e-6


@dataclass(frozen=True, eq=False)
class Dynamics:
    """All that a leverage depends on."""

    key: str
    """The same for the same numbers."""
    spot: float
    surface: VolatilityTable
    breaks: tuple[float, ...]
    """The times at which the surface changes or the forward falls."""
    log_growth: Callable[[Vector], Vector]
    variance: Callable[[Vector], Vector]
    """A typical one of the log-spot, from today."""
    dividends: Mapping[float, float]
    """In cash, by their times."""
    process: VarianceProcess | None
    rates: HullWhite | None
    offsets_rates: bool
    """Whether the surface is that of known rates, as one that was fitted to quotes is."""


@dataclass(frozen=True, eq=False)
class Leverage:
    key: str
    """Of its dynamics."""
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
        """With their expiries."""
        last = min(int(np.searchsorted(self.table.times, horizon)), self.table.times.size - 1)
        first = min(int(np.searchsorted(self.table.times, _SETTLED)), last)
        return self.table.times[first : last + 1], self.errors[first : last + 1]

    def _missed(self, horizon: float, share: float) -> str | None:
        """What a user is told if some expiry's options are missed by this share of their volatility."""
        times, errors = self.errors_until(horizon)
        if not (poor := np.flatnonzero(~(errors[:, 2] < share))).size:
            return None
        found = f"At {times[poor[0]]:.3g} years no leverage gives European options the prices of the surface"
        worst = f"they miss by up to {np.nan_to_num(errors[:, 2], nan=1.0).max():.1%} of their volatility"
        return f"{found}: {worst}. Lower `mixing`, the size of `rho`, or the volatility of rates."

    def check(self, horizon: float) -> None:
        if message := self._missed(horizon, _FAILED):
            raise refuse("", message)

    def notices(self, horizon: float) -> Iterator[Notice]:
        if message := self._missed(horizon, _POOR):
            yield Notice("poor_leverage", message)


def seconds_to_fit_leverage(process: VarianceProcess | None, has_rates: bool, horizon: float) -> float:
    rows = mesh.variance_levels(process, 1)[0].size * (_MOMENTS if has_rates else 1)
    return mesh.step_times((), horizon, process).size * (_SECONDS_A_STEP + _SECONDS_A_ROW * rows)


class _Leverages(NamedTuple):
    """[step, node]: the two parts of equation.py."""

    means: Matrix
    rate_parts: Matrix


class _Equation:
    """On the whole mesh, or on every second node and time."""

    def __init__(self, dynamics: Dynamics, times: Vector, stride: int) -> None:
        self._dynamics, self._stride, self.times = dynamics, stride, times[::stride]
        self.middles, self.lengths = 0.5 * (self.times[:-1] + self.times[1:]), np.diff(self.times)
        self.nodes, self._centre = mesh.spot_nodes(stride)
        variances = dynamics.variance(self.times + mesh.FIRST_TIME) + _LEAST_VOLATILITY**2 * (
            self.times + mesh.FIRST_TIME
        )
        self.deviations = np.sqrt(variances / (1 + variances / _WIDEST_DEVIATION**2))
        self.middle_deviations = 0.5 * (self.deviations[:-1] + self.deviations[1:])
        growth = dynamics.log_growth(self.times)
        self._paid = np.array([dynamics.dividends.get(time, 0.0) for time in self.times.tolist()])
        shares = np.maximum(1 - np.cumsum(self._paid * np.exp(-growth)) / dynamics.spot, _LEAST_FORWARD)
        self._starts = math.log(dynamics.spot) + growth + np.log(shares)
        self._ends = self._starts[:-1] + np.diff(growth)
        self.middle_centres, self.growth_rates = 0.5 * (self._starts[:-1] + self._ends), np.diff(growth) / self.lengths

    def local_variances(self, nodes: Vector) -> Matrix:
        """[step, node], in the middle of each step."""
        by_step = zip(self.middles.tolist(), self.middle_centres, self.middle_deviations, strict=True)
        return np.array([self._dynamics.surface.at(time, centre + size * nodes) for time, centre, size in by_step]) ** 2

    @cached_property
    def _along_spots(self) -> tuple[Matrix, Matrix, Matrix]:
        velocities = np.outer(np.diff(self.deviations) / self.lengths, self.nodes)
        return self.local_variances(self.nodes), *mesh.spot_flows(
            np.outer(self.middle_deviations, self.nodes), velocities
        )

    def _by_step(self, process: VarianceProcess | None, rates: HullWhite | None) -> Matrix:
        columns = np.zeros((7, self.lengths.size))
        columns[0] = self.lengths
        if process:
            means = process.mean(self.middles)
            columns[1], columns[2], columns[3] = (
                process.kappa * process.theta / means,
                process.xi / means**0.5,
                process.rho,
            )
        if rates:
            columns[4], columns[5] = rates.mean_reversion, rates.variance(self.middles)
            columns[6] = rates.volatility * rates.correlation_with(0)
        return np.ascontiguousarray(columns.T)

    def _after_dividend(self, mass: Cube, row: int) -> Cube:
        """Each node's mass is shared between the two that its spot then lies between, so that its mean is kept."""
        shares = np.exp(self.deviations[row] * self.nodes)
        spots = shares * math.exp(self._starts[row])
        places = np.interp(shares * math.exp(self._ends[row - 1]) - self._paid[row], spots, np.arange(spots.size))
        return np.asarray((1 - abs(np.arange(spots.size)[:, None] - places)).clip(0) @ mass)

    def solved(
        self, process: VarianceProcess | None, rates: HullWhite | None, given: _Leverages | None
    ) -> tuple[Matrix, _Leverages]:
        """The spot's law after each step, as [step, node]; and the leverage, which is fitted unless it is given."""
        levels, start = mesh.variance_levels(process, self._stride)
        slopes = np.zeros((2, levels.size))
        slopes[:, 1:-1] = mesh.flows_for_a_drift(np.diff(levels)[1:], np.diff(levels)[:-1])
        mass, by_step = (
            np.zeros((_MOMENTS if rates else 1, self.nodes.size, levels.size)),
            self._by_step(process, rates),
        )
        mass[0, self._centre, start] = 1.0
        laws, *found = np.empty((3, self.lengths.size, self.nodes.size))
        leverages, offsets_rates = given or _Leverages(*found), bool(rates and self._dynamics.offsets_rates)
        for first, last in pairwise(sorted({0, *np.flatnonzero(self._paid).tolist(), self.lengths.size})):
            by_node = (values[first:last] for values in (laws, *leverages, *self._along_spots))
            arguments: Any = *by_node, levels, slopes, by_step[first:last], self._centre, given is None, offsets_rates
            march(mass, *arguments)
            mass = self._after_dividend(mass, last) if self._paid[last] else mass
        return laws, leverages

    def _volatilities(self, laws: Matrix) -> Matrix:
        """[step, node]: those of Black's formula, for the central options that expire with each step."""
        moneyness = np.outer(self.deviations[1:], self.nodes)
        spots, central = np.exp(moneyness), abs(self.nodes) <= _CENTRAL_DEVIATIONS
        puts = spots * np.cumsum(laws, axis=1) - np.cumsum(laws * spots, axis=1)
        # Calls come by parity, since the little mass that the top node absorbs would weigh much in them.
        prices = (puts - np.maximum(spots - 1, 0.0))[:, central]
        deviations = implied_deviations(moneyness[:, central].ravel(), prices.ravel()).reshape(prices.shape)
        return np.asarray(deviations / np.sqrt(self.times[1:, None]))

    def misses(self, laws: Matrix) -> tuple[Matrix, Matrix]:
        """In volatility, from those of the surface alone on the same mesh; and those volatilities."""
        dynamics, plain = self._dynamics, _Leverages(np.ones_like(laws), np.zeros_like(laws))
        targets = self._volatilities(self.solved(None, None if dynamics.offsets_rates else dynamics.rates, plain)[0])
        return self._volatilities(laws) - targets, targets

    def table(self, leverages: _Leverages) -> VolatilityTable:
        """The `leverages` have a row for each of its steps, and the nodes of the whole mesh."""
        log_means, rate_parts = (
            np.array([np.interp(_TABLE_NODES, mesh.spot_nodes(1)[0], row) for row in part])
            for part in (np.log(leverages.means), leverages.rate_parts)
        )
        targets = self.local_variances(_TABLE_NODES)
        values = np.sqrt(np.maximum(targets - rate_parts, LEAST_SHARE * targets) * np.exp(-log_means))
        origins = self.middle_centres + self.middle_deviations * _TABLE_NODES[0] - self.growth_rates * self.middles
        spacings = self.middle_deviations * (_TABLE_NODES[1] - _TABLE_NODES[0])
        return VolatilityTable(self.times[1:], np.vstack([values, values[-1]]), origins, spacings, self.growth_rates)


def _errors(fine: _Equation, laws: Matrix, coarse: _Equation, leverages: _Leverages, dynamics: Dynamics) -> Matrix:
    """The fit meets its own mesh by construction, so its error shows only when it is held on another."""
    held = _Leverages(*(part[:, ::2].copy() for part in leverages))
    (misses, targets), coarse_misses = (
        fine.misses(laws),
        coarse.misses(coarse.solved(dynamics.process, dynamics.rates, held)[0])[0],
    )
    is_kept = np.isin(fine.nodes, coarse.nodes)[abs(fine.nodes) <= _CENTRAL_DEVIATIONS]
    misses, targets = misses[1::2, is_kept], targets[1::2, is_kept]
    errors = misses - (coarse_misses - misses) / _COARSE_EXCESS
    rms = np.sqrt(np.mean(errors**2, axis=1))
    shares = rms / np.maximum(targets.mean(axis=1), _LEAST_VOLATILITY)
    return np.column_stack([rms, abs(errors).max(axis=1), shares])


@cached(
    LRUCache(_KEPT_NUMBERS, lambda leverage: min(leverage.table.values.size, _KEPT_NUMBERS)),
    # A quick fit and a full one to the same quotes have one key, and slightly different tables.
    lambda dynamics, horizon: (dynamics.key, horizon, hash(dynamics.surface.values.tobytes())),
    threading.Lock(),
)
def leverage_for(dynamics: Dynamics, horizon: float) -> Leverage:
    with np.errstate(all="ignore"):
        for halvings in range(_MOST_HALVINGS + 1):
            fine = _Equation(dynamics, mesh.step_times(dynamics.breaks, horizon, dynamics.process, halvings), 1)
            laws, leverages = fine.solved(dynamics.process, dynamics.rates, None)
            if laws[fine.times[1:] > _SETTLED].min(initial=0.0) > -_SWINGING:
                break
        coarse, by_pair = (
            _Equation(dynamics, fine.times, 2),
            _Leverages(*(0.5 * (part[::2] + part[1::2]) for part in leverages)),
        )
        table = coarse.table(by_pair)
        return Leverage(dynamics.key, table, _errors(fine, laws, coarse, by_pair, dynamics))
