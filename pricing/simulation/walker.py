"""A tile of paths goes through time a stretch at a time: the model steps it, and programs run the dates just passed.

A path that has stopped is dropped, and its later normals are never made. So a walk holds one stretch and not whole
paths, and a note that is called early costs only as much as its life.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pricing.arrays import CACHE_LINE, Array, Cube, FlagMatrix, Indices, Matrix, Vector
from pricing.contracts.script.extremes import column_count, observe_extremes, observe_rates
from pricing.contracts.script.instructions import FAULT_COLUMN, LENIENT, NO_COLUMN, ROW, STRICT
from pricing.contracts.script.observation import observed
from pricing.contracts.script.program import Program, Timetable
from pricing.market.dates import NO_TIME, ROUNDED_TIME
from pricing.models.draws import Draws
from pricing.models.simulator import Moved, Simulator
from pricing.models.stepping import Start
from pricing.models.versions import Versions
from pricing.simulation.noise import Noise


class Stretch(NamedTuple):
    first_date: int
    last_date: int
    dividend: Vector | None
    """[asset]: the cash dividends that are paid on the last date, before any program sees the spots."""
    is_observed: FlagMatrix
    """[row, column]: whether a program reads the value. Rows are counted from the stretch's start."""
    timetables: dict[int, Timetable]
    """The timetable of each program that has occurrences in the stretch, by the program's place."""


def _watching_every_date(
    program: Program, dates: Indices, stretches: Indices, ends: Indices
) -> tuple[Indices, Indices, Indices]:
    """The program's occurrences, dates and stretches, with those that watch an extreme repeated on all earlier dates.

    An extreme's column covers only the time since any program last read it, and never more than one stretch.
    """
    occurrences, owners = np.arange(dates.size), program.totals.of_occurrences if program.totals else 0 * dates
    repeated, added = [occurrences], [dates]
    for owner in np.unique(owners[program.watches]).tolist():
        watching = np.flatnonzero(program.watches & (owners == owner))
        watched_dates = np.arange(1, dates[watching[-1]] + 1)
        # A date that ends two stretches has its occurrence in the later one, after its dividend.
        is_served = stretches[watching] == np.searchsorted(ends[1:], dates[watching])
        added.append(np.setdiff1d(watched_dates, dates[watching[is_served]]))
        repeated.append(np.full(added[-1].size, watching[0]))
    all_occurrences, all_dates = np.concatenate(repeated), np.concatenate(added)
    all_stretches = np.append(stretches, np.searchsorted(ends[1:], all_dates[occurrences.size :]))
    order = np.lexsort((np.arange(all_occurrences.size) < occurrences.size, all_dates, all_stretches))
    return all_occurrences[order], all_dates[order], all_stretches[order]


