"""Likelihoods of paths whose steps are normal (Broadie and Glasserman, 1996)."""

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.paths import Paths
from pricing.sampling.vector_math import exp_array


def _times_inverse_correlation(paths: Paths, normals: np.ndarray) -> np.ndarray:
    return normals if len(paths.correlation) == 1 else np.linalg.inv(paths.correlation) @ normals


def reweighted(paths: Paths, shifted: Paths) -> tuple[Paths, Vector]:
    """The same spots under the model that made `shifted` from the same draws, and their likelihood ratios."""
    assert paths.free is not None and shifted.free is not None
    logs = paths.logs.copy()
    logs[0] = shifted.logs[0]
    normals, deviations = paths.free.normals, shifted.free.deviations + 1e-300
    moves = np.diff(logs - shifted.logs, axis=0) / deviations
    exponents = -moves * _times_inverse_correlation(paths, normals + 0.5 * moves) + np.log(
        (paths.free.deviations + 1e-300) / deviations
    )
    return shifted.with_logs(logs), exp_array(exponents.sum(axis=(0, 1)))


def spot_scores(paths: Paths, first_row: int) -> Matrix:
    """[asset, path]: the slope of the log-density against each log-spot, for a payoff that starts at `first_row`."""
    assert paths.free is not None
    deviations, normals = (
        paths.free.deviations[:first_row],
        _times_inverse_correlation(paths, paths.free.normals[:first_row]),
    )
    return np.asarray((deviations * normals).sum(axis=0) / ((deviations**2).sum(axis=0) + 1e-300))
