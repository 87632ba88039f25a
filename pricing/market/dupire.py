"""Local variance from implied quotes, by Dupire's formula in total variance (Gatheral 2006, equation 1.10)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.errors import Notice
from pricing.market.surfaces import ImpliedGrid

_LEAST_DENSITY = 0.02
_SMOOTHINGS = (0.0, *np.logspace(-8, 2, 31))


def _density_factor(y: Vector, w: Matrix, slope: Matrix, curvature: Matrix) -> Matrix:
    """The denominator of Dupire's formula. It is negative where a butterfly has a negative price."""
    return np.asarray((1 - 0.5 * y * slope / w) ** 2 - 0.25 * slope**2 * (1 / w + 0.25) + 0.5 * curvature)


@dataclass(frozen=True)
class _Smile:
    """Total variance against y = ln(strike / forward): a cubic spline whose slope fades beyond the quotes."""

    spline: Any
    low: float
    high: float

    @classmethod
    def through(cls, y: Vector, w: Vector, smoothing: float) -> "_Smile":
        from scipy import interpolate  # slow to import, and few requests need it

        if y.size == 1:
            y, w = y + np.array([-1.0, 1.0]), np.repeat(w, 2)
        if smoothing and y.size >= 5:
            return cls(interpolate.make_smoothing_spline(y, w, lam=smoothing), y[0], y[-1])
        flattened = w + (w.mean() - w) * min(smoothing**0.25, 1.0)
        return cls(interpolate.CubicSpline(y, flattened, bc_type="natural"), y[0], y[-1])

    def at(self, y: Vector) -> Matrix:
        """[value | slope | curvature, y]."""
        inside = np.clip(y, self.low, self.high)
        w, slope, curvature = np.maximum(self.spline(inside), 1e-12), self.spline(inside, 1), self.spline(inside, 2)
        # A falling wing levels off at half its last value; a rising one, far more slowly.
        falling = slope * (y - inside) < 0
        reach = np.where(falling, np.minimum(0.5 * w / (abs(slope) + 1e-12), 2.0), 2.0)
        bend = np.tanh((y - inside) / reach)
        fade = 1 - bend**2
        return np.array([w + slope * reach * bend, slope * fade, curvature - 2 * slope * bend * fade / reach])


class Dupire:
    """Total variance is linear in time between expiries, at a fixed strike over forward."""

    def __init__(self, quotes: ImpliedGrid, log_forwards: Vector) -> None:
        self._expiries = np.array([0.0, *quotes.times])
        self._smiles: list[_Smile] = []
        self.repairs: list[Notice] = []
        for time, row, log_forward in zip(quotes.times, np.array(quotes.values), log_forwards, strict=True):
            y = np.log(quotes.strikes) - log_forward
            smile = self._repaired(y, row**2 * time, time, quotes.strikes)
            self._smiles.append(smile)

    def _repaired(self, y: Vector, quoted: Vector, time: float, strikes: tuple[float, ...]) -> _Smile:
        w, found = quoted, []
        if self._smiles:
            earlier = self._smiles[-1].at(y)[0]
            if (below := np.flatnonzero(w < earlier - 1e-10)).size:
                w = np.maximum(w, earlier)
                found.append(f"calendar arbitrage at strike {', '.join(f'{strikes[i]:g}' for i in below[:10])}")
        fine = np.linspace(y[0], y[-1], 20 * y.size)
        for smoothing in _SMOOTHINGS:
            smile = _Smile.through(y, w, smoothing)
            factor = _density_factor(fine, *smile.at(fine))
            if factor.min() >= 0:
                break
            if not smoothing:
                found.append(f"butterfly arbitrage near strike {strikes[abs(y - fine[factor.argmin()]).argmin()]:g}")
        if found:
            moved = abs(np.sqrt(smile.at(y)[0] / time) - np.sqrt(quoted / time)).max()
            where = f"The quotes at {time:g} years have {' and '.join(found)}."
            self.repairs.append(Notice("arbitrage_repaired", f"{where} Repair moved them by up to {moved:.2g}."))
        return smile

    def local_variance(self, times: Vector, y: Matrix) -> Matrix:
        """At y[time, node] = ln(spot / forward)."""
        out = np.empty_like(y)
        spans = np.clip(np.searchsorted(self._expiries, times), 1, len(self._smiles))
        for span in np.unique(spans):
            rows, (begin, end) = spans == span, self._expiries[span - 1 : span + 1]
            later = self._smiles[span - 1].at(y[rows])
            earlier = self._smiles[span - 2].at(y[rows]) if span > 1 else np.zeros_like(later)
            share = np.maximum((times[rows, None] - begin) / (end - begin), 1e-9)
            # Past the last expiry the smile keeps its last shape in time, and only the level goes on rising.
            w, slope, curvature = earlier + np.minimum(share, 1.0) * (later - earlier)
            growth = np.maximum(later[0] - earlier[0], 0.0)
            factor = _density_factor(y[rows], w + np.maximum(share - 1, 0.0) * growth, slope, curvature)
            out[rows] = growth / (end - begin) / np.maximum(factor, _LEAST_DENSITY)
        return out
