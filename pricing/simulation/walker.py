"""A tile of paths goes through time a stretch at a time: the model steps it, and programs run the dates just passed.

A path that has stopped is dropped, and its later normals are never made. So a walk holds one stretch and not whole
paths, and a note that is called early costs only as much as its life.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pricing.arrays import Array, Cube, Indices, Matrix, Vector
from pricing.contracts.script.instructions import LENIENT, NO_COLUMN, STRICT
from pricing.contracts.script.observation import observed
from pricing.contracts.script.program import Program, Timetable
from pricing.errors import RequestError
from pricing.models.draws import Draws
from pricing.models.simulator import Moved, Simulator
from pricing.models.stepping import Start
from pricing.simulation.noise import Noise


class Stretch(NamedTuple):
    first_date: int
    last_date: int
    dividend: Vector | None
    """It is paid on the last date, before any program sees the spots."""
    observed_rows: Indices
    """These are counted from the stretch's start."""
    timetables: dict[int, Timetable]
    """By the place of each program that has calls here."""


@dataclass(frozen=True)
class Position(Start):
    """Where the paths that are still running stand between two stretches."""

    registers: Sequence[Matrix] = ()
    """[lasting register, path]: the state of each program."""

    def take(self, paths: Indices) -> "Position":
        states = None if self.states is None else self.states.take(paths, axis=1)
        return Position(self.logs.take(paths, axis=1), states, [kept.take(paths, axis=1) for kept in self.registers])


class Walker:
    """Some programs under one model on one grid. Its totals have a row for each program's present value."""

    def __init__(
        self,
        simulator: Simulator,
        programs: Sequence[Program],
        ends: Indices,
        itemises: bool = False,
        widths: Vector | None = None,
        marks_faults: bool = False,
    ) -> None:
        """Stretches lie between the `ends`, which are places among the grid's dates.

        A stretch may have no length. A date's dividend and calls then belong to the last stretch that ends on it.
        If it `itemises`, each program has its `flow_columns` in place of one row. With `widths` [call], a single
        program's comparisons are blurred. If it `marks_faults`, a fault leaves a program's row not a number.
        """
        self.simulator, self.programs, self._marks_faults = simulator, programs, marks_faults
        self._mode = STRICT if widths is None else LENIENT
        self._assets = np.unique(np.concatenate([program.assets_read for program in programs]))
        grid, closes_date = simulator.grid, np.append(ends[1:-1] < ends[2:], True)
        is_observed, self.outputs = np.zeros(grid.steps + 1, bool), 0
        timetables = [dict[int, Timetable]() for _ in closes_date]
        for place, program in enumerate(programs):
            dates = (np.searchsorted(grid.dates, program.times, side="right") - 1).clip(0)
            is_observed[grid.date_rows[dates[program.observes]]] = True
            stretches = np.searchsorted(ends[1:] + closes_date, dates, side="right")
            rows = grid.date_rows[dates] - grid.date_rows[ends[stretches]]
            columns = self.outputs + program.flow_columns if itemises else np.array([[self.outputs, NO_COLUMN]])
            self.outputs += program.flow_count if itemises else 1
            whole = program.timetable(rows, simulator.discounts_to(program.payment_times), columns, widths)
            firsts = np.searchsorted(stretches, np.arange(ends.size)).tolist()
            for in_stretch, (first, last) in zip(timetables, pairwise(firsts), strict=True):
                if first < last:
                    in_stretch[place] = whole.only(slice(first, last))
        self.stretches = []
        for (first, last), closes, in_stretch in zip(pairwise(ends.tolist()), closes_date, timetables, strict=True):
            dividend = simulator.dividends.get(float(grid.dates[last])) if closes else None
            rows = np.flatnonzero(is_observed[grid.date_rows[first] : grid.date_rows[last] + 1])
            self.stretches.append(Stretch(first, last, dividend, rows, in_stretch))

    def start(self, count: int) -> Position:
        """All paths share today's log-spots, so those have a single column."""
        return Position(
            np.log(self.simulator.model.spots)[:, None], None, [program.start(count) for program in self.programs]
        )

    def move(self, stretch: Stretch, start: Start, draws: Draws | None) -> tuple[Moved, Cube]:
        """The model's steps, and the spots that the programs observe. A stretch of no length needs no draws."""
        if draws is None:
            moved = Moved([start.logs[None].copy()], start.states)
        else:
            moved = self.simulator.advance(draws, start, stretch.first_date, stretch.last_date)
        if stretch.dividend is not None:
            moved.pay_dividend(stretch.dividend)
        single = draws is not None and draws.brownian.dtype == np.float32
        return moved, observed(moved.logs, stretch.observed_rows, self._assets, self.simulator.model.spots, single)

    def advance(self, stretch: Stretch, position: Position, draws: Draws, totals: Matrix, paths: Indices) -> Position:
        """Add what the stretch pays to these `paths` of the `totals`. The position's registers change in place."""
        moved, spots = self.move(stretch, position, draws)
        for place, timetable in stretch.timetables.items():
            try:
                self.programs[place].run(totals, timetable, spots, self._mode, position.registers[place], paths=paths)
            except RequestError:
                if not self._marks_faults:
                    raise
                totals[place] = np.nan
        return Position(moved.last_logs, moved.states, position.registers)

    def running(self, position: Position) -> Array:
        """[path]: whether its one program has not stopped."""
        [program], [registers] = self.programs, position.registers
        return np.asarray(registers[program.alive] != 0.0)


def can_drop_paths(programs: Sequence[Program]) -> bool:
    """A path of several trades is seldom over for them all, and looking would cost more than it saves."""
    return len(programs) == 1 and programs[0].alive >= 0


def walk(
    walkers: Sequence[Walker], noise: Noise, draws_of: Callable[[Draws], Sequence[Draws]], single: bool
) -> list[Matrix]:
    """Each walker's totals [row, path]. They have the same stretches, and a path is dropped once all have stopped.

    The `noise` is on the first one's grid, and `draws_of` turns a stretch's draws there into those of each walker.
    """
    lead, paths, noise = walkers[0], np.arange(noise.count), noise.copy()
    positions = [walker.start(noise.count) for walker in walkers]
    totals = [np.zeros((walker.outputs, noise.count)) for walker in walkers]
    can_drop, date_rows = can_drop_paths(lead.programs), lead.simulator.grid.date_rows
    for number, (first, last, *_) in enumerate(lead.stretches):
        brownian = noise.take_steps(slice(date_rows[first], date_rows[last]), paths, single)
        extras = noise.extras[lead.simulator.extra_rows(first, last)].take(paths, axis=1)
        by_walker = zip(walkers, positions, draws_of(Draws(brownian, extras)), totals, strict=True)
        positions = [
            walker.advance(walker.stretches[number], at, draws, rows, paths) for walker, at, draws, rows in by_walker
        ]
        if can_drop and number < len(lead.stretches) - 1:
            kept = np.flatnonzero(np.any(list(map(Walker.running, walkers, positions)), axis=0))
            if not kept.size:
                break
            if kept.size < paths.size:
                paths, positions = paths[kept], [position.take(kept) for position in positions]
    return totals
