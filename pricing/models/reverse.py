"""The simulator, backwards: from the adjoints of each path's spots to the adjoints of the numbers that made them.

Those numbers are an asset's `given`: what its kernel gets, step by step. Every market input moves them by a plain
formula, so their adjoints are all that paths have to tell.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pricing.arrays import Array, Cube, Indices, Matrix, RealMatrix, SingleCube, Vector, aligned_empty
from pricing.market.dividends import ALIVE
from pricing.market.surfaces import Cev, ImpliedGrid
from pricing.market.table_slopes import TableSlopes
from pricing.models import cev
from pricing.models import reverse_steps as steps_back
from pricing.models.base import Adjoint, AssetModel, Model
from pricing.models.black_scholes import LognormalDiffusion
from pricing.models.exchange_rates import PathDrags
from pricing.models.grid import Grid
from pricing.models.levered_steps import levered_steps, levered_steps_back
from pricing.models.local_vol import LocalVol
from pricing.models.segments import Segment
from pricing.models.simulator import Simulator
from pricing.models.step_tables import StepTables
from pricing.models.stepping import Scheme, Start
from pricing.models.stochastic_local_vol import StochasticLocalVol
from pricing.models.surface_model import SurfaceModel
from pricing.models.variance_tangents import VarianceTangent, parameters_of
from pricing.sampling.nets import REPLICATES, by_replicate

Given = dict[str, Array]
"""A kernel's inputs, by name. Their adjoints have the same shapes, and then an axis for the replicates."""
# The slope in β is a difference over this step. The tables of CEV's steps are solved to about 1e-6, and their
# difference must stand clear of that.
_NEARBY_BETA = 1e-3
# A grid has far more nodes than columns. A run in float32 keeps this many for each column, which fit the cache. Taking
# the nearest of them shares a path's slope between two columns with an error of 1% that averages out.
_NODES_A_COLUMN = 24


class AssetReverse:
    """The reverse pass of an asset whose returns are free of its level. No variance or regime moves with its spot."""

    def __init__(self, asset: AssetModel, place: int, grid: Grid, scheme: Scheme, drop_times: list[float]) -> None:
        self.asset, self._place, self._grid, self._drop_times = asset, place, grid, drop_times
        self._scheme = asset.traits.scheme_for(scheme)
        self._given = self.given(asset)

    def given(self, asset: AssetModel) -> Given:
        """The kernel's inputs for `asset`, which is this pass's asset or a copy with one input moved."""
        grid = self._grid
        by_step = np.zeros((self._grid.steps, steps_back.STEP_FIELDS))
        paid = asset.cash_dividends(self._grid.dates[-1])
        compensation = sum(source.growth_rate for source in asset.jump_sources)
        by_step[:, steps_back.CARRY] = np.diff(asset.asset_log_growth(grid.times)) - grid.lengths * compensation
        by_step[:, steps_back.CARRY] += asset.scheme_growth(grid.times, self._scheme)
        if isinstance(asset, LognormalDiffusion):
            by_step[:, steps_back.DEVIATION] = np.sqrt(np.diff(asset.diffused_variance(grid.times)).clip(0))
        return {
            "log_spot": np.log([asset.spot]),
            "steps": by_step,
            "drops": np.array([paid[time][0] if time in paid else 0.0 for time in self._drop_times]),
            "jumps": np.array([(source.log_mean, source.log_std) for source in asset.jump_sources]).reshape(-1, 2),
            "variance": parameters_of(asset),
            "fx_correlation": np.array(
                [asset.quanto.correlation if asset.quanto and asset.quanto.follows_path else 0.0]
            ),
        }

    def zero_slopes(self) -> Given:
        return {name: np.zeros((*values.shape, REPLICATES)) for name, values in self._given.items()}

    def settled(self, slopes: Given) -> Given:
        """The slopes in their final form, once all paths have been added."""
        return slopes

    def look_ahead(self, model: Model, segments: Sequence[Segment]) -> None:
        """Work out what can only be found forwards, before a tile is taken back."""

    def _given_to(self, segment: Segment, field: int) -> Vector:
        return self._given["steps"][segment.steps, field].copy()

    def _path_arguments(self, segment: Segment) -> tuple[Indices, Cube, int, RealMatrix]:
        """The arguments that each kernel of reverse_steps.py takes from a segment."""
        return (
            segment.paths,
            segment.payoff_adjoints[1:],
            self._place,
            np.ascontiguousarray(segment.shocks[:, self._place]),
        )

    def step_back(self, log_adjoints: Vector, shock_adjoints: Matrix, segment: Segment, slopes: Given) -> None:
        """Take the `log_adjoints` [lane] back to the segment's start, and set the `shock_adjoints` [step, lane]."""
        is_in_spot = self._scheme in self.asset.traits.schemes_in_spot
        curvature = -1.0 if not is_in_spot else 0.5 if self._scheme == "milstein" else 0.0
        path_arguments = log_adjoints, shock_adjoints, *self._path_arguments(segment)
        sums = slopes["steps"][segment.steps]
        carry, deviations = self._given_to(segment, steps_back.CARRY), self._given_to(segment, steps_back.DEVIATION)
        steps_back.lognormal_steps_back(*path_arguments, carry, deviations, curvature, sums)
        if (variance_adjoints := segment.variance_adjoints_of(self._place)).size:
            sums[:, steps_back.DEVIATION] += 2 * deviations[:, None] * segment.by_replicate(variance_adjoints)


