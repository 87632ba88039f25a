"""Paths in the pieces that a model's reverse pass takes, with the payoff's adjoints on them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pricing.arrays import Array, Cube, Indices, Matrix, RealCube
from pricing.models.base import Model
from pricing.models.draws import Draws
from pricing.models.joining import correlated, drivers_of
from pricing.models.jumps import Jumps
from pricing.models.reverse_steps import add_by_replicate
from pricing.models.simulator import Simulator
from pricing.paths import Paths, PayoffAdjoints
from pricing.sampling.nets import REPLICATES


@dataclass(frozen=True)
class Segment:
    """Steps with no dividend between them. Its rows are its start and the end of each step."""

    intervals: slice
    """The intervals between the grid's dates that the segment covers."""
    steps: slice
    paths: Indices
    """[lane]: the tile's paths that the segment has, in order. The last axis of its arrays is the lane."""
    logs: list[tuple[Cube, int]]
    """For each asset: an array [row, column, lane], and the column that has its log-spots."""
    payoff_adjoints: Cube
    """[row, asset, lane]: the payoff's direct derivatives in the log-spots."""
    normals: RealCube
    """[step, factor, lane]: the independent normals."""
    shocks: RealCube
    """[step, asset, lane]: the correlated normals of the spots."""
    jump_normals: list[tuple[int, Jumps, Array]]
    """The normals of the jumps, as `Simulator.jump_normals` gives them."""
    variance_adjoints: Cube | None = None
    """[step, asset, lane]: the adjoints of the steps' variances, as in `PayoffAdjoints`."""
    finer: RealCube | None = None
    """The normals that `normals` were coarsened from, if they were."""
    dividend: int | None = None
    """The number of the dividend that was paid just before the segment's first row, if one was."""

    def variance_adjoints_of(self, asset: int) -> Matrix:
        """[step, lane]: the adjoints of one asset's variances, or an empty array if there are none."""
        return (
            np.zeros((0, 0))
            if self.variance_adjoints is None
            else np.ascontiguousarray(self.variance_adjoints[:, asset])
        )

    def drivers_of(self, model: Model, asset: int) -> RealCube:
        """[step, driver, lane]: the normals that the asset's exact kernel took."""
        counts = [asset_model.driver_loadings.size for asset_model in model.asset_models]
        if len(counts) == 1:
            normals = self.finer if self.finer is not None and model.traits.takes_finer_normals else self.normals
            return np.ascontiguousarray(normals[:, : counts[0]])
        drivers = drivers_of(model)[sum(counts[:asset]) : sum(counts[: asset + 1])]
        return correlated(drivers, self.normals, by_driver=False)

    def by_replicate(self, values: Array) -> Array:
        """Sum `values` [..., lane] into [..., replicate]."""
        rows = np.ascontiguousarray(values, float).reshape(-1, self.paths.size)
        add_by_replicate(sums := np.zeros((len(rows), REPLICATES)), rows, self.paths)
        return sums.reshape(*values.shape[:-1], REPLICATES)

    def split_off_dividend(self, number: int) -> "Segment":
        """A segment without steps for this dividend, which was paid just before this segment's last row.

        The payoff's adjoints on that row are moved to the new segment.
        """
        payoff_adjoints, self.payoff_adjoints[-1] = self.payoff_adjoints[-1:].copy(), 0.0
        return replace(
            self,
            intervals=slice(self.intervals.stop, self.intervals.stop),
            steps=slice(self.steps.stop, self.steps.stop),
            logs=[(group[-1:], column) for group, column in self.logs],
            payoff_adjoints=payoff_adjoints,
            normals=self.normals[:0],
            shocks=self.shocks[:0],
            jump_normals=[],
            dividend=number,
        )


def spot_shocks(model: Model, normals: RealCube, kept: RealCube | None) -> RealCube:
    """[step, asset, lane]: the spots' correlated normals.

    The shocks that the model's kernels `kept` are used if there are any, unless they drive variances too.
    """
    if model.loadings.size == 1:
        return normals
    if kept is not None and kept.shape[1] == model.spots.size:
        return kept
    return np.asarray(model.loadings.astype(normals.dtype) @ normals)


def _without_midpoints(paths: Paths, payoff_adjoints: PayoffAdjoints) -> tuple[Cube, Cube, Cube | None]:
    """The logs, their adjoints and the variances' adjoints, with the midpoints taken out.

    A midpoint is the mean of its step's ends plus some noise, so its adjoint passes to those ends and to the step's
    variance.
    """
    if not paths.has_midpoints or (variance_adjoints := payoff_adjoints.variance_adjoints) is None:
        return paths.logs, payoff_adjoints.log_spot_adjoints, payoff_adjoints.variance_adjoints
    middles = np.flatnonzero(np.diff(paths.step_numbers)) + 1
    log_adjoints, middle_adjoints, variance_adjoints = (
        payoff_adjoints.log_spot_adjoints.copy(),
        payoff_adjoints.log_spot_adjoints[middles],
        variance_adjoints.copy(),
    )
    log_adjoints[middles - 1] += 0.5 * middle_adjoints
    log_adjoints[middles + 1] += 0.5 * middle_adjoints
    noise = paths.logs[middles] - 0.5 * (paths.logs[middles - 1] + paths.logs[middles + 1])
    variance_adjoints[middles] = 0.5 * (variance_adjoints[middles - 1] + variance_adjoints[middles])
    variance_adjoints[middles] += middle_adjoints * noise / (4 * paths.variances[middles] + 1e-100)
    return (
        np.delete(paths.logs, middles, 0),
        np.delete(log_adjoints, middles, 0),
        np.delete(variance_adjoints, middles - 1, 0),
    )


def segments_of(simulator: Simulator, paths: Paths, draws: Draws, given: PayoffAdjoints) -> list[Segment]:
    """The segments of whole paths, which are cut at each dividend."""
    grid, (logs, payoff_adjoints, variance_adjoints) = simulator.grid, _without_midpoints(paths, given)
    shocks, lanes = spot_shocks(simulator.model, draws.brownian, paths.shocks), np.arange(paths.count)
    jump_normals, segments = list(simulator.jump_normals(draws, grid.counts.size)), []
    ends = [0, *np.searchsorted(grid.dates, list(simulator.dividends)).tolist(), grid.counts.size]
    for dividends, (first, last) in enumerate(pairwise(ends)):
        steps = slice(*grid.date_rows[[first, last]].tolist())
        # Each dividend has added a row.
        rows = slice(steps.start + dividends, steps.stop + dividends + 1)
        segment = Segment(
            intervals=slice(first, last),
            steps=steps,
            paths=lanes,
            logs=[(logs[rows], asset) for asset in range(logs.shape[1])],
            payoff_adjoints=payoff_adjoints[rows],
            normals=draws.brownian[steps],
            shocks=shocks[steps],
            jump_normals=[(asset, jumps, normals[first:last]) for asset, jumps, normals in jump_normals],
            variance_adjoints=None if variance_adjoints is None else variance_adjoints[rows.start : rows.stop - 1],
            finer=None if draws.finer is None else draws.finer.brownian[2 * steps.start : 2 * steps.stop],
            dividend=dividends - 1 if dividends else None,
        )
        segments.append(segment)
    return segments