class Walker:
    """Some programs under one model on one grid. Its totals have a row for each program's present value."""

    def __init__(
        self,
        simulator: Simulator | Versions,
        programs: Sequence[Program],
        ends: Indices,
        itemises: bool = False,
        widths: Sequence[Vector | None] = (),
        marks_faults: bool = False,
        drops_paths: bool = False,
        date_places: Indices | None = None,
    ) -> None:
        """Stretches lie between the `ends`, which are places among the grid's dates.

        A stretch may have no length. A date's dividend and occurrences then belong to the last stretch that ends on it.
        With `itemises`, each program has the rows of its `Itemised` in place of one row. A program that has
        `widths` [occurrence] has its comparisons blurred. With `marks_faults`, a fault makes its program's total NaN.
        A walker of several programs keeps the paths on which all have stopped, unless `drops_paths` is set.
        Where dates repeat, `date_places` [occurrence] says on which of them a single program's occurrences are run.
        """
        self.simulator, self.programs = simulator, programs
        self.drops_paths, widths = drops_paths or can_drop_paths(programs), widths or [None] * len(programs)
        self.modes = [STRICT if by_occurrence is None and not marks_faults else LENIENT for by_occurrence in widths]
        grid, closes_date = simulator.grid, np.append(ends[1:-1] < ends[2:], True)
        reads_rate = any(program.reads_rate for program in programs)
        columns_read = column_count(simulator.spots.size, simulator.wants.watches, reads_rate)
        is_observed, self.outputs = (
            np.zeros((grid.steps + 1, columns_read), bool),
            0,
        )
        timetables, self.last_outputs = [dict[int, Timetable]() for _ in closes_date], list[int]()
        """`last_outputs` [program] is where each program's rows of the totals end."""
        for place, program in enumerate(programs):
            dates = (np.searchsorted(grid.dates, program.times + ROUNDED_TIME, side="right") - 1).clip(0)
            dates = dates if date_places is None else date_places
            columns, count = program.columns(itemises)
            columns = np.where(columns == NO_COLUMN, NO_COLUMN, self.outputs + columns)
            discounts = program.discounts(simulator.discounts_to, grid.times[0])
            whole = program.timetable(0 * dates, discounts, columns, widths[place])
            if marks_faults and widths[place] is None:
                whole.occurrences[:, FAULT_COLUMN] = self.outputs + (
                    program.totals.of_occurrences if program.totals else 0
                )
            self.outputs += count
            self.last_outputs.append(self.outputs)
            program.mark_observed(is_observed, grid.date_rows[dates])
            stretches = np.searchsorted(ends[1:] + closes_date, dates, side="right")
            if program.directions:
                occurrences, dates, stretches = _watching_every_date(program, dates, stretches, ends)
                whole, watching = whole.only(occurrences), program.watches[occurrences]
                program.only(occurrences[watching]).mark_observed(is_observed, grid.date_rows[dates[watching]])
            whole.occurrences[:, ROW] = grid.date_rows[dates] - grid.date_rows[ends[stretches]]
            firsts = np.searchsorted(stretches, np.arange(ends.size)).tolist()
            for in_stretch, (first, last) in zip(timetables, pairwise(firsts), strict=True):
                if first < last:
                    in_stretch[place] = whole.only(slice(first, last))
        self.stretches: list[Stretch] = []
        for (first, last), closes, in_stretch in zip(pairwise(ends.tolist()), closes_date, timetables, strict=True):
            dividend = simulator.dividends.get(float(grid.dates[last])) if closes else None
            in_rows = is_observed[grid.date_rows[first] : grid.date_rows[last] + 1].copy()
            # The stretch before has run the occurrences on the first row, unless that row is today's or this stretch
            # has no length.
            in_rows[0] &= not self.stretches or first == last
            self.stretches.append(Stretch(first, last, dividend, in_rows, in_stretch))
        with_occurrences = [number for number, in_stretch in enumerate(timetables, 1) if in_stretch]
        self.used_stretches = max(with_occurrences, default=0) if marks_faults else len(timetables)
        self.today = Start(np.log(simulator.spots)[:, None])

    def move(self, stretch: Stretch, start: Start, draws: Draws | None) -> tuple[Moved, Cube]:
        """The model's steps, and the spots that the programs observe. A stretch of no length needs no draws."""
        if draws is None:
            extremes = {direction: start.logs[None].copy() for direction in self.simulator.wants.watches}
            rates = self.simulator.rates(None, start, stretch.last_date, stretch.last_date)
            moved = Moved(
                [start.logs[None].copy()], start.states, extremes=extremes, rates=rates.paths if rates else None
            )
        else:
            moved = self.simulator.advance(draws, start, stretch.first_date, stretch.last_date)
        if stretch.dividend is not None:
            moved.pay_dividend(stretch.dividend)
        single = draws is not None and draws.brownian.dtype == np.float32
        spots = observed(moved.logs, stretch.is_observed, self.simulator.spots, single)
        observe_extremes(spots, moved.extremes, stretch.is_observed, self.simulator.spots)
        observe_rates(spots, moved.rates, stretch.is_observed, self.simulator.spots.size)
        return moved, spots


class Walk:
    """One tile's way through a walker's stretches. A lane is the place of a path among those that are still running."""

    def __init__(self, walker: Walker) -> None:
        self.walker, self.position = walker, walker.today

    def advance(self, stretch: Stretch, draws: Draws, paths: Indices) -> None:
        """Take the tile's `paths`, one for each lane, through the stretch."""
        moved, spots = self.walker.move(stretch, self.position, draws)
        self.run_programs(stretch, draws, moved, spots, paths)
        self.position = Start(moved.last_logs, moved.states)

    def run_programs(self, stretch: Stretch, draws: Draws, moved: Moved, spots: Cube, paths: Indices) -> None:
        raise NotImplementedError

    def running(self, stretch: Stretch) -> Array:
        """[lane]: whether a program still needs the lane's path after this stretch."""
        raise NotImplementedError

    def keep(self, lanes: Indices) -> None:
        logs, states = self.position.logs, self.position.states
        self.position = Start(logs.take(lanes, axis=1), None if states is None else states.take(lanes, axis=1))


