"""The forward equation of one market on one mesh, and what is read from its solutions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.market.black import implied_deviations
from pricing.market.hull_white import HullWhite
from pricing.market.leverage import mesh
from pricing.market.leverage.equation import LEAST_SHARE, march
from pricing.market.variance_process import VarianceProcess
from pricing.market.volatility_table import VolatilityTable

# The mass and the rate's first two Hermite moments are carried, which errs by under a basis point of volatility over
# ten years.
MOMENTS = 3
# The table that paths read spans these deviations about the forward, evenly.
TABLE_NODES = np.linspace(-13.0, 6.0, 384)
# The nodes stop widening as the spot's deviation nears _WIDEST_DEVIATION, and are always spread for a volatility of at
# least LEAST_VOLATILITY.
_WIDEST_DEVIATION, LEAST_VOLATILITY = 1.5, 1e-4
# The nodes follow the forward down to this share of what it would be without cash dividends.
_LEAST_FORWARD = 0.05
# Options within so many deviations of the forward are repriced.
CENTRAL_DEVIATIONS = 2.0
# A node with this much negative probability shows that the leverage swings.
_SWINGING = 2e-4
# For this many years the law still shows that it began on a single node.
SETTLED = 5 * mesh.FIRST_TIME


@dataclass(frozen=True, eq=False)
class Dynamics:
    """All that a leverage depends on."""

    key: str
    """A key that is the same for dynamics with the same numbers."""
    spot: float
    surface: VolatilityTable
    breaks: tuple[float, ...]
    """The times at which the surface changes or the forward falls."""
    log_growth: Callable[[Vector], Vector]
    variance: Callable[[Vector], Vector]
    """A typical total variance of the log-spot, from today to each time."""
    dividends: Mapping[float, float]
    """The cash dividends, by their times."""
    process: VarianceProcess | None
    rates: HullWhite | None
    offsets_rates: bool
    """Whether the surface assumes known rates, as one fitted to quotes does. The leverage then takes off R."""


class Leverages(NamedTuple):
    """[step, node]: E[u | S] and R, the two parts of the leverage in equation.py."""

    means: Matrix
    rate_parts: Matrix

    def volatilities(self, local_variances: Matrix) -> Matrix:
        """Return the spot's volatility where its variance is at its mean."""
        return np.sqrt(np.maximum(local_variances - self.rate_parts, LEAST_SHARE * local_variances) / self.means)


class Equation:
    """The equation's mesh on these times: all the nodes and levels, or with a `stride` of 2 every second one."""

    def __init__(self, dynamics: Dynamics, times: Vector, stride: int) -> None:
        self.dynamics, self.stride, self.times = dynamics, stride, times
        self.middles, self.lengths = 0.5 * (self.times[:-1] + self.times[1:]), np.diff(self.times)
        self.nodes, self.centre = mesh.spot_nodes(stride)
        variances = dynamics.variance(self.times + mesh.FIRST_TIME) + LEAST_VOLATILITY**2 * (
            self.times + mesh.FIRST_TIME
        )
        self.deviations = np.sqrt(variances / (1 + variances / _WIDEST_DEVIATION**2))
        self.middle_deviations = 0.5 * (self.deviations[:-1] + self.deviations[1:])
        growth = dynamics.log_growth(self.times)
        self.dividends = np.array([dynamics.dividends.get(time, 0.0) for time in self.times.tolist()])
        shares = np.maximum(1 - np.cumsum(self.dividends * np.exp(-growth)) / dynamics.spot, _LEAST_FORWARD)
        self._starts = math.log(dynamics.spot) + growth + np.log(shares)
        self._ends = self._starts[:-1] + np.diff(growth)
        self.middle_centres, self.growth_rates = 0.5 * (self._starts[:-1] + self._ends), np.diff(growth) / self.lengths

    def local_variances(self, nodes: Vector) -> Matrix:
        """Return the surface's local variances [step, node], in the middle of each step."""
        by_step = zip(self.middles.tolist(), self.middle_centres, self.middle_deviations, strict=True)
        return np.array([self.dynamics.surface.at(time, centre + size * nodes) for time, centre, size in by_step]) ** 2

    @cached_property
    def spot_flows(self) -> tuple[Matrix, Matrix]:
        velocities = np.outer(np.diff(self.deviations) / self.lengths, self.nodes)
        return mesh.spot_flows(np.outer(self.middle_deviations, self.nodes), velocities)

    def after_dividend(self, mass: Cube, row: int) -> Cube:
        """Return the mass after the cash dividend at the time `row`.

        Each node's mass is shared between the two nodes that its spot then lies between, so that the mean is kept.
        """
        shares = np.exp(self.deviations[row] * self.nodes)
        spots = shares * math.exp(self._starts[row])
        places = np.interp(shares * math.exp(self._ends[row - 1]) - self.dividends[row], spots, np.arange(spots.size))
        return np.asarray((1 - abs(np.arange(spots.size)[:, None] - places)).clip(0) @ mass)

    def _volatilities(self, laws: Matrix) -> Matrix:
        """Return Black's volatilities [step, node] of the central options that expire with each step."""
        moneyness = np.outer(self.deviations[1:], self.nodes)
        spots, central = np.exp(moneyness), abs(self.nodes) <= CENTRAL_DEVIATIONS
        puts = spots * np.cumsum(laws, axis=1) - np.cumsum(laws * spots, axis=1)
        # Calls come by parity, since the little mass that the top node absorbs would weigh much in their prices.
        prices = (puts - np.maximum(spots - 1, 0.0))[:, central]
        deviations = implied_deviations(moneyness[:, central].ravel(), prices.ravel()).reshape(prices.shape)
        return np.asarray(deviations / np.sqrt(self.times[1:, None]))

    def misses(self, laws: Matrix) -> tuple[Matrix, Matrix]:
        """Return how far the `laws` miss their target volatilities, and those targets.

        The targets are the Black volatilities that the surface alone gives on the same mesh.
        """
        dynamics, plain = self.dynamics, Leverages(np.ones_like(laws), np.zeros_like(laws))
        rates = None if dynamics.offsets_rates else dynamics.rates
        targets = self._volatilities(March(self, None, rates, plain).completed().laws)
        return self._volatilities(laws) - targets, targets

    def table(self, leverages: Leverages) -> VolatilityTable:
        """Return the table that paths read.

        The `leverages` have a row for each step, and the nodes of the whole mesh.
        """
        log_means, rate_parts = (
            np.array([np.interp(TABLE_NODES, mesh.spot_nodes(1)[0], row) for row in part])
            for part in (np.log(leverages.means), leverages.rate_parts)
        )
        targets = self.local_variances(TABLE_NODES)
        values = Leverages(np.exp(log_means), rate_parts).volatilities(targets)
        origins = self.middle_centres + self.middle_deviations * TABLE_NODES[0] - self.growth_rates * self.middles
        spacings = self.middle_deviations * (TABLE_NODES[1] - TABLE_NODES[0])
        return VolatilityTable(self.times[1:], np.vstack([values, values[-1]]), origins, spacings, self.growth_rates)


