"""A local volatility in the form that kernels read. It is made once for a surface, whatever the grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.errors import Notice
from pricing.market.dupire import Dupire
from pricing.market.surfaces import Cev, ImpliedGrid, LocalGrid

_NODES = 2_048
# Between two expiries Dupire's volatility is smooth, and this many slices follow it to about 1e-4 of itself.
_SLICES_AN_EXPIRY = 12
_MOST_SLICES = 1_024
# Nodes reach this many deviations of the log-spot beyond the outermost strikes.
_DEVIATIONS_BEYOND = 6
# Past the last quote, slices are at these multiples of its expiry.
_LATER = np.geomspace(1, 64, 49)


@dataclass(frozen=True)
class VolatilityTable:
    """Linear between `times`, and between equally spaced log-spots; flat beyond both."""

    times: Vector
    values: Matrix
    """[time, node]. Without nodes, ln σ = origin + spacing × ln S."""
    origin: float
    spacing: float
    repairs: tuple[Notice, ...] = ()

    @classmethod
    def of_cev(cls, surface: Cev) -> "VolatilityTable":
        return cls(np.array([0.0, 1.0]), np.zeros((2, 0)), math.log(surface.sigma or 1e-300), surface.beta - 1)

    @classmethod
    def of_grid(cls, surface: LocalGrid) -> "VolatilityTable":
        nodes = np.linspace(math.log(surface.spots[0]), math.log(surface.spots[-1]) + 1e-9, _NODES)
        values = np.array([np.interp(np.exp(nodes), surface.spots, row) for row in surface.values])
        times = np.array([min(surface.times[0], 0.0) - 1, *surface.times])
        # A surface that starts today keeps its slope before today, so that theta can be a central difference.
        slope = (values[1] - values[0]) / surface.times[1] if times[1] == 0 and len(values) > 1 else 0.0
        return cls(times, np.vstack([values[0] - slope, values]), nodes[0], nodes[1] - nodes[0])

    @classmethod
    def of_quotes(
        cls, quotes: ImpliedGrid, log_forward: Callable[[Vector], Vector], deviation: float
    ) -> "VolatilityTable":
        dupire = Dupire(quotes, log_forward(np.array(quotes.times)))
        beyond = _DEVIATIONS_BEYOND * deviation + 0.1
        nodes = np.linspace(math.log(quotes.strikes[0]) - beyond, math.log(quotes.strikes[-1]) + beyond, _NODES)
        # The volatility jumps at an expiry, so there is a slice just inside each end of a span.
        inside = np.linspace(1e-9, 1 - 1e-9, max(min(_SLICES_AN_EXPIRY, _MOST_SLICES // len(quotes.times)), 2))
        spans = [begin + (end - begin) * inside for begin, end in pairwise((0.0, *quotes.times))]
        times = np.concatenate([*spans, quotes.times[-1] * _LATER])
        variances = dupire.local_variance(times, nodes - log_forward(times)[:, None])
        return cls(times, np.sqrt(variances), nodes[0], nodes[1] - nodes[0], tuple(dupire.repairs))

    def locate(self, times: Vector) -> tuple[Indices, Vector]:
        """For each time the slice before it, and its share of the way to the next."""
        positions = np.interp(times, self.times, np.arange(self.times.size))
        slices = np.minimum(positions.astype(np.int64), self.times.size - 2)
        return slices, positions - slices

    def at(self, time: float, logs: Vector) -> Vector:
        if not self.values.size:
            return np.exp(np.minimum(self.origin + self.spacing * logs, 20.0))
        [earlier], [share] = self.locate(np.array([time]))
        row = np.maximum((1 - share) * self.values[earlier] + share * self.values[earlier + 1], 0.0)
        return np.asarray(np.interp(logs, self.origin + self.spacing * np.arange(_NODES), row))
