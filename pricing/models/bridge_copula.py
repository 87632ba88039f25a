"""How far each asset's path reaches within each step, jointly for all the assets and for both directions.

One bridge's extreme has an exact law, but those of correlated bridges have none that can be sampled. They are joined
here by a Gaussian copula. What that leaves wrong falls with the step, and the levels measure it like any step bias.
"""

import numpy as np

from pricing.arrays import Cube, Matrix
from pricing.models.base import Model
from pricing.models.draws import Draws
from pricing.sampling.bridges import exponentials_of

# The correlation of two extremes' normal scores, as a polynomial in that of their bridges. It is fitted to simulated
# Brownian steps with random ends, as tests/core/test_extremes.py checks. No coefficient is negative, so any matrix
# stays valid (Schur, 1911).
COPULA = {1: 0.62, 2: 0.165, 3: 0.08, 4: 0.085, 15: 0.032, 16: 0.018}
"""The polynomial's coefficients, by their powers."""
# The share of a normal score's variance that the middle of its bridge explains. It must stay below the linear term.
_MIDDLE_SHARE = 0.4


def _root(matrix: Matrix) -> Matrix:
    """The symmetric square root, which moves smoothly with the correlations."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(values.clip(0))) @ vectors.T)


class BridgeCopula:
    """Joins the bridges of all series. A series is one asset in one direction, ordered by direction and then asset."""

    def __init__(self, model: Model, directions: tuple[int, ...]) -> None:
        self._directions, self._loadings = directions, np.vstack([sign * model.loadings for sign in directions])
        correlation = np.kron(np.outer(directions, directions), model.correlation_matrix)
        copula = np.sum([weight * correlation**power for power, weight in COPULA.items()], axis=0)
        self._are_independent = np.array_equal(correlation, np.eye(len(correlation)))
        self._root, self._root_of_rest = _root(copula), _root(copula - _MIDDLE_SHARE * correlation)
        # A kernel that follows the finer normals has already used the middle of its bridge.
        self._has_free_middles = not model.traits.takes_finer_normals

    def __call__(self, draws: Draws) -> dict[int, Cube]:
        """For each direction, the exponentials [step, asset, path] of sampling/bridges.py."""
        assert draws.bridges is not None
        if draws.finer is not None and self._has_free_middles:
            exponentials = self._following(draws.bridges, draws.finer)
        else:
            exponentials = exponentials_of(draws.bridges if self._are_independent else self._root @ draws.bridges)
        return dict(zip(self._directions, np.split(exponentials, len(self._directions), axis=1), strict=True))

    def _following(self, normals: Cube, finer: Draws) -> Cube:
        """Exponentials that have a coarse step's law, and stay near to the extremes of the two finer steps in it."""
        assert finer.bridges is not None
        halves = self._loadings @ finer.brownian
        first, second = halves[::2], halves[1::2]
        if not self._are_independent:
            return exponentials_of((_MIDDLE_SHARE / 2) ** 0.5 * (first - second) + self._root_of_rest @ normals)
        # This is the exact extreme of the two halves (Giles, 2008), in units of a half's deviation.
        half_extremes = 0.5 * (halves + np.sqrt(halves**2 + exponentials_of(finer.bridges)))
        extreme = np.maximum(half_extremes[::2], first + half_extremes[1::2])
        return np.asarray(2 * extreme * (extreme - first - second))
