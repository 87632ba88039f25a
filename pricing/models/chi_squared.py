"""Quantiles of the non-central χ² law, which is that of Heston's variance one step on (Cox, Ingersoll and Ross, 1985).

They are tabulated against a standard normal z and the non-centrality λ, once for each number of degrees of freedom.
A table holds (quantile - mean) / √(variance + 1). That tends to z as λ grows, so its columns can reach λ = ∞, and
every column has a mean of exactly 0, so that no interpolation can give the variance a drift.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from pricing.arrays import Matrix, SingleMatrix, Vector

# With a table of this size, a step's variance is right to 1e-5 of itself, or 1e-4 if Feller's ratio is under a quarter.
NORMALS, COLUMNS, WIDEST_NORMAL = 385, 96, 6.0
_Z = np.linspace(-WIDEST_NORMAL, WIDEST_NORMAL, NORMALS)
# From this half variance on, Cornish and Fisher's series is as good as the Poisson mixture.
_NEARLY_NORMAL = 400.0
_ROOT_SPACING = 0.01


def middle_root(freedom: float) -> float:
    """The √λ in the table's middle, chosen so that half of the columns cover the λ at which the law is skewed.

    Column k has √λ = middle_root × k / (COLUMNS - 1 - k).
    """
    return 4.0 + math.sqrt(freedom)


def _by_series(freedom: float, centralities: Vector) -> Matrix:
    """Standardised quantiles by Cornish and Fisher's expansion (Abramowitz and Stegun, 26.2.49)."""
    variance, z = 2 * freedom + 4 * centralities, _Z[:, None]
    g1, g2, g3 = (
        2 ** (r - 1) * math.factorial(r - 1) * (freedom + r * centralities) / variance ** (r / 2) for r in (3, 4, 5)
    )
    second = g2 * (z**3 - 3 * z) / 24 - g1**2 * (2 * z**3 - 5 * z) / 36
    third = g3 * (z**4 - 6 * z**2 + 3) / 120 - g1 * g2 * (z**4 - 5 * z**2 + 2) / 24
    return np.asarray(z + g1 * (z**2 - 1) / 6 + second + third + g1**3 * (12 * z**4 - 53 * z**2 + 17) / 324)


def _by_mixture(freedom: float, centralities: Vector) -> Matrix:
    """Standardised quantiles, by inverting the distribution function.

    The law is that of χ² with freedom + 2N degrees, for a Poisson N of mean λ / 2.
    """
    reach = math.sqrt(freedom + centralities[-1]) + WIDEST_NORMAL + 2
    halves = 0.5 * np.arange(_ROOT_SPACING, reach, _ROOT_SPACING) ** 2
    counts = np.arange(0.5 * centralities[-1] + 8 * math.sqrt(0.5 * centralities[-1]) + 20)[:, None]
    shapes = 0.5 * freedom + 1e-12 + counts
    chances = np.exp(special.xlogy(counts, 0.5 * centralities) - 0.5 * centralities - special.gammaln(counts + 1))
    # Each unit of shape raises the gamma law's upper tail by one such term (Abramowitz and Stegun, 6.5.21).
    terms = np.exp(np.maximum(shapes * np.log(halves) - halves - special.gammaln(shapes + 1), -200.0))
    more = np.cumsum(chances[::-1], axis=0)[::-1] - chances
    normals = -special.ndtri(np.clip(special.gammaincc(shapes[0], halves) + more.T @ terms, 1e-300, 1 - 1e-12))
    quantiles = np.array([np.interp(_Z, np.maximum.accumulate(row), 2 * halves, left=0.0) for row in normals]).T
    return np.asarray((quantiles - freedom - centralities) / np.sqrt(2 * freedom + 4 * centralities + 1e-300))


@lru_cache(maxsize=16)
def quantile_table(freedom: float) -> SingleMatrix:
    """[normal × column, power]: the cubic from each column to the next. Between normals it is a straight line."""
    columns = np.arange(COLUMNS)
    centralities = (middle_root(freedom) * columns / (COLUMNS - 1 - columns + 1e-9)) ** 2
    skewed = int(np.sum(freedom + 2 * centralities < _NEARLY_NORMAL))
    table = np.empty((NORMALS, COLUMNS))
    table[:, skewed:] = _by_series(freedom, centralities[skewed:])
    if skewed:
        table[:, :skewed] = _by_mixture(freedom, centralities[:skewed])
    table *= np.sqrt(1 - 1 / (2 * freedom + 4 * centralities + 1))
    # Chords lie above a convex quantile. Lowering the nodes makes their error average 0.
    table[1:-1] -= np.diff(table, 2, axis=0) / 12
    spacing = _Z[1] - _Z[0]
    weights = np.exp(-0.5 * _Z**2) * (1 + spacing**2 * (_Z**2 - 1) / 12)
    table -= weights @ table / weights.sum()
    firsts = np.clip(columns - 1, 0, COLUMNS - 4)[:, None] + np.arange(4)
    to_powers = np.linalg.inv((firsts - columns[:, None])[:, :, None] ** np.arange(4.0))
    return np.einsum("cpk,nck->ncp", to_powers, table[:, firsts]).reshape(-1, 4).astype(np.float32, order="C")
