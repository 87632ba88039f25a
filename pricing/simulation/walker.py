"""A tile of paths goes through time a stretch at a time: the model steps it, and a program runs the dates just passed.

A path that has stopped is dropped, and its later normals are never made. So a walk holds one stretch and not whole
paths, and a note that is called early costs only as much as its life.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pricing.arrays import Array, IndexMatrix, Indices, Matrix, Vector
from pricing.contracts.script.instructions import LENIENT, ROW, STRICT
from pricing.contracts.script.program import IN_ALL, Program, Timetable
from pricing.models.draws import Draws
from pricing.models.simulator import Simulator
from pricing.models.stepping import Start
from pricing.simulation.noise import Noise


class _Stretch(NamedTuple):
    first_date: int
    last_date: int
    dividend: Vector | None
    """It is paid on the last date, before the program sees the spots."""
    program: Program
    """The calls on its dates."""
    timetable: Timetable
    columns: list[int]
    """Where the timetable's own columns go among the walk's."""


@dataclass(frozen=True)
class Position(Start):
    """Where the paths that are still running stand between two stretches."""

    registers: Matrix | None = None
    """[lasting register, path]: the program's state."""

    def take(self, paths: Indices) -> "Position":
        return Position(*(None if rows is None else rows.take(paths, axis=1) for rows in vars(self).values()))


class Walker:
    """One program under one model on one grid."""

    def __init__(
        self,
        simulator: Simulator,
        program: Program,
        ends: Indices,
        columns: IndexMatrix = IN_ALL,
        widths: Vector | None = None,
    ) -> None:
        """Stretches lie between the `ends`, which are places among the grid's dates. See `Program.timetable`."""
        self.simulator, self._program, grid = simulator, program, simulator.grid
        self._mode, self.outputs = STRICT if widths is None else LENIENT, int(columns.max(initial=0)) + 1
        dates = np.searchsorted(grid.dates, program.times.clip(0), side="right") - 1
        discounts, columns = simulator.discounts_to(program.payment_times), np.broadcast_to(columns, (dates.size, 2))
        # Today's calls belong to the first stretch, whose first row is today.
        first_calls = [0, *np.searchsorted(dates, ends[1:], side="right").tolist()]
        self.stretches = []
        for (first, last), calls in zip(pairwise(ends.tolist()), map(slice, first_calls, first_calls[1:]), strict=True):
            part, rows = program.only(calls), grid.date_rows[dates[calls]] - grid.date_rows[first]
            used, renumbered = np.unique(columns[calls], return_inverse=True)
            blur = None if widths is None else widths[calls]
            timetable = part.timetable(rows, discounts[calls], renumbered.reshape(-1, 2), blur)
            dividend = simulator.dividends.get(float(grid.dates[last]))
            self.stretches.append(_Stretch(first, last, dividend, part, timetable, used.tolist()))

    def start(self, count: int) -> Position:
        return Position(
            np.repeat(np.log(self.simulator.model.spots)[:, None], count, axis=1), None, self._program.start(count)
        )

    def advance(self, stretch: int, position: Position, draws: Draws) -> tuple[Position, Matrix]:
        """The position after a stretch, and what its calls add to their `columns`. The registers change in place."""
        first, last, dividend, program, timetable, _ = self.stretches[stretch]
        moved = self.simulator.advance(draws, position, first, last)
        if dividend is not None:
            moved.pay_dividend(dividend)
        assert position.registers is not None
        spots = program.observe(moved.logs, timetable.calls[:, ROW], draws.brownian.dtype == np.float32)
        totals = program.run(timetable, spots, self._mode, position.registers)
        return Position(moved.last_logs, moved.states, position.registers), totals

    def are_running(self, position: Position) -> Array:
        assert position.registers is not None
        return np.asarray(position.registers[self._program.alive] != 0.0)

    def can_drop_after(self, stretch: int) -> bool:
        return self._program.alive >= 0 and bool(self.stretches[stretch].program.stopping_times.size)


def walk(
    walkers: Sequence[Walker], noise: Noise, draws_of: Callable[[Draws], Sequence[Draws]], single: bool
) -> list[Matrix]:
    """Each walker's totals [column, path]. They have the same stretches, and a path is dropped once all have stopped.

    The `noise` is on the first one's grid, and `draws_of` turns a stretch's draws there into those of each walker.
    """
    paths, lead = np.arange(noise.count), walkers[0]
    positions = [walker.start(noise.count) for walker in walkers]
    totals = [np.zeros((walker.outputs, noise.count)) for walker in walkers]
    for number, stretch in enumerate(lead.stretches):
        dates = stretch.first_date, stretch.last_date
        brownian = noise.take_steps(slice(*lead.simulator.grid.date_rows[list(dates)].tolist()), paths, single)
        extras = noise.extras[lead.simulator.extra_rows(*dates)].take(paths, axis=1)
        for place, (walker, draws) in enumerate(zip(walkers, draws_of(Draws(brownian, extras)), strict=True)):
            positions[place], added = walker.advance(number, positions[place], draws)
            for column, amounts in zip(stretch.columns, added, strict=False):
                totals[place][column][paths] += amounts
        if lead.can_drop_after(number):
            kept = np.flatnonzero(np.any([w.are_running(at) for w, at in zip(walkers, positions, strict=True)], axis=0))
            if not kept.size:
                break
            paths, positions = paths[kept], [position.take(kept) for position in positions]
    return totals
