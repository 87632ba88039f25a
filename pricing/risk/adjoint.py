"""From the slopes that a reverse pass leaves in the simulator's numbers, to slopes in the market's.

A block's slopes come down to rows, with a column for each replicate: one for each move, then the knots of each
surface, then the correlations. Only at the end of a run do the knots of a fit become its quotes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from pricing.arrays import Matrix, Vector
from pricing.errors import refuse
from pricing.estimation.run import Run, Task
from pricing.limits import MAX_ASSET_MOVES, MAX_REFITTED, MAX_SURFACE_POINTS
from pricing.market.expiry_model import KNOTS
from pricing.market.fit_slopes import slopes_in_quotes
from pricing.market.fits import Fits
from pricing.market.local_fit import LEAST_DOUBT
from pricing.market.surfaces import Cev, ImpliedGrid
from pricing.models.base import AssetModel, Model
from pricing.models.inputs import Input
from pricing.models.reverse import ModelSlopes, Reverse, TableReverse
from pricing.models.shift import Shift
from pricing.models.surface_model import SurfaceModel
from pricing.risk.soundness import is_levered
from pricing.risk.stencils import Axes, Axis
from pricing.sampling.nets import REPLICATES
from pricing.valuation.fitting import holding, refits
from pricing.valuation.problem import Problem

# The steps of a move, as shares of an axis's scale. A fit settles only so finely, so a move through one is wider.
_STEP, _STEP_THROUGH_FIT = 1e-4, 1e-2
# A step takes at most this share of the room to each side, since a deviation goes as the root of the room that is left.
_SHARE_OF_ROOM = 0.01
# The coarse mesh of a leverage's slopes can leave this share of the largest slope at an expiry, as a standard error.
# New fits on the same paths differed by this much in the root mean square, and by a third of it on the whole mesh.
_LEVERAGE_DOUBT = 0.015


@dataclass(frozen=True)
class Move:
    """A direction of the market, as two shifts that lie `span` apart."""

    up: Shift
    down: Shift
    span: float

    @staticmethod
    def sizes(axis: Axis, through_fit: bool) -> tuple[float, float]:
        """The sizes of the move up and of the move down, in shifts of the axis. At an edge one of them is 0."""
        step = (_STEP_THROUGH_FIT if through_fit else _STEP) * axis.scale
        if (room := min(axis.room_below, axis.room_above)) > 1e-3 * step:
            return min(step, _SHARE_OF_ROOM * room), -min(step, _SHARE_OF_ROOM * room)
        return (0.01 * step, 0.0) if axis.room_above > axis.room_below else (0.0, -0.01 * step)

    @classmethod
    def of_input(cls, number: Input, axes: Axes, through_fit: bool) -> "Move":
        axis = axes.inputs[number.pointer][1]
        up, down = (size * axis.unit for size in cls.sizes(axis, through_fit))
        return cls(axes.of_input(number.place, up), axes.of_input(number.place, down), up - down)

    def assets(self, model: Model) -> Iterator[tuple[int, list[AssetModel]]]:
        """Yield the place of each asset that is moved, and that asset after the move up and after the move down."""
        sides = model.moved_assets(self.up), model.moved_assets(self.down)
        for place in sorted({*sides[0], *sides[1]}):
            yield place, [side.get(place, model.asset_models[place]) for side in sides]


def is_on_quotes(asset: AssetModel) -> bool:
    return isinstance(asset, SurfaceModel) and asset.is_on_quotes


def carries_a_fit(model: Model) -> list[bool]:
    """[asset]: whether its forwards are part of a fit to quotes, be it the asset's fit or that of a quanto on it."""
    of_quantos = {other for place, other in model.exchange_rates.items() if is_on_quotes(model.asset_models[place])}
    return [is_on_quotes(asset) or place in of_quantos for place, asset in enumerate(model.asset_models)]


def _is_a_move(model: Model, number: Input) -> bool:
    """Whether the input's slope needs a `Move`.

    A correlation has a row of its own, and needs a move as well only if it may set a quanto's drift.
    """
    return not number.is_of_surface and (number.place[0] != "correlation" or bool(model.exchange_rates))


def _moves_a_fit(number: Input, quoted: Sequence[bool]) -> bool:
    return number.place[0] != "correlation" and (any(quoted) if number.asset is None else quoted[number.asset])


def fits_for(moves: Sequence[Move], problem: Problem, run: Run) -> Fits:
    """The fits that these moves need. The quotes are held still, so whatever moves a forward moves their fit."""
    return refits(problem.model, (shift for move in moves for shift in (move.up, move.down)), problem.horizon, run)


