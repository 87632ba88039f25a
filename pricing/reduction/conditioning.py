"""Taking one normal factor out of the paths, so that the contract can integrate over it."""

import numpy as np

from pricing.arrays import Cube, Vector
from pricing.paths import Paths


def without_factor(paths: Paths, by_row: Vector, by_asset: Vector, kept: float) -> tuple[Paths, Cube]:
    """Return the paths less the factor that moves Σ by_row × by_asset × log-spot most, and their loadings on it.

    A share `kept` of the factor's variance is left in the paths.
    """
    assert paths.free is not None
    deviations, normals = paths.free.deviations, paths.free.normals
    if by_asset.size == 1 and not by_row[:-1].any():
        paths = _ends_only(paths)
        loading = np.sqrt(np.einsum("sap,sap->ap", deviations, deviations))[None]
        factor = np.einsum("sap,sap->p", np.broadcast_to(deviations, normals.shape), normals) / (loading[0, 0] + 1e-300)
    else:
        still_to_come = np.cumsum(by_row[::-1])[::-1][-len(deviations) :]
        direction = deviations * np.outer(still_to_come, by_asset)[:, :, None]
        response = direction if by_asset.size == 1 else paths.correlation @ direction
        length = np.sqrt(np.maximum(np.einsum("sap,sap->p", direction, response), 0.0)) + 1e-300
        factor = np.einsum("sap,sap->p", np.broadcast_to(direction, normals.shape), normals) / length
        loading = np.cumsum(deviations * response, axis=0) / length
    loadings = np.zeros((paths.marks.size, *loading.shape[1:]))
    loadings[-len(loading) :] = loading
    logs = paths.logs - loadings * ((1 - kept**0.5) * factor)
    return paths.with_logs(logs), loadings * (1 - kept) ** 0.5


def _ends_only(paths: Paths) -> Paths:
    ends = slice(None, None, paths.marks.size - 1)
    return paths.with_logs(
        paths.logs[ends],
        marks=paths.marks[ends],
        times=paths.times[ends],
        log_discounts=paths.log_discounts[ends],
    )