class _CevReverse(AssetReverse):
    def given(self, asset: AssetModel) -> Given:
        assert isinstance(asset, LocalVol)
        inputs = super().given(asset)
        inputs["steps"][:, steps_back.ORIGIN : steps_back.DRIFT] = (
            asset.table.origins[0],
            asset.table.spacings[0],
            asset.quanto_drag,
        )
        return inputs

    def step_back(self, log_adjoints: Vector, shock_adjoints: Matrix, segment: Segment, slopes: Given) -> None:
        assert isinstance(self.asset, LocalVol) and isinstance(self.asset.surface, Cev)
        table, beta = self.asset.table, self.asset.surface.beta
        variance_adjoints = segment.variance_adjoints_of(self._place)
        path_arguments = (
            log_adjoints,
            shock_adjoints,
            *self._path_arguments(segment),
            *segment.logs[self._place],
            variance_adjoints,
        )
        by_step = self._grid.lengths[segment.steps], self._given_to(segment, steps_back.CARRY)
        terms = table.origins[0], table.spacings[0], self.asset.quanto_drag, self._scheme == "milstein"
        tables: Any = cev.step_table(beta), cev.step_table(beta - _NEARBY_BETA), beta - _NEARBY_BETA - 1
        steps_back.cev_steps_back(*path_arguments, *by_step, *terms, slopes["steps"][segment.steps], *tables)


