"""Where contracts and models meet: a contract states its Needs, and a model fills a tile of Paths.

The last axis of every array is the path. It has length 1 where all paths share a value.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pricing.arrays import Array, Cube, Indices, Matrix, Vector
from pricing.sampling.bridges import step_extremes
from pricing.sampling.vector_math import exp_array, log_array


@dataclass(frozen=True)
class Needs:
    dates: tuple[float, ...]
    """Times at which the contract looks at the spots; the last ends the simulation."""
    continuous: bool = False
    """Whether the contract also looks between dates. Each step must then be a Brownian bridge, or an instant jump."""
    draws_extremes: bool = False
    """Whether the contract needs one more normal for every step, from which to draw that step's extreme."""
    watches: tuple[int, ...] = ()
    """The directions in which a program reads every asset's extremes: -1 for lows, and 1 for highs."""
    reads_every_spot: bool = False
    """Whether the contract reads spots on all its dates and never their logs, which a model may then skip."""


@dataclass(frozen=True)
class FreeNoise:
    """The noise of the last steps in which, given all else, a log-spot moves by a known mean + deviation × normal."""

    deviations: Cube
    """[step, asset, path]: the standard deviations, for as many of the last steps as have such noise."""
    normals: Cube
    """[step, asset, path]: standard normals, correlated across assets."""


@dataclass(frozen=True)
class Spots:
    """Spots or log-spots [row, asset, path], as they were made. The other form is large, and is made only on demand."""

    values: Cube
    are_logs: bool = True

    @cached_property
    def logs(self) -> Cube:
        return self.values if self.are_logs else log_array(self.values)

    @cached_property
    def spots(self) -> Cube:
        return exp_array(self.values) if self.are_logs else self.values

    @property
    def final_spots(self) -> Matrix:
        return exp_array(self.values[-1]) if self.are_logs else self.values[-1]


@dataclass(frozen=True)
class RatePaths:
    """A Gaussian short rate on some rows, as its departure from today's curve. See models/short_rate.py."""

    times: Vector
    factors: Matrix
    """[row, path]: the rate's random part, whose mean is 0."""
    log_deflators: Matrix
    """[row, path]: the log of the path's discount factor from today over the discount factor of today's curve."""
    convexities: Vector
    """[row]: what the rate has beyond today's forward rate, besides its random part."""
    variances: Vector
    """[row]: the variance of the short rate."""
    duration: Callable[[Vector], Vector]
    """The function `HullWhite.duration`, from a bond's years to run to its duration."""

    @property
    def _by_row(self) -> tuple[Array, ...]:
        return self.times, self.factors, self.log_deflators, self.convexities, self.variances

    def _with_rows(self, by_row: Iterable[Array]) -> "RatePaths":
        times, factors, log_deflators, convexities, variances = by_row
        return RatePaths(times, factors, log_deflators, convexities, variances, self.duration)

    def on(self, rows: Indices) -> "RatePaths":
        return self._with_rows(values[rows] for values in self._by_row)

    def followed_by(self, later: "RatePaths") -> "RatePaths":
        """These rows and then the `later` ones, whose first row repeats the last of these and is left out."""
        pairs = zip(self._by_row, later._by_row, strict=True)
        return self._with_rows(np.concatenate([before, after[1:]]) for before, after in pairs)

    def excess(self, rows: Indices) -> Matrix:
        """[row, path]: the short rate less today's forward rate."""
        return np.asarray(self.factors[rows] + self.convexities[rows, None])

    def discount_ratios(self, rows: Indices, payment_times: Vector) -> Matrix:
        """[payment, path], for payments that are fixed on these rows: the path's discount over that of today's curve.

        That is the path's bond for the payment's lag, over its numeraire (Hull and White, 1990).
        """
        durations = self.duration(np.maximum(payment_times - self.times[rows], 0.0))[:, None]
        bonds = durations * (self.excess(rows) + 0.5 * durations * self.variances[rows, None])
        return exp_array(self.log_deflators[rows] - bonds)


