"""Paths in the pieces that a model's reverse pass takes, with the payoff's slopes on them."""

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
    """Those between the grid's dates that it covers."""
    steps: slice
    paths: Indices
    """[lane]: those of the tile that it has, in order. The last axis of its arrays is the lane."""
    logs: list[tuple[Cube, int]]
    """For each asset: an array [row, column, lane], and the column that has its log-spots."""
    payoff_adjoints: Cube
    """[row, asset, lane]: the payoff's own slopes in the log-spots."""
    normals: RealCube
    """[step, factor, lane]."""
    shocks: RealCube
    """[step, asset, lane]: the correlated normals of the spots."""
    jump_normals: list[tuple[int, Jumps, Array]]
    """As `Simulator.jump_normals` gives them."""
    by_variances: Cube | None = None
    """As in `PayoffAdjoints`."""
    finer: RealCube | None = None
    """The normals that its own were coarsened from, if they were."""
    dividend: int | None = None
    """The number of the dividend that was paid just before its first row, if one was."""

    def by_variances_of(self, asset: int) -> Matrix:
        """[step, lane], or else empty."""
        return np.zeros((0, 0)) if self.by_variances is None else np.ascontiguousarray(self.by_variances[:, asset])

    def drivers_of(self, model: Model, asset: int) -> RealCube:
        """[step, driver, lane]: the normals that the asset's exact kernel took."""
        counts = [each.driver_loadings.size for each in model.asset_models]
        if len(counts) == 1:
            normals = self.finer if self.finer is not None and model.traits.takes_finer_normals else self.normals
            return np.ascontiguousarray(normals[:, : counts[0]])
        drivers = drivers_of(model)[sum(counts[:asset]) : sum(counts[: asset + 1])]
        return correlated(drivers, self.normals, by_driver=False)

    def by_replicate(self, values: Array) -> Array:
        """From [..., lane] to sums [..., replicate]."""
        rows = np.ascontiguousarray(values, float).reshape(-1, self.paths.size)
        add_by_replicate(sums := np.zeros((len(rows), REPLICATES)), rows, self.paths)
        return sums.reshape(*values.shape[:-1], REPLICATES)

    def split_off_dividend(self, number: int) -> "Segment":
        """If its last row stands after this dividend: a segment without steps, to which that row's seeds are moved."""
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
    """The model's kernels may have `kept` their shocks. Those serve unless they drive variances too."""
    if model.loadings.size == 1:
        return normals
    if kept is not None and kept.shape[1] == model.spots.size:
        return kept
    return np.asarray(model.loadings.astype(normals.dtype) @ normals)


def _without_midpoints(paths: Paths, payoff_adjoints: PayoffAdjoints) -> tuple[Cube, Cube, Cube | None]:
    """The logs, and the slopes in them and in the variances. A midpoint is the mean of its ends, and some noise."""
    if not paths.has_midpoints or (by_variances := payoff_adjoints.by_variances) is None:
        return paths.logs, payoff_adjoints.by_logs, payoff_adjoints.by_variances
    middles = np.flatnonzero(np.diff(paths.step_numbers)) + 1
    by_logs, pulls, by_variances = payoff_adjoints.by_logs.copy(), payoff_adjoints.by_logs[middles], by_variances.copy()
    by_logs[middles - 1] += 0.5 * pulls
    by_logs[middles + 1] += 0.5 * pulls
    noise = paths.logs[middles] - 0.5 * (paths.logs[middles - 1] + paths.logs[middles + 1])
    by_variances[middles] = 0.5 * (by_variances[middles - 1] + by_variances[middles])
    by_variances[middles] += pulls * noise / (4 * paths.variances[middles] + 1e-100)
    return np.delete(paths.logs, middles, 0), np.delete(by_logs, middles, 0), np.delete(by_variances, middles - 1, 0)


def segments_of(simulator: Simulator, paths: Paths, draws: Draws, given: PayoffAdjoints) -> list[Segment]:
    """Those of whole paths, which are cut at each dividend."""
    grid, (logs, payoff_adjoints, by_variances) = simulator.grid, _without_midpoints(paths, given)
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
            by_variances=None if by_variances is None else by_variances[rows.start : rows.stop - 1],
            finer=None if draws.finer is None else draws.finer.brownian[2 * steps.start : 2 * steps.stop],
            dividend=dividends - 1 if dividends else None,
        )
        segments.append(segment)
    return segments
