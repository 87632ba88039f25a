"""What a script's forward pass keeps of some paths, a stretch at a time, so that it can then be run backwards."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pricing.arrays import Array, Cube, IndexMatrix, Indices, Matrix, Vector, aligned_empty
from pricing.contracts.script import branches, reverse
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.branches import EDGES, LANE, LIVE_BRANCHES, NEXT_OCCURRENCE, STORES_END
from pricing.contracts.script.interpreter import BEST_OFFER, MARGIN, MARGIN_UNIT, NOTES
from pricing.contracts.script.program import Program

# At first the arrays hold this many edges and one branch for each path. An array is doubled whenever it runs out.
_EDGES_A_PATH = 8


class Instructions(NamedTuple):
    """A program's code and occurrences, with the fields that a tape adds."""

    program: Program
    code: IndexMatrix
    occurrences: IndexMatrix
    registers: int
    switch_counts: Indices
    """[occurrence]: how many switches come before the occurrence. A last entry counts all switches."""
    remembers_margins: bool
    """Whether a switch can have the margin of one on an earlier date."""


class _Stretch(NamedTuple):
    """What the reverse pass needs of one stretch.

    Registers other than the state are worked out again on the way back.
    """

    occurrences: slice
    lanes: Indices
    """The record's paths that were still running."""
    spots: Cube
    final_state: Matrix
    overwritten: Matrix
    """[store, lane]: what each store replaced."""
    edges: slice


def _doubled(values: Array, axis: int) -> Array:
    return np.concatenate([values, np.zeros_like(values)], axis=axis)