@dataclass(frozen=True)
class Paths:
    marks: Vector
    """[row]: the date that each row belongs to. Rows at a jump or before a dividend share a later row's mark."""
    made: Spots
    """The spots as the model made them. Row 0 is today."""
    variances: Cube
    """[step, asset, path]: the variance of the diffusion in the log-spot, from one row to the next."""
    times: Matrix
    """[row, path]: years."""
    log_discounts: Matrix
    """[row, path]: the logs of the discount factors, with the contract's funding spread."""
    correlation: Matrix
    log_discount_curve: Callable[[Vector], Vector]
    """The log-discounts from the first row's time to any others.

    It has no funding spread, which a program adds itself.
    """
    states: Matrix | None = None
    """[asset with a state, path]: the variance or the regime at the last row."""
    free: FreeNoise | None = None
    extremes: Matrix | None = None
    """[step, path]: the normals that `Needs.draws_extremes` asks for."""
    skews: Matrix | None = None
    """[step, path], for one asset: the slope of the variance a year against the log-spot, within a step."""
    shocks: Cube | None = None
    """[step, driver, path]: the correlated normals that a basket's kernels took, if they were kept."""
    inner_values: Matrix | None = None
    """[estimate, path]: what the contract's inner contract is worth at the last row."""
    has_midpoints: bool = False
    """Whether every second row was filled in between the steps of a coarser grid."""
    is_single: bool = False
    """Whether the steps' random moves were worked out in float32, so that no more is needed of the spots."""
    log_moves: Matrix | None = None
    """[row, asset]: added to the logs of `made`, so that paths under other forwards can share them."""
    exponentials: Mapping[int, Cube] = field(default_factory=dict)
    """How far the steps' bridges reach, for each direction of `Needs.watches`. See sampling/bridges.py."""
    rates: RatePaths | None = None
    """The short rate, if it is random. `log_discounts` includes it already, but `log_discount_curve` is today's."""

    @cached_property
    def step_extremes(self) -> dict[int, Cube]:
        """For each direction, [row, asset, path]: the log of the extreme on the way into each row."""
        pairs = self.exponentials.items()
        return {
            side: step_extremes(self.logs, self.variances, self.for_each_path(reach), side) for side, reach in pairs
        }

    @cached_property
    def logs(self) -> Cube:
        return self.made.logs if self.log_moves is None else self.made.logs + self.log_moves[:, :, None]

    @cached_property
    def spots(self) -> Cube:
        return self.made.spots if self.log_moves is None else self.made.spots * np.exp(self.log_moves)[:, :, None]

    @property
    def final_spots(self) -> Matrix:
        final = self.made.final_spots
        return final if self.log_moves is None else final * np.exp(self.log_moves[-1, :, None])

    @property
    def count(self) -> int:
        return int(self.made.values.shape[2])

    @property
    def discount(self) -> Vector:
        """[path]: the discount factor to the last row."""
        return np.asarray(np.exp(self.log_discounts[-1]))

    def rows(self, dates: Sequence[float] | Vector) -> Indices:
        """The rows at these dates, after any dividend on them."""
        return np.searchsorted(self.marks, dates, side="right") - 1

    @cached_property
    def step_numbers(self) -> Indices:
        """[row]: how many of the grid's steps have been begun, whatever rows were put in between them."""
        begun = np.cumsum(np.diff(self.marks, prepend=self.marks[0]) > 0)
        return np.asarray((begun + 1) // 2 if self.has_midpoints else begun)

    def discounts_to(self, dates: Vector) -> Vector:
        """Discount factors to dates that may lie between the rows, or after the last. Today is the first row's date."""
        return np.where(dates > 0, np.exp(self.log_discount_curve(dates)), 1.0)

    def sum_of_spots(self, weights: Matrix) -> Vector:
        """[path]: the sum of the spots times their `weights` [row, asset]."""
        weights = weights if self.log_moves is None else weights * np.exp(self.log_moves)
        return np.asarray(weights.ravel() @ self.made.spots.reshape(weights.size, -1))

    def with_logs(self, logs: Cube, **changes: Any) -> "Paths":
        return replace(self, made=Spots(logs), log_moves=None, **changes)

    def on_straight_steps(self, logs: Cube) -> "Paths":
        """Paths with these `logs`, any number of them, which stay between each step's ends and have today's rates."""
        nothing = np.zeros((len(logs) - 1, logs.shape[1], 1))
        exponentials = dict.fromkeys(self.exponentials, nothing)
        return self.with_logs(logs, variances=nothing, exponentials=exponentials, rates=None)

    def of_assets(self, places: Sequence[int]) -> "Paths":
        exponentials = {direction: reach[:, places] for direction, reach in self.exponentials.items()}
        return self.with_logs(self.logs[:, places], variances=self.variances[:, places], exponentials=exponentials)

    def for_each_path(self, values: Array) -> Array:
        """`values` with the path axis at full length, as kernels need."""
        if values.shape[-1] == self.count:
            return np.ascontiguousarray(values)
        return np.repeat(values, self.count, axis=-1)


@dataclass(frozen=True)
class PayoffAdjoints:
    """The start of a reverse pass through the model: the derivatives of each path's value, times that path's weight."""

    values: Vector
    """[path]: the values, without the weights."""
    log_spot_adjoints: Cube
    """The adjoints of `Paths.logs`."""
    log_discount_adjoints: Matrix
    """[payment, replicate]: the adjoints of the log discount factors, summed over the paths of each replicate."""
    variance_adjoints: Cube | None = None
    """The adjoints of `Paths.variances`, for each path."""