def check_size(model: Model, inputs: Sequence[Input]) -> None:
    """Refuse inputs that need more new fits, moves or points of surfaces than one reverse pass can take."""
    moved = [number.asset for number in inputs if not number.is_of_surface and number.place[0] != "correlation"]
    quoted = carries_a_fit(model)
    mend = "Narrow the pointers, such as to one asset or one curve, and ask for the rest in another request."
    if (count := sum(sum(quoted) if asset is None else quoted[asset] for asset in moved)) > MAX_REFITTED:
        excess = f"Spots, rates and dividends move a fit to quotes. These need {count:,} new fits, of {MAX_REFITTED}."
        raise refuse("/sensitivities", f"{excess} {mend}")
    if (count := sum(len(quoted) if asset is None else 1 for asset in moved)) > MAX_ASSET_MOVES:
        excess = f"Counting a rate once for each asset, these are {count:,} points of curves, of {MAX_ASSET_MOVES:,}."
        raise refuse("/sensitivities", f"{excess} {mend}")
    with_surface_inputs = (
        model.asset_models[place] for place in {number.asset or 0 for number in inputs if number.is_of_surface}
    )
    surfaces = (
        asset.surface for asset in with_surface_inputs if isinstance(asset, SurfaceModel) and not asset.is_on_quotes
    )
    count = sum(len(row) for surface in surfaces if not isinstance(surface, Cev) for row in surface.values)
    if count > MAX_SURFACE_POINTS:
        excess = f"These lie in surfaces of {count:,} points in all, and {MAX_SURFACE_POINTS:,} can be taken at once."
        raise refuse("/sensitivities", f"{excess} Ask for fewer assets, or send coarser grids.")


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of slopes that a run is to gather."""

    moves: tuple[Move, ...]
    fits: Fits = field(default_factory=dict)
    surfaces: tuple[int, ...] = ()
    """The assets whose knots are wanted."""
    has_correlations: bool = False

    def first_knot(self, model: Model, place: int) -> int:
        """The row of this asset's first knot, once the slopes of all surfaces are in their knots."""
        return len(self.moves) + sum(knot_count(model.asset_models[other]) for other in self.surfaces if other < place)

    def count(self, model: Model) -> int:
        assets = model.spots.size
        return self.first_knot(model, assets) + self.has_correlations * assets * (assets - 1) // 2

    @classmethod
    def for_inputs(cls, problem: Problem, inputs: Sequence[Input], axes: Axes, run: Run) -> "Rows":
        model, quoted = problem.model, carries_a_fit(problem.model)
        moves = tuple(
            Move.of_input(number, axes, _moves_a_fit(number, quoted)) for number in inputs if _is_a_move(model, number)
        )
        surfaces = tuple(sorted({number.asset or 0 for number in inputs if number.is_of_surface}))
        return cls(
            moves, fits_for(moves, problem, run), surfaces, any(number.place[0] == "correlation" for number in inputs)
        )


def knot_count(asset: AssetModel) -> int:
    """How many rows the asset's surface has, once its slopes are in its knots."""
    assert isinstance(asset, SurfaceModel) and not isinstance(asset.surface, Cev)
    if isinstance(asset.surface, ImpliedGrid):
        return KNOTS.size * len(asset.fit.periods)
    return sum(len(row) for row in asset.surface.values)


class RowMaker:
    """Turns the slopes that a reverse pass leaves on one grid into `Rows`."""

    def __init__(self, rows: Rows, model: Model, reverse: Reverse, payment_times: Vector) -> None:
        self._rows, self._model, self._reverse, self._payment_times = rows, model, reverse, payment_times
        for (place, name), (_, jacobian) in self._jacobians.items():
            for parameter in np.unique(jacobian.indices).tolist() if name == "variance" else ():
                reverse.follow_variance(place, parameter)

    def _with_fit(self, asset: AssetModel) -> AssetModel:
        return holding(asset, self._rows.fits).asset_models[0]

    @cached_property
    def _jacobians(self) -> dict[tuple[int, str], tuple[list[int], sparse.csr_array]]:
        """For each of an asset's `given` arrays: the rows of the moves that change it, and its derivative in each."""
        derivatives: dict[tuple[int, str], dict[int, Vector]] = {}
        for row, move in enumerate(self._rows.moves):
            for place, pair in move.assets(self._model):
                up, down = (self._reverse.assets[place].given(self._with_fit(asset)) for asset in pair)
                for name in (name for name in up if np.any(up[name] != down[name])):
                    derivatives.setdefault((place, name), {})[row] = (up[name] - down[name]).ravel() / move.span
        return {key: (list(rows), sparse.csr_array(np.array(list(rows.values())))) for key, rows in derivatives.items()}

    @cached_property
    def _log_discount_jacobian(self) -> sparse.csr_array:
        """[move, payment]: the derivative of each log discount factor along each move."""

        def log_discounts(shift: Shift) -> Vector:
            return self._model.asset_models[0].shifted(shift.on_asset(0)).log_discount(self._payment_times.clip(0))

        jacobian = sparse.lil_array((len(self._rows.moves), self._payment_times.size))
        for row, move in enumerate(self._rows.moves):
            if move.up.place[:1] == ("rate",) or move.up.rate != move.down.rate:
                jacobian[[row]] = (log_discounts(move.up) - log_discounts(move.down)) / move.span
        return jacobian.tocsr()

    @cached_property
    def _half_inverse(self) -> Matrix:
        return 0.5 * np.linalg.pinv(self._model.loadings)

    def _correlation_slopes(self, slopes: ModelSlopes) -> Matrix:
        """[pair, replicate]: the slopes in the correlations, from the slopes in the loadings.

        Loadings L that move by ½ dC C⁻¹ L give the correlations C + dC. Any other loadings that do have the same mean.
        """
        assets = self._model.spots.size
        halves = self._half_inverse.T @ slopes.loadings
        return np.asarray((halves + halves.transpose(1, 0, 2))[np.triu_indices(assets, 1)])

    def __call__(self, slopes: ModelSlopes, log_discount_adjoints: Matrix) -> Matrix:
        move_slopes = self._log_discount_jacobian @ log_discount_adjoints
        for (place, name), (rows, jacobian) in self._jacobians.items():
            move_slopes[rows] += jacobian @ slopes.assets[place][name].reshape(-1, REPLICATES)
        parts = [move_slopes]
        for place in self._rows.surfaces:
            asset = self._reverse.assets[place]
            assert isinstance(asset, TableReverse)
            parts.append(asset.table.slopes_in_knots(slopes.assets[place]["values"]))
        return np.vstack([*parts, self._correlation_slopes(slopes)] if self._rows.has_correlations else parts)


