"""From a model's log-spots to the spots that a program reads. Only those that it observes are worked out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pricing.arrays import Cube, FlagMatrix, Matrix, Vector, aligned_empty
from pricing.jit import kernel
from pricing.market.dividends import ALIVE
from pricing.paths import Paths, Spots
from pricing.sampling import lanes
from pricing.sampling.vector_math import borrowed, exp

# A log-return is cut off here, so that any spot is finite.
_LARGEST_RETURN = 600.0


@kernel
def _observe(spots: Cube, logs: Cube, first_asset: int, is_observed: FlagMatrix, anchors: Matrix, single: bool) -> None:
    """Fill in the observed spots of the assets that `logs` has, from `first_asset` on.

    `anchors` is [spot | its log, asset]. Each log is measured from that of its anchor, today's spot, so that a spot
    that has not moved is exact.
    """
    spots, logs = borrowed(spots), borrowed(logs)
    returns, scales = np.empty(spots.shape[2], np.float32), np.empty(spots.shape[2], np.float32)
    for row in range(len(logs)):
        for asset in range(first_asset, first_asset + logs.shape[1]):
            if not is_observed[row, asset]:
                continue
            out, given = spots[row, asset], logs[row, asset - first_asset]
            anchor, log_anchor = anchors[0, asset], anchors[1, asset]
            # A row where no path has moved, such as today's, may be exactly on a level.
            needs_double = not single or given[0] == given[-1]
            # A loop that mixes the two precisions is only half as wide, so the exponential has a separate loop.
            for p in range(out.size if single else 0):
                returns[p] = given[p] - log_anchor
            for p in range(out.size if single else 0):
                needs_double |= not abs(returns[p]) < np.float32(lanes.LARGEST_SINGLE_POWER)
                scales[p], returns[p] = lanes.single_exp(returns[p])
            for p in range(out.size if single else 0):
                out[p] = anchor * scales[p] * (1.0 + returns[p])
            for p in range(out.size if needs_double else 0):
                out[p] = anchor * exp(min(given[p] - log_anchor, _LARGEST_RETURN)) if given[p] > ALIVE else 0.0


def observed(logs: Sequence[Cube], is_observed: FlagMatrix, anchors: Vector, single: bool = False) -> Cube:
    """Return spots [row, column, path], set only where `is_observed` [row, column]. Extremes' columns are left unset.

    `logs` has the assets in consecutive groups. If `single`, each spot is good to a float32's precision.
    """
    spots, first_asset = aligned_empty((*is_observed.shape, logs[0].shape[2])), 0
    with_logs = np.array([anchors, np.log(anchors)])
    for group in logs:
        _observe(spots, np.ascontiguousarray(group), first_asset, is_observed, with_logs, single)
        first_asset += group.shape[1]
    return spots


@kernel
def scale_spots(spots: Cube, factors: Matrix) -> None:
    """Multiply the spots by `factors` [row, asset]. A spot whose factor is 1 need not be set."""
    for row in range(len(factors)):
        for asset in range(factors.shape[1]):
            scaled, factor = borrowed(spots)[row, asset], factors[row, asset]
            for p in range(scaled.size if factor != 1.0 else 0):
                scaled[p] *= factor


def with_spots(paths: Paths, dates: Vector, anchors: Vector) -> Paths:
    """Return paths that hold spots in place of logs, for many programs to read. Only the spots on `dates` are set."""
    is_observed = np.zeros(paths.logs.shape[:2], bool)
    is_observed[paths.rows(dates)] = True
    spots = observed([paths.logs], is_observed, anchors, paths.is_single)
    return replace(paths, made=Spots(spots, are_logs=False), log_moves=None)