class TableReverse(AssetReverse):
    def __init__(self, asset: AssetModel, place: int, grid: Grid, scheme: Scheme, drop_times: list[float]) -> None:
        assert isinstance(asset, SurfaceModel) and not isinstance(asset.surface, Cev)
        self._source = asset.table_until(horizon := float(grid.times[-1]))
        surface = asset.fit if isinstance(asset.surface, ImpliedGrid) else asset.surface
        source = asset.leverage_until(horizon) if asset.needs_leverage else surface
        self.table = TableSlopes(self._source, source, grid.times)
        self._tables = StepTables(self._source, grid.times, is_averaged=scheme != "euler")
        self._lookup, self._values = self._tables.lookup, self._tables.values
        self._unmoved = self.table.in_columns(self._source)
        # The last node is read from the one before, and so must lie before the last column.
        self._places = np.minimum(self.table.places, self.table.columns - 1 - 1e-9)
        self._stride = max(self._places.size // (_NODES_A_COLUMN * self.table.columns), 1)
        super().__init__(asset, place, grid, scheme, drop_times)

    def given(self, asset: AssetModel) -> Given:
        assert isinstance(asset, SurfaceModel)
        inputs, table = super().given(asset), self._source if asset is self.asset else asset.table
        origins, values = self._unmoved if table is self._source else self.table.in_columns(table)
        inputs["steps"][:, steps_back.ORIGIN] = origins
        inputs["steps"][:, steps_back.DRAG] = asset.quanto_drag
        moved = self._tables if table is self._source else replace(self._tables, surface=table)
        inputs["steps"][:, steps_back.DRIFT] = moved.drifts(inputs["steps"][:, steps_back.CARRY])
        return inputs | {"values": values}

    def slices_of(self, step: int) -> tuple[tuple[int, float], ...]:
        """The two slices of the table that a step reads, each with its share."""
        earlier, share = int(self._lookup.slices[step]), float(self._lookup.shares[step])
        return (earlier, 1 - share), (earlier + 1, share)

    def read(self, step: int, logs: Vector) -> tuple[Vector, Vector]:
        """The places of these log-spots among the columns, and the volatilities that the step takes there."""
        positions = (logs - self._lookup.origins[step]) / self._lookup.spacings[step]
        nodes = np.arange(self._places.size)
        row = sum(
            (share * self._values[slice_number] for slice_number, share in self.slices_of(step)), np.zeros(nodes.size)
        )
        return np.interp(positions, nodes, self._places), np.interp(positions, nodes, row)

    def zero_slopes(self) -> Given:
        """Zero slopes. The kernel keeps those in the values as [slice, replicate, column], until they are `settled`."""
        return super().zero_slopes() | {"values": np.zeros((self.table.slices, REPLICATES, self.table.columns))}

    def settled(self, slopes: Given) -> Given:
        return slopes | {"values": np.ascontiguousarray(slopes["values"].transpose(0, 2, 1))}

    @cached_property
    def _points(self) -> SingleCube:
        return self._tables.points(self._places)

    @cached_property
    def _sparse_points(self) -> SingleCube:
        nodes = np.arange(0, self._places.size + self._stride, self._stride).clip(max=self._places.size - 1)
        return self._tables.points(self._places).take(nodes, axis=1)

    @cached_property
    def _by_step(self) -> tuple[Array, ...]:
        origins = self._lookup.origins - self._given["steps"][:, steps_back.DRIFT]
        return self._grid.lengths, self._tables.numbers, self._lookup.shares, origins, self._lookup.spacings

    def step_back(self, log_adjoints: Vector, shock_adjoints: Matrix, segment: Segment, slopes: Given) -> None:
        variance_adjoints = segment.variance_adjoints_of(self._place)
        path_arguments = (
            log_adjoints,
            shock_adjoints,
            *self._path_arguments(segment),
            *segment.logs[self._place],
            variance_adjoints,
        )
        lengths, numbers, shares, origins, spacings = (values[segment.steps] for values in self._by_step)
        terms = self.asset.quanto_drag, self._scheme == "milstein", slopes["steps"][segment.steps]
        is_single = segment.shocks.dtype == np.float32
        pairs, stride = (self._tables.single_pairs, self._stride) if is_single else (self._tables.pairs, 1)
        tables: Any = (
            pairs,
            self._sparse_points if is_single else self._points,
            stride,
            self._tables.slices,
            slopes["values"],
        )
        steps_back.table_steps_back(*path_arguments, lengths, numbers, shares, origins, spacings, *terms, *tables)


class _LeveredReverse(TableReverse):
    """The reverse pass under a leverage.

    The variance does not depend on the spot, so it is drawn again, and the spot alone is taken back.
    """

    @cached_property
    def _terms(self) -> tuple[tuple[Array, ...], tuple[Any, ...]]:
        assert isinstance(self.asset, StochasticLocalVol)
        return self.asset.kernel_terms(self._grid.times, none := np.zeros(self._grid.steps), none)

    def look_ahead(self, model: Model, segments: Sequence[Segment]) -> None:
        assert isinstance(self.asset, StochasticLocalVol)
        (by_step, parameters), none = self._terms, np.zeros((0, 0))
        variances = np.full(segments[0].paths.size, self.asset.process.v0)
        self._logs_and_responses = list[tuple[Matrix, Matrix]]()
        for segment in segments:
            (group, column), normals = segment.logs[self._place], segment.drivers_of(model, self._place)
            logs, running = np.ascontiguousarray(group[:, column]), variances[segment.paths]
            responses = np.zeros((len(logs) - 1, running.size))
            step_arguments = (values[segment.steps] for values in by_step)
            arguments: Any = logs, none, none, responses, running, normals, none, *step_arguments, *parameters
            levered_steps(*arguments)
            variances[segment.paths] = running
            self._logs_and_responses.append((logs, responses))

    def step_back(self, log_adjoints: Vector, shock_adjoints: Matrix, segment: Segment, slopes: Given) -> None:
        shock_adjoints[:] = 0.0
        slices, _, origins, spacings = (values[segment.steps] for values in self._lookup)
        arguments: Any = (
            *self._logs_and_responses.pop(),
            slices,
            origins,
            spacings,
            self._values,
            self._places,
            slopes["values"],
        )
        levered_steps_back(log_adjoints, segment.paths, segment.payoff_adjoints[1:], self._place, *arguments)


_ADJOINTS: dict[Adjoint, type[AssetReverse]] = {
    "scale_free": AssetReverse,
    "cev": _CevReverse,
    "table": TableReverse,
    "levered": _LeveredReverse,
}


def _reverse_of(asset: AssetModel, place: int, grid: Grid, scheme: Scheme, drop_times: list[float]) -> AssetReverse:
    assert asset.traits.adjoint is not None, "soundness.py sends a model without an adjoint to be bumped"
    return _ADJOINTS[asset.traits.adjoint](asset, place, grid, scheme, drop_times)


@dataclass(frozen=True)
class ModelSlopes:
    assets: list[Given]
    loadings: Cube
    """[asset, factor, replicate]: the adjoints of the model's loadings."""


class Reverse:
    """The reverse pass of a simulator that wants no free noise. Any bridges must be plain ones, without jumps."""

    def __init__(self, simulator: Simulator, scheme: Scheme) -> None:
        self._simulator, grid, times = simulator, simulator.grid, list(simulator.dividends)
        assets = enumerate(simulator.model.asset_models)
        self.assets = [_reverse_of(asset, place, grid, scheme, times) for place, asset in assets]
        self._dividends, self._scheme = list(simulator.dividends.values()), scheme
        self._tangents = dict[tuple[int, int], VarianceTangent]()
        self._drags = PathDrags(simulator.model, grid, scheme) if simulator.model.path_quantos else None

    def follow_variance(self, place: int, parameter: int) -> None:
        """Ask for the slope in one parameter of an asset's variance.

        Each costs two more runs of the asset's kernel, so only the parameters that are named here get slopes.
        """
        model, grid = self._simulator.model, self._simulator.grid
        self._tangents[place, parameter] = VarianceTangent(model, place, parameter, grid, self._scheme)

    def zero_slopes(self) -> ModelSlopes:
        shape = *self._simulator.model.loadings.shape, REPLICATES
        return ModelSlopes([asset.zero_slopes() for asset in self.assets], np.zeros(shape))

    def settled(self, slopes: ModelSlopes) -> ModelSlopes:
        return ModelSlopes(
            [asset.settled(sums) for asset, sums in zip(self.assets, slopes.assets, strict=True)], slopes.loadings
        )

    def add(
        self, slopes: ModelSlopes, segments: Sequence[Segment], watch: Callable[[Segment, Cube], None] | None = None
    ) -> None:
        """Take a tile back through its segments, and add to the `slopes`.

        `watch` is called with each segment and the adjoints of its shocks [asset, step, lane].
        """
        tile_adjoints = np.zeros((len(self.assets), segments[0].paths.size))
        tangents = {key: tangent.along(segments) for key, tangent in self._tangents.items()}
        for asset in self.assets:
            asset.look_ahead(self._simulator.model, segments)
        for segment in reversed(segments):
            log_adjoints = tile_adjoints.take(segment.paths, axis=1)
            for (place, parameter), by_segment in tangents.items():
                # A step's return moves the log-spot on every later row.
                later = log_adjoints[place] + np.cumsum(segment.payoff_adjoints[:0:-1, place], axis=0)[::-1]
                slopes.assets[place]["variance"][parameter] += segment.by_replicate(
                    (later * by_segment.pop()).sum(axis=0)
                )
            shock_adjoints = aligned_empty((len(self.assets), len(segment.normals), segment.paths.size))
            self._add_jumps(slopes, segment, log_adjoints)
            quantos = self._drags.quantos if self._drags and len(segment.normals) else {}
            rest = self._step_quantos_back(log_adjoints, shock_adjoints, segment, slopes) if quantos else segment
            for place, asset in enumerate(self.assets):
                if place not in quantos:
                    asset.step_back(log_adjoints[place], shock_adjoints[place], rest, slopes.assets[place])
            log_adjoints += segment.payoff_adjoints[0]
            if segment.dividend is not None:
                self._add_dividend(slopes, segment, segment.dividend, log_adjoints)
            if len(self.assets) > 1:
                normals = np.ascontiguousarray(segment.normals)
                steps_back.add_products(slopes.loadings, shock_adjoints, normals, segment.paths)
            if watch:
                watch(segment, shock_adjoints)
            tile_adjoints[:, segment.paths] = log_adjoints
        for asset_slopes, sums in zip(slopes.assets, by_replicate(tile_adjoints), strict=True):
            asset_slopes["log_spot"] += sums

    def _step_quantos_back(
        self, log_adjoints: Matrix, shock_adjoints: Cube, segment: Segment, slopes: ModelSlopes
    ) -> Segment:
        """Take back the quantos whose shocks were shifted by their exchange rates' variances.

        Return the segment with the adjoints of those variances added.
        """
        assert self._drags is not None
        start = Start(np.array([group[0, column] for group, column in segment.logs]))
        deviations = self._drags.deviations(lambda place: segment.shocks[:, place, None], start, segment.steps)
        shifted = replace(segment, shocks=segment.shocks.copy())
        variance_adjoints = (
            np.zeros(segment.shocks.shape) if segment.variance_adjoints is None else segment.variance_adjoints.copy()
        )
        for place, exchange_rate in self._drags.quantos.items():
            correlation, deviation = (
                self._simulator.model.correlation_matrix[place, exchange_rate],
                deviations[exchange_rate],
            )
            shifted.shocks[:, place] -= correlation * deviation
            self.assets[place].step_back(log_adjoints[place], shock_adjoints[place], shifted, slopes.assets[place])
            slopes.assets[place]["fx_correlation"] -= segment.by_replicate(
                (shock_adjoints[place] * deviation).sum(axis=0)
            )
            variance_adjoints[:, exchange_rate] -= (
                correlation * shock_adjoints[place] * (deviation > 0) / (2 * deviation + 1e-300)
            )
        return replace(segment, variance_adjoints=variance_adjoints)

    def _add_dividend(self, slopes: ModelSlopes, segment: Segment, number: int, log_adjoints: Matrix) -> None:
        """Take the `log_adjoints` back over a cash dividend, and add the adjoints of its amounts to the `slopes`.

        The spot before the dividend is the spot after it plus the amount.
        """
        logs = np.array([group[0, column] for group, column in segment.logs])
        amount_adjoints = np.where(logs > ALIVE, -log_adjoints * np.exp(-logs), 0.0)
        log_adjoints[:] = -amount_adjoints * (np.exp(logs) + self._dividends[number][:, None])
        for asset_slopes, sums in zip(slopes.assets, segment.by_replicate(amount_adjoints), strict=True):
            asset_slopes["drops"][number] += sums

    def _add_jumps(self, slopes: ModelSlopes, segment: Segment, log_adjoints: Matrix) -> None:
        """Add the slopes in each source's `log_mean` and `log_std`.

        Given their number, the jumps between two dates add up to a normal.
        """
        steps_to_dates = self._simulator.grid.date_rows[1:][segment.intervals] - segment.steps.start
        for asset, jumps, normals in segment.jump_normals:
            later = log_adjoints[asset] + np.cumsum(segment.payoff_adjoints[::-1, asset], axis=0)[::-1]
            on_dates, counts = later[steps_to_dates, None], jumps.draw(normals, segment.intervals)[0]
            term_adjoints = counts * on_dates, np.sqrt(counts) * normals[:, :, 1] * on_dates
            slopes.assets[asset]["jumps"] += segment.by_replicate(np.stack(term_adjoints, axis=2).sum(axis=0))