@dataclass(frozen=True, eq=False)
class _QuoteSlopes(Task):
    def __call__(self, part: tuple[SurfaceModel, Matrix]) -> list[list[Matrix]]:
        asset, knot_slopes = part
        return [slopes_in_quotes(asset.market, asset.fit, knot_slopes.reshape(-1, KNOTS.size, knot_slopes.shape[1]))]


def slopes_in_inputs(row_slopes: Matrix, rows: Rows, model: Model, inputs: Sequence[Input], run: Run) -> Matrix:
    """The slopes [input, k] in the inputs, from the slopes [row, k] in the rows."""
    first, cells, fitted = len(rows.moves), dict[tuple[object, ...], Vector](), dict[int, tuple[SurfaceModel, Matrix]]()
    for place in rows.surfaces:
        asset = model.asset_models[place]
        assert isinstance(asset, SurfaceModel) and not isinstance(asset.surface, Cev)
        if isinstance(asset.surface, ImpliedGrid):
            fitted[place] = asset, row_slopes[first : (first := first + knot_count(asset))]
            continue
        knots = [(place, i, j) for i, row in enumerate(asset.surface.values) for j in range(len(row))]
        cells |= zip(knots, row_slopes[first : (first := first + len(knots))], strict=True)
    quote_slopes = run.gather(_QuoteSlopes(), list(fitted.values()), whole=True) if fitted else []
    for (place, (asset, _)), slopes_by_smile in zip(fitted.items(), quote_slopes, strict=True):
        for smile, slopes in zip(asset.market.quotes.smiles, slopes_by_smile, strict=True):
            cells |= zip(((place, smile.row, j) for j in smile.columns.tolist()), slopes, strict=True)
    pairs = zip(*(indices.tolist() for indices in np.triu_indices(model.spots.size, 1)), strict=True)
    correlations: dict[tuple[object, ...], Vector] = dict(zip(pairs, row_slopes[first:], strict=False))
    correlations[()] = row_slopes[first:].sum(axis=0)  # one number for all pairs
    move_slopes = iter(row_slopes)

    def slopes_in(number: Input) -> Vector:
        if number.is_of_surface:
            return cells[number.asset, *number.place[-2:]]
        move_slope = next(move_slopes) if _is_a_move(model, number) else 0.0
        return np.asarray(
            move_slope + correlations[number.place[1:]] if number.place[0] == "correlation" else move_slope
        )

    return np.array([slopes_in(number) for number in inputs])


def doubt_of_fits(model: Model, inputs: Sequence[Input], values: Vector) -> Vector:
    """[input]: the standard error that a fit leaves in each of these slopes.

    The slopes hold a fit's knots and weights in place, which matters more the more that the fit misses. So a quote's
    slope is in doubt by a share of the largest at its expiry. The slope in a number that moves the fit is in doubt by
    the least such share of itself, as the fit's motion is read off a table. `make validate` holds both against new
    fits.
    """
    misses, smiles = dict[tuple[object, ...], float](), dict[tuple[object, ...], list[int]]()
    for place, asset in enumerate(model.asset_models):
        if isinstance(asset, SurfaceModel) and asset.is_on_quotes:
            misses |= {(place, smile.row): asset.fit.doubt for smile in asset.market.quotes.smiles}
    for index, number in enumerate(inputs):
        if number.is_of_surface and (key := (number.asset, number.place[-2])) in misses:
            smiles.setdefault(key, []).append(index)
    quoted = carries_a_fit(model)
    doubts = LEAST_DOUBT * abs(values) * [_moves_a_fit(number, quoted) for number in inputs]
    for expiry, members in smiles.items():
        doubts[members] = misses[expiry] * abs(values[members]).max()
    for place in (place for place, asset in enumerate(model.asset_models) if is_levered(asset)):
        for row in {number.place[-2] for number in inputs if number.asset == place}:
            members = [at for at, number in enumerate(inputs) if (number.asset, number.place[-2:-1]) == (place, (row,))]
            doubts[members] = np.hypot(doubts[members], _LEVERAGE_DOUBT * abs(values[members]).max())
    return np.asarray(doubts)
