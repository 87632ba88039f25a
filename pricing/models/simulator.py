"""From normals to paths, for any model: its assets' diffusions, then their jumps, then cash dividends."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from pricing.arrays import Array, Cube, Indices, Matrix, RealCube, Vector
from pricing.market import curves
from pricing.market.curves import Curve
from pricing.market.dates import ROUNDED_TIME, SAME_DATE
from pricing.market.dividends import after_dividend
from pricing.models.base import Model
from pricing.models.bridge_copula import BridgeCopula
from pricing.models.draws import Draws
from pricing.models.grid import Grid
from pricing.models.joining import correlated, joint_diffusion
from pricing.models.jumps import Jumps
from pricing.models.short_rate import STATE_ROWS, ShortRate, SteppedRates
from pricing.models.stepping import Diffused, Scheme, Start, Stepping, Wants
from pricing.paths import FreeNoise, Needs, Paths, RatePaths, Spots
from pricing.sampling.bridges import furthest, step_extremes

PLAIN = Wants()


def simulation_dates(
    model: Model, needs: Needs, start: float = 0.0, straddles_knots: bool = False, more_knots: Iterable[float] = ()
) -> Vector:
    """The `start`, and the later times that a grid must have: the contract's dates, dividends and breakpoints."""
    horizon = needs.dates[-1]
    times = {*needs.dates, *model.cash_dividends(horizon), *model.last_minutes}
    if knots := list(model.breakpoints(needs.continuous, straddles_knots).union(more_knots)):
        # A parameter that changes on one of these dates needs no step of its own, however its time was rounded.
        dates = np.array([-np.inf, *sorted(times), np.inf])
        later = np.searchsorted(dates, knots)
        distances = np.minimum(dates[later] - knots, knots - dates[later - 1])
        times.update(compress(knots, distances > SAME_DATE * min(horizon, 1.0)))
    return np.array([start, *sorted(time for time in times if start < time <= horizon)])


def extra_normals(model: Model, intervals: int) -> int:
    """How many normals besides its Brownian increments a path takes across this many intervals between dates."""
    return sum(asset.traits.extra_normals + 2 * len(asset.jump_sources) * intervals for asset in model.asset_models)


def _on_grid(time: float, dates: Vector) -> float:
    """The grid's date for a dividend's `time`. A grid that has been rolled on can have it with other rounding."""
    date = float(dates[np.searchsorted(dates, time + ROUNDED_TIME, side="right") - 1])
    return date if abs(date - time) < ROUNDED_TIME and date > dates[0] else time


def _interleaved(ends: Array, middles: Array) -> Array:
    rows = np.empty((len(ends) + len(middles), *middles.shape[1:]))
    rows[::2], rows[1::2] = ends, middles
    return rows


@dataclass(frozen=True)
class Moved:
    """Some steps of a tile of paths."""

    logs: list[Cube]
    """The log-spots [row, asset, path] of consecutive groups of assets.

    Row 0 is the start, and rows on dates have their jumps.
    """
    states: Matrix | None
    """The assets' states at the last row, followed by those of any random rate."""
    shocks: RealCube | None = None
    """The correlated normals, as in `Paths.shocks`."""
    extremes: Mapping[int, Cube] = field(default_factory=dict)
    """The log of the extreme on the way into each row, as in `Paths.step_extremes`."""
    rates: RatePaths | None = None
    """The short rate on these rows, if it is random."""

    @property
    def last_logs(self) -> Matrix:
        """[asset, path]: the last row. A view would keep all the rows in memory, so only a single step gives one."""
        is_one_step = len(self.logs) == 1 and len(self.logs[0]) <= 2
        return self.logs[0][-1] if is_one_step else np.concatenate([group[-1] for group in self.logs])

    def pay_dividend(self, amounts: Vector) -> None:
        """Take the cash `amounts` [asset] off the spots of the last row, in place."""
        places = ((group, place) for group in self.logs for place in range(group.shape[1]))
        for (group, place), amount in zip(places, amounts.tolist(), strict=True):
            if amount:
                group[-1, place] = after_dividend(group[-1:, place], np.array([amount]))[0]
        for direction, extremes in self.extremes.items():
            extremes[-1] = furthest(extremes[-1], self.last_logs, direction)


def under_rates(start: Start, rates: SteppedRates | None) -> Start:
    """The `start` as the assets' kernels take it: without the rate's states, and with the rate's growth."""
    if rates is None:
        return start
    has_others = start.states is not None and len(start.states) > STATE_ROWS
    states = start.states[:-STATE_ROWS] if start.states is not None and has_others else None
    return Start(start.logs, states, excess_growth=rates.excess_growth)