class Record:
    def __init__(
        self, tape: Instructions, start: Matrix, ends: Indices, widths: Vector, units: Vector, checks: bool
    ) -> None:
        """Start from the state `start` [lasting register, path]. The last four arguments go to `branches.forward`."""
        self._tape, self._ends, self._smoothing, count = tape, ends, (widths, units, checks), ends.size
        self._occurrences, self._discounts = tape.occurrences.copy(), np.empty((len(tape.occurrences), 1))
        self._progress, self._stretches = np.zeros(branches.PROGRESS_FIELDS, np.int64), list[_Stretch]()
        self._lanes, self._state, self.values, self.margins = np.arange(count), start, np.zeros(count), start[:0]
        self._branches, self._notes = np.zeros((tape.registers, count)), np.zeros((NOTES, count))
        self._owners = np.empty((2, count), np.int64)
        self._edges = np.empty((_EDGES_A_PATH * count, branches.EDGE_FIELDS), np.int64)
        self._jumps = np.empty((2, len(self._edges)))

    @property
    def edges(self) -> IndexMatrix:
        return self._edges[: self._progress[EDGES]]

    @property
    def jumps(self) -> Matrix:
        return self._jumps[:, : self._progress[EDGES]]

    @property
    def branch_work(self) -> int:
        return int(self._progress[branches.WORK])

    @property
    def has_fault(self) -> bool:
        return bool(self._progress[branches.HAS_FAULT])

    def advance(self, spots: Cube, rows: Indices, discounts: Matrix) -> None:
        """Run the next occurrences, one for each of these `rows` of the spots.

        Their margins are the last in `margins`.
        """
        tape, progress, count = self._tape, self._progress, self._lanes.size
        occurrences, first_edge = (
            slice(progress[NEXT_OCCURRENCE], progress[NEXT_OCCURRENCE] + rows.size),
            progress[EDGES],
        )
        self._occurrences[occurrences, ops.ROW], progress[branches.STORED] = rows, 0
        if discounts.shape[1] > self._discounts.shape[1]:  # Under random rates each lane has its own discounts.
            self._discounts = np.zeros((len(self._occurrences), count))
        self._discounts[occurrences, : discounts.shape[1]] = discounts
        first_switch, last_switch = tape.switch_counts[[occurrences.start, occurrences.stop]].tolist()
        margins = aligned_empty((last_switch - first_switch, count))
        if tape.remembers_margins and first_switch:
            margins, first_switch = np.vstack([self.margins, margins]), 0
        overwritten = aligned_empty(
            (int((self._occurrences[occurrences, STORES_END] - self._occurrences[occurrences, ops.LAST]).sum()), count)
        )
        registers, values, program = aligned_empty((tape.registers, count)), np.zeros(count), tape.program
        registers[0], registers[: program.lasting] = 0.0, self._state
        given = tape.code, program.constants, self._occurrences, self._discounts, occurrences.stop, spots
        by_path = registers, overwritten, values, margins, first_switch
        while True:
            by_branch = self._branches, self._notes, self._owners, self._edges, self._jumps
            terms: Any = program.lasting, program.alive, self._ends, *self._smoothing
            branches.forward(progress, *given, *by_path, *by_branch, *terms)
            if progress[NEXT_OCCURRENCE] == occurrences.stop:
                break
            self._grow_full_arrays()
        self.values[self._lanes] += values
        self._state, self.margins = registers[: program.lasting].copy(), margins
        edges = slice(first_edge, progress[EDGES])
        self._stretches.append(_Stretch(occurrences, self._lanes, spots, self._state, overwritten, edges))

    def _grow_full_arrays(self) -> None:
        """Double the arrays of the edges or those of the branches, whichever have run out.

        Each new edge has one new branch, so the arrays with less space left are the ones that have run out.
        """
        if len(self._edges) - self._progress[EDGES] < self._owners.shape[1] - self._progress[LIVE_BRANCHES]:
            self._edges, self._jumps = _doubled(self._edges, 0), _doubled(self._jumps, 1)
        else:
            self._branches, self._notes, self._owners = (
                _doubled(by_branch, 1) for by_branch in (self._branches, self._notes, self._owners)
            )

    @property
    def _lanes_of_branches(self) -> Indices:
        return self._owners[1, : self._progress[LIVE_BRANCHES]]

    def running(self) -> Array:
        """Return whether each lane's later spots are needed.

        A stopped path needs them until its branches have stopped.
        """
        is_running = self._state[self._tape.program.alive] != 0.0
        is_running[self._lanes_of_branches] = True
        return np.asarray(is_running)

    def keep(self, lanes: Indices) -> None:
        """Go on with only these lanes, which must include all that are running."""
        new_lanes = np.empty(self._lanes.size, np.int64)
        new_lanes[lanes] = np.arange(lanes.size)
        self._lanes_of_branches[:] = new_lanes[self._lanes_of_branches]
        self._lanes, self._ends, self._state = self._lanes[lanes], self._ends[lanes], self._state.take(lanes, axis=1)
        if self._tape.remembers_margins:
            self.margins = self.margins.take(lanes, axis=1)

    def run_branches(self, edges: IndexMatrix, occurrences: range, state: Matrix) -> Matrix:
        """Run these edges' branches from `state`, which is changed, and return their notes.

        The record has one stretch.
        """
        [stretch], tape, units = self._stretches, self._tape, self._smoothing[1]
        lanes, switches = edges[:, LANE].copy(), edges[:, branches.SWITCH_NUMBER]
        margins, notes = abs(self.margins[switches, lanes]), np.zeros((NOTES, lanes.size))
        notes[MARGIN], notes[MARGIN_UNIT], notes[BEST_OFFER] = margins, units[switches], -np.inf
        registers = np.vstack([state, np.zeros((tape.registers - len(state), lanes.size))])
        given = tape.code, tape.program.constants, self._occurrences[occurrences], self._discounts[occurrences]
        branches.run_branches(*given, stretch.spots, lanes, registers, notes, units)
        state[:] = registers[: len(state)]
        return notes

    def unwind(self, log_adjoints: Sequence[Cube], discount_adjoints: Matrix, first: int, weights: Vector) -> None:
        """Run the stretches backwards, adding to each stretch's `log_adjoints` and to the `discount_adjoints`.

        A stretch's lanes are the columns of its `log_adjoints` from `first` on. The record's paths are those of the
        `weights` from `first` on too. In a record that `checks`, only the jumps count.
        """
        tape, pays, sizes = self._tape, not self._smoothing[2], self.jumps.prod(axis=0)
        state_adjoints = np.zeros((tape.program.lasting, self.values.size))
        for stretch, stretch_log_adjoints in zip(reversed(self._stretches), reversed(log_adjoints), strict=True):
            paths, adjoints = first + stretch.lanes, np.zeros((tape.registers, stretch.lanes.size))
            adjoints[: len(state_adjoints)] = state_adjoints.take(stretch.lanes, axis=1)
            # Most branches come to the same as their paths, such as those of a note that has knocked in already.
            changing = stretch.edges.start + np.flatnonzero(sizes[stretch.edges])
            edges, end = self._edges.take(changing, axis=0), stretch.occurrences.stop
            given = (
                tape.code,
                tape.program.constants,
                self._occurrences[:end],
                self._discounts,
                stretch.occurrences.start,
            )
            kept = stretch.spots, stretch.final_state, stretch.overwritten
            jumps, columns = sizes[changing] * weights[paths[edges[:, LANE]]], first + np.arange(paths.size)
            outputs = adjoints, stretch_log_adjoints, columns, discount_adjoints
            reverse.backward(*given, *kept, edges, jumps, *outputs, paths, weights[paths] * pays)
            state_adjoints[:, stretch.lanes] = adjoints[: len(state_adjoints)]