class March:
    """The equation's solution, as far as it has been taken. The leverage is fitted on the way, unless it is `given`."""

    def __init__(
        self,
        equation: Equation,
        process: VarianceProcess | None,
        rates: HullWhite | None,
        given: Leverages | None = None,
    ) -> None:
        self._equation, self._fits = equation, given is None
        self._offsets_rates = bool(rates and equation.dynamics.offsets_rates)
        self._levels, first_level = mesh.variance_levels(process, equation.stride)
        self._slopes, gaps = np.zeros((2, self._levels.size)), np.diff(self._levels)
        self._slopes[:, 1:-1] = mesh.flows_for_a_drift(gaps[1:], gaps[:-1])
        self._by_step = _step_terms(equation, process, rates)
        self.first_mass = np.zeros((MOMENTS if rates else 1, equation.nodes.size, self._levels.size))
        self.first_mass[0, equation.centre, first_level] = 1.0
        self.laws, *fitted = np.empty((3, equation.lengths.size, equation.nodes.size))
        """[step, node]: the law of the spot after each step."""
        self.leverages = given or Leverages(*fitted)

    def through(self, mass: Cube, start: int, end: int, local_variances: Matrix) -> Cube:
        """Take the `mass` from before the step `start` to before the step `end`, and return it."""
        equation, mass = self._equation, mass.copy()
        paying = (row for row in np.flatnonzero(equation.dividends).tolist() if start < row < end)
        for first, last in pairwise(sorted({start, *paying, end})):
            by_node = self.laws, *self.leverages, local_variances, *equation.spot_flows
            by_step, flags = self._by_step[first:last], (self._fits, self._offsets_rates)
            arguments: Any = *(values[first:last] for values in by_node), self._levels, self._slopes, by_step
            arguments += equation.centre, *flags
            march(mass, *arguments)
            mass = equation.after_dividend(mass, last) if equation.dividends[last] else mass
        return mass

    def completed(self) -> Self:
        equation = self._equation
        self.through(self.first_mass, 0, equation.lengths.size, equation.local_variances(equation.nodes))
        return self

    @property
    def swings(self) -> bool:
        """Whether the steps are too long for the loop between the leverage and the law that it shapes."""
        return not self.laws[self._equation.times[1:] > SETTLED].min(initial=0.0) > -_SWINGING


def _step_terms(equation: Equation, process: VarianceProcess | None, rates: HullWhite | None) -> Matrix:
    """Return the coefficients of each step, which `march` takes as `by_step`."""
    columns = np.zeros((7, equation.lengths.size))
    columns[0] = equation.lengths
    if process:
        means = process.mean(equation.middles)
        columns[1] = process.kappa * process.theta / means
        columns[2] = process.xi / means**0.5
        columns[3] = process.rho
    if rates:
        columns[4], columns[5] = rates.mean_reversion, rates.variance(equation.middles)
        columns[6] = rates.volatility * rates.correlation_with(0)
    return np.ascontiguousarray(columns.T)