def with_rates(moved: Moved, rates: SteppedRates | None) -> Moved:
    if rates is None:
        return moved
    states = rates.states if moved.states is None else np.vstack([moved.states, rates.states])
    return replace(moved, states=states, rates=rates.paths)


class Simulator:
    def __init__(
        self,
        model: Model,
        grid: Grid,
        scheme: Scheme,
        wants: Wants = PLAIN,
        drift: float | None = None,
        funding_spread: Curve = 0.0,
    ) -> None:
        """With a `drift`, assets earn that instead of their risk-neutral return.

        The `funding_spread` goes into `Paths.log_discounts` alone.
        """
        self.model, self.grid, self.wants, assets = model, grid, wants, model.asset_models
        self.copula = BridgeCopula(model, wants.watches) if wants.watches else None
        self.spots = model.spots
        growth, log_discounts = model.log_growth(grid.times), model.log_discount(grid.times)[:, None]
        self._first_log_discount = float(log_discounts[0, 0])
        log_discounts -= curves.integral(funding_spread, grid.times)[:, None]
        self.log_growth, self.log_discounts = growth - growth[0], log_discounts - log_discounts[0]
        paid = model.cash_dividends(grid.dates[-1], grid.dates[0])
        self.dividends = {_on_grid(time, grid.dates): amounts for time, amounts in paid.items()}
        self._dividend_times = list(self.dividends)
        drops = np.zeros((grid.steps, len(assets)))
        for time, amounts in self.dividends.items():
            drops[np.searchsorted(grid.marks, time) - 1] = amounts
        compensation = [sum(source.growth_rate for source in asset.jump_sources) for asset in assets]
        if drift is not None:
            growth = np.column_stack([replace(a.forward_curve, rate=drift).log_growth(grid.times) for a in assets])
        carry = np.diff(growth, axis=0) - grid.lengths[:, None] * compensation
        if model.proportional_times:
            carry += np.column_stack([asset.scheme_growth(grid.times, scheme) for asset in assets])
        self._jumps = [(a, Jumps(asset.jump_sources, grid)) for a, asset in enumerate(assets) if asset.jump_sources]
        self._short_rate = (
            ShortRate(model.random_rates, grid.times) if model.random_rates and wants.random_rates else None
        )
        if self.dividends or self._jumps or model.random_rates:
            wants = replace(wants, spots=False)
        self._diffuse = joint_diffusion(model, Stepping(grid, scheme, wants, carry, drops, drift is None))
        self._diffusion_extras = extra_normals(model, intervals=0)
        self._path_extras = extra_normals(model, grid.counts.size)
        self._takes_finer = scheme == "exact" and model.traits.takes_finer_normals
        self._scale_free = np.array([[asset.traits.is_scale_free] for asset in assets])
        self._today = Start(np.log(model.spots)[:, None])

    def rates(self, draws: Draws | None, start: Start, first: int, last: int) -> SteppedRates | None:
        """The short rate from the grid's date `first` to its date `last`, or None if the rate is not random.

        Without `draws`, the two dates must be the same.
        """
        if self._short_rate is None:
            return None
        normals = np.zeros((0, start.logs.shape[1]))
        if draws is not None:
            normals = correlated(self.model.rate_loadings[None], draws.brownian, by_driver=False)[:, 0]
        return self._short_rate.stepped(normals, start.states, slice(*self.grid.date_rows[[first, last]].tolist()))

    def log_discount_curve(self, times: Vector) -> Vector:
        return self.model.log_discount(times) - self._first_log_discount

    def discounts_to(self, times: Vector) -> Vector:
        return np.where(times > 0, np.exp(self.log_discount_curve(times)), 1.0)

    def extra_rows(self, first: int, last: int) -> list[int]:
        """The rows of a walk's extra normals that `advance` takes between these dates.

        A walk has the extra normals of a whole path, and then the diffusions' again for the time after each dividend.
        """
        start, paid = self._diffusion_extras, bisect_right(self._dividend_times, self.grid.dates[first])
        first_row = self._path_extras + (paid - 1) * self._diffusion_extras if paid else 0
        rows = list(range(first_row, first_row + self._diffusion_extras))
        for asset, _ in self._jumps:
            width = 2 * len(self.model.asset_models[asset].jump_sources)
            rows += range(start + width * first, start + width * last)
            start += width * self.grid.counts.size
        return rows

    def __call__(self, draws: Draws, start: Start | None = None) -> Paths:
        model, grid, wants = self.model, self.grid, self.wants
        rates = self.rates(draws, start := start or self._today, 0, grid.counts.size)
        diffused = self._diffused(draws, under_rates(start, rates), slice(0, grid.steps))
        logs = np.hstack(diffused.groups) if diffused.groups else diffused.logs
        paths = Paths(
            marks=grid.marks,
            made=Spots(logs) if diffused.spots is None else Spots(diffused.spots, are_logs=False),
            variances=diffused.variances,
            times=grid.times[:, None],
            log_discounts=self.log_discounts,
            correlation=model.correlation_matrix,
            log_discount_curve=self.log_discount_curve,
            states=diffused.states,
            free=diffused.free,
            extremes=draws.extremes,
            skews=diffused.skews,
            shocks=diffused.shocks,
            is_single=draws.brownian.dtype == np.float32,
            exponentials=self.copula(draws) if self.copula else {},
        )
        if draws.finer is not None and wants.midpoints:
            grid, paths = grid.refined(), self._with_midpoints(paths, draws.finer, diffused.midpoints)
        if self._jumps:
            paths = self._with_jumps(paths, grid, draws)
        paths = self._with_dividends(paths) if self.dividends else paths
        if rates is None:
            return paths
        on_rows = rates.paths.on(np.searchsorted(self.grid.marks, paths.marks, side="right") - 1)
        return replace(paths, rates=on_rows, log_discounts=paths.log_discounts + on_rows.log_deflators)

    def advance(self, draws: Draws, start: Start, first: int, last: int) -> Moved:
        """Step from the grid's date `first` to just before any dividend on its date `last`.

        No dividend may lie between the two dates.
        """
        rates = self.rates(draws, start, first, last)
        return with_rates(self.advance_assets(draws, under_rates(start, rates), first, last), rates)

    def advance_assets(
        self, draws: Draws, start: Start, first: int, last: int, exponentials: Mapping[int, Cube] | None = None
    ) -> Moved:
        """Step the assets as `advance` does, when any random rate has been stepped already and is in the `start`.

        An asset that is stepped apart from its market is given its `exponentials`, which depend on the other assets.
        """
        rows = self.grid.date_rows[first : last + 1].tolist()
        diffused = self._diffused(draws, start, slice(rows[0], rows[-1]))
        groups = diffused.groups or [diffused.logs]
        if self.copula:
            return self._watched(diffused, draws, slice(first, last), exponentials or self.copula(draws))
        by_asset = [group[:, place] for group in groups for place in range(group.shape[1])] if self._jumps else []
        for asset, jumps, normals in self.jump_normals(draws, last - first):
            moves = jumps.draw(normals, slice(first, last))[1].sum(axis=1)
            by_asset[asset][np.subtract(rows[1:], rows[0])] += np.cumsum(moves, axis=0)
        return Moved(groups, diffused.states, diffused.shocks)

    def _watched(self, diffused: Diffused, draws: Draws, intervals: slice, exponentials: Mapping[int, Cube]) -> Moved:
        """The diffused steps with their extremes, and with each step's jumps at its end."""
        logs, moves = np.hstack(diffused.groups) if diffused.groups else diffused.logs, None
        if self._jumps:
            moves = np.zeros(logs[1:].shape)
            for asset, jumps, normals in self.jump_normals(draws, intervals.stop - intervals.start):
                moves[:, asset] = jumps.by_step(self.grid, normals, intervals)
            logs[1:] += np.cumsum(moves, axis=0)
        pairs = exponentials.items()
        extremes = {side: step_extremes(logs, diffused.variances, reach, side, moves) for side, reach in pairs}
        return Moved([logs], diffused.states, diffused.shocks, extremes)

    def _diffused(self, draws: Draws, start: Start, steps: slice) -> Diffused:
        normals = draws.finer.brownian if draws.finer and self._takes_finer else draws.brownian
        return self._diffuse(normals, draws.extras[: self._diffusion_extras], start, steps)

    def jump_normals(self, draws: Draws, intervals: int) -> Iterator[tuple[int, Jumps, Array]]:
        """For each asset that jumps: its place, its `Jumps`, and its normals [interval, source, 2, path]."""
        row = self._diffusion_extras
        for asset, jumps in self._jumps:
            sources = len(self.model.asset_models[asset].jump_sources)
            normals, row = draws.extras[row : row + 2 * sources * intervals], row + 2 * sources * intervals
            yield asset, jumps, normals.reshape(intervals, sources, 2, draws.extras.shape[1])

    def _with_jumps(self, paths: Paths, grid: Grid, draws: Draws) -> Paths:
        """Add the jumps. All between two dates come on the later date, unless the path is monitored between dates."""
        by_asset = list(self.jump_normals(draws, grid.counts.size))
        if self.wants.bridges and self.model.spots.size == 1 and not (self.wants.watches or self._short_rate):
            [(_, jumps, normals)] = by_asset
            return jumps.interleaved(paths, grid, normals)
        if self.wants.bridges:  # Each step's jumps come at its end, in a row of their own.
            ends = paths.rows(self.grid.marks[1:])
            paths, rows = _with_instants(paths, ends), ends + np.arange(1, ends.size + 1)
        moves = np.zeros_like(paths.logs)
        for asset, jumps, normals in by_asset:
            if self.wants.bridges:
                moves[rows, asset] = jumps.by_step(self.grid, normals, slice(0, grid.counts.size))
            else:
                moves[grid.date_rows[1:], asset] = jumps.draw(normals, slice(None))[1].sum(axis=1)
        return paths.with_logs(paths.logs + np.cumsum(moves, axis=0))

    def _step_starts(self, paths: Paths) -> Cube:
        """The logs from which the kernels took each step."""
        before = paths.logs[:-1].copy()
        if not self.model.traits.is_scale_free:
            for time, amounts in self.dividends.items():
                if (row := paths.rows([time])[0]) < len(before):
                    before[row] = np.where(self._scale_free, before[row], after_dividend(before[row], amounts))
        return before

    def _with_midpoints(self, paths: Paths, finer: Draws, kernel_midpoints: tuple[Cube, Cube] | None) -> Paths:
        """Add a row in the middle of each step, by Giles' (2008) Brownian interpolation.

        The coarse path's law is unchanged, but the path follows the fine one.
        """
        before = self._step_starts(paths)
        halves = np.full((1, 1, 1), 0.5)
        shares, normals = kernel_midpoints or (
            halves,
            self.model.loadings @ (finer.brownian[::2] - finer.brownian[1::2]) * 0.5**0.5,
        )
        middles = (
            before + shares * (paths.logs[1:] - before) + np.sqrt(shares * (1 - shares) * paths.variances) * normals
        )
        variances = np.stack([shares * paths.variances, (1 - shares) * paths.variances], axis=1)

        def between(values: Array) -> Array:
            return _interleaved(values, values[:-1] + shares[:, 0] * np.diff(values, axis=0))

        return paths.with_logs(
            _interleaved(paths.logs, middles),
            marks=self.grid.refined().marks,
            variances=variances.reshape(-1, *variances.shape[2:]),
            times=between(paths.times),
            log_discounts=between(paths.log_discounts),
            free=None,
            extremes=finer.extremes,
            has_midpoints=True,
        )

    def _with_dividends(self, paths: Paths) -> Paths:
        """Add a row after each cash dividend, and lower the spots from that row on."""
        rows, free = paths.rows(list(self.dividends)), paths.free
        if free is not None:
            steps_left = paths.marks.size - 1 - rows[-1]
            free = FreeNoise(free.deviations[-steps_left:], free.normals[-steps_left:]) if steps_left else None
        paths = _with_instants(paths, rows)
        added, logs = rows + np.arange(1, rows.size + 1), paths.logs
        for row, end, amounts in zip(added, [*added[1:], len(logs)], self.dividends.values(), strict=True):
            paid = after_dividend(logs[row - 1], amounts)
            # The kernel of an asset whose returns depend on its level has already gone on from the lower spot.
            logs[row + 1 : end] += (paid - logs[row]) * self._scale_free
            logs[row] = paid
        return paths.with_logs(logs, free=free)


def _with_instants(paths: Paths, rows: Indices) -> Paths:
    """The paths with a copy after each of these rows: a step of no length, in which the spots can then be moved."""
    source, skews = np.sort(np.concatenate([np.arange(paths.marks.size), rows])), paths.skews
    return paths.with_logs(
        paths.logs[source],
        marks=paths.marks[source],
        variances=np.insert(paths.variances, rows, 0.0, axis=0),
        times=paths.times[source],
        log_discounts=paths.log_discounts[source],
        free=None,
        skews=skews if skews is None or skews.size == 1 else np.insert(skews, rows, 0.0, axis=0),
        extremes=None if paths.extremes is None else np.insert(paths.extremes, rows, 0.0, axis=0),
        exponentials={side: np.insert(reach, rows, 0.0, axis=0) for side, reach in paths.exponentials.items()},
    )