class PayingWalk(Walk):
    """A walk that adds up what the programs pay."""

    def __init__(self, walker: Walker, count: int) -> None:
        super().__init__(walker)
        self.totals = np.zeros((walker.outputs, count))
        self._states = [program.start(count) for program in walker.programs]

    def run_programs(self, stretch: Stretch, draws: Draws, moved: Moved, spots: Cube, paths: Indices) -> None:
        for place, timetable in stretch.timetables.items():
            program, occurrences = self.walker.programs[place], timetable.discounted_by(moved.rates)
            program.run(self.totals, occurrences, spots, self.walker.modes[place], self._states[place], paths=paths)
            if slots := program.final_slots:  # Final values are written each time, since the path may now be dropped.
                end = self.walker.last_outputs[place]
                self.totals[end - len(slots) : end, paths] = self._states[place][slots]

    def running(self, stretch: Stretch) -> Array:
        # A roll of the valuation date puts the dates of several stretches on today.
        time = float(self.walker.simulator.grid.dates[stretch.last_date]) - NO_TIME
        pairs = zip(self.walker.programs, self._states, strict=True)
        return np.asarray(reduce(np.logical_or, (program.is_running(state, time) for program, state in pairs)))

    def keep(self, lanes: Indices) -> None:
        super().keep(lanes)
        self._states = [state.take(lanes, axis=1) for state in self._states]


def can_drop_paths(programs: Sequence[Program]) -> bool:
    """Whether to drop stopped paths: only for one program, and only if it can stop.

    Programs that have not been joined take so many calls from Python that looking would cost more than it saves.
    """
    return len(programs) == 1 and any(slot >= 0 for slot, _ in programs[0].lives)


def _lanes_to_keep(is_running: Array) -> Indices:
    """The running lanes and a few stopped ones, so that each row of float32 numbers fills whole cache lines."""
    spare = -np.count_nonzero(is_running) % (CACHE_LINE // np.float32().itemsize)
    is_running[np.flatnonzero(~is_running)[:spare]] = True
    return np.flatnonzero(is_running)


def walk(walks: Sequence[Walk], noise: Noise, draws_of: Callable[[Draws], Sequence[Draws]], single: bool) -> None:
    """Take walks with the same stretches to their end, side by side. A path is dropped once no walk needs it.

    The `noise` is on the first walk's grid, and `draws_of` turns a stretch's draws there into those of each walk.
    """
    lead, paths, noise = walks[0].walker, np.arange(noise.count), noise.copy()
    can_drop, date_rows = lead.drops_paths, lead.simulator.grid.date_rows
    # The grid of a book goes on after its shorter trades have ended.
    used = max(one_walk.walker.used_stretches for one_walk in walks)
    for number, (first, last, *_) in enumerate(lead.stretches[:used]):
        steps = slice(date_rows[first], date_rows[last])
        brownian, bridges = noise.take_steps(steps, paths, single), noise.take_bridges(steps, paths)
        rows = lead.simulator.extra_rows(first, last)
        extras = noise.extras[rows].take(paths, axis=1) if rows else np.empty((0, paths.size))
        for one_walk, draws in zip(walks, draws_of(Draws(brownian, extras, bridges=bridges)), strict=True):
            one_walk.advance(one_walk.walker.stretches[number], draws, paths)
        if can_drop and number < used - 1:
            by_walk = (one_walk.running(one_walk.walker.stretches[number]) for one_walk in walks)
            kept = _lanes_to_keep(reduce(np.logical_or, by_walk))
            if not kept.size:
                break
            if kept.size < paths.size:
                paths = paths[kept]
                for one_walk in walks:
                    one_walk.keep(kept)


def walked_totals(
    walkers: Sequence[Walker], noise: Noise, draws_of: Callable[[Draws], Sequence[Draws]], single: bool
) -> list[Matrix]:
    """Each walker's totals [row, path]. See `walk`."""
    walk(walks := [PayingWalk(walker, noise.count) for walker in walkers], noise, draws_of, single)
    return [finished.totals for finished in walks]
