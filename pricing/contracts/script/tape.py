"""A program in the form that is run backwards, and the slopes of its payments in the spots.

A switch is an instruction at which the payments can jump as the spots move: a comparison of numbers that have a slope.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np

from pricing.arrays import Array, Cube, IndexMatrix, Indices, Matrix, Vector
from pricing.contracts.script import branches
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.extremes import PLANES, adjoints_through_extremes
from pricing.contracts.script.interpreter import BEST_OFFER, OFFER_MOMENT, PAID
from pricing.contracts.script.program import Offered, Program
from pricing.contracts.script.record import Instructions, Record
from pricing.paths import Paths, PayoffAdjoints
from pricing.sampling.nets import REPLICATES

_TWO_OPERANDS = (ops.SELECT, ops.MIN, ops.MAX, ops.BELOW, ops.AT_MOST, ops.EQUAL, *range(ops.ADD, ops.SQRT))
_COMPARISONS = (ops.BELOW, ops.AT_MOST, ops.EQUAL)
_POLES = (ops.POWER, ops.SQRT, ops.LOG)
# The kernel keeps at most this many numbers of a tile, which is 32 MB. A long script runs on fewer paths at a time.
_MOST_NUMBERS, _FEWEST_LANES = 4_000_000, 8
# A short script runs on as many paths as the cache holds, or the calls from Python would be most of its time.
_CACHED_NUMBERS = 100_000
# A path needs about this many sets of registers: for its values, for their adjoints, and for its branches.
_COPIES_OF_REGISTERS = 8


def _single_assignment(program: Program) -> IndexMatrix:
    """Return the code with a separate register for each instruction of a block. The state's registers come first."""
    rows, first_lasting = program.code.tolist(), program.registers - program.lasting
    state = {first_lasting + slot: slot for slot in range(program.lasting)}
    for first, last in np.unique(program.spans, axis=0).tolist():
        renumbered = dict[int, int]()
        for place, row in enumerate(rows[first:last], program.lasting):
            row[2:5] = [state.get(register, renumbered.get(register, 0)) for register in row[2:5]]
            renumbered[row[1]] = place
            row[1] = state.get(row[1], place)
    return np.array(rows, np.int64).reshape(-1, 6)


class _Flow:
    """Which numbers are made of which, by arithmetic or by choice. A number is an instruction's, or the state's."""

    def __init__(self, program: Program, code: IndexMatrix) -> None:
        self.size, starts = len(code) + program.lasting, np.zeros((len(code), 1), np.int64)
        for first, last in np.unique(program.spans, axis=0).tolist():
            starts[first:last] = first
        registers, op = code[:, 1:4], code[:, 0]
        numbers = np.where(registers < program.lasting, len(code) + registers, starts + registers - program.lasting)
        self.out, self.a, self.b = numbers.T
        carries = (op >= ops.COPY) & ~np.isin(op, (*_COMPARISONS, ops.PAY, ops.STOP, ops.OFFER, ops.REQUIRE))
        has_b = carries & np.isin(op, _TWO_OPERANDS)
        self._sources = np.concatenate([self.a[carries], self.b[has_b]])
        self._results = np.concatenate([self.out[carries], self.out[has_b]])

    def _reached(self, starts: Indices, froms: Indices, tos: Indices) -> Array:
        """Mark the numbers that can be reached from `starts` along the links from `froms` to `tos`."""
        following, is_reached, waiting = dict[int, list[int]](), np.zeros(self.size, bool), starts.tolist()
        for source, target in zip(froms.tolist(), tos.tolist(), strict=True):
            following.setdefault(source, []).append(target)
        while waiting:
            is_reached[number := waiting.pop()] = True
            waiting += following.pop(number, ())
        return is_reached

    def made_of(self, numbers: Indices) -> Array:
        return self._reached(numbers, self._sources, self._results)

    def going_into(self, numbers: Indices) -> Array:
        return self._reached(numbers, self._results, self._sources)


@dataclass(frozen=True)
class Smoothing:
    """The width and the unit of each switch that a path passes, in the order in which it passes them."""

    widths: Vector
    """[switch]: a path whose margin is within this distance of 0 stands for the paths exactly on the switch."""
    units: Vector
    """[switch]: the margin's spread. A condition that is written in two scales has the same margin in these units."""
    tied: frozenset[int] = frozenset()
    """The comparisons, by their place in the code, whose sides are equal on some paths."""
    least_share: float = 1.0
    """The least share of its margin's spread that the widths of any one comparison cover over all its dates."""

    def narrowed(self, factor: float) -> "Smoothing":
        return replace(self, widths=self.widths / factor, least_share=self.least_share / factor)


Turn = Callable[[range, Indices, Matrix], Offered]
"""A function that runs some of the branches through these occurrences, from a state that it changes."""


class Choices(Protocol):
    """What a policy does on a tile of paths."""

    moments: Vector
    """[path]: the moment of the offer that the path takes, or 0."""
    ends: Indices
    """[path]: the last occurrence on the date of that offer, or -1."""

    def changes(self, occurrences: Indices, paths: Indices, turn: Turn) -> Vector:
        """Return what each branch is worth under the policy, less what its path is worth.

        Each branch leaves its path, which is in `paths`, at its occurrence in `occurrences`.
        """


class Tape:
    """A program with its switches marked, ready to be run backwards.

    A comparison that is `tied`, such as `max(x, 0) > 0`, changes its outcome where a min() or max() behind it does, so
    each such min() or max() is a switch too. If `tied` is None, every comparison that has a slope is a switch and so is
    every pole, so that their margins can be looked at.
    """

    def __init__(self, program: Program, tied: frozenset[int] | None) -> None:
        self.program, code = program, _single_assignment(program)
        flow, op = _Flow(program, code), code[:, 0]
        sloped = flow.made_of(flow.out[op == ops.SPOT])
        reads_slope = sloped[flow.a] | (sloped[flow.b] & np.isin(op, _TWO_OPERANDS))
        places = np.array(sorted(tied or ()), np.int64)
        behind_ties = flow.going_into(np.concatenate([flow.a[places], flow.b[places]]))[flow.out]
        rounds, ties_at_zero = np.isin(op, (ops.FLOOR_DIVIDE, ops.MODULO)), behind_ties & (op == ops.ABS)
        self.is_sound = not np.any(reads_slope & (rounds | ties_at_zero))
        """Whether all the program's discontinuities are at switches."""
        can_switch = np.isin(op, _COMPARISONS if tied is None else (ops.BELOW, ops.AT_MOST))
        switches = reads_slope & (can_switch | (behind_ties & np.isin(op, (ops.MIN, ops.MAX))))
        state = len(code) + np.flatnonzero(sloped[len(code) :])
        remembers = flow.made_of(state)
        kinds = switches * np.where(remembers[flow.a] | remembers[flow.b], branches.SWITCH_ON_STATE, branches.SWITCH)
        if tied is None:
            has_pole = np.where(op == ops.DIVIDE, sloped[flow.b], sloped[flow.a] & np.isin(op, _POLES))
            kinds[has_pole & (code[:, 5] > 0)] = branches.POLE
        self.code = np.ascontiguousarray(np.column_stack([code, kinds, sloped[flow.out]]))
        self._is_loud = (op == ops.PAY) | remembers[flow.out] | (kinds == branches.SWITCH_ON_STATE)
        self._registers = int(code[:, 1].max(initial=0)) + 1 + program.lasting

    @cached_property
    def _occurrences(self) -> IndexMatrix:
        program, kinds, times = self.program, self.code[:, ops.KIND], self.program.times

        def in_each(marked: Array) -> Indices:
            return np.diff(np.cumsum([0, *marked])[program.spans]).ravel()

        occurrences = np.zeros((times.size, branches.OCCURRENCE_FIELDS), np.int64)
        occurrences[:, : ops.OCCURRENCE_CONSTANTS], occurrences[:, ops.OCCURRENCE_CONSTANTS] = (
            program.spans,
            program.occurrence_constants,
        )
        occurrences[:, branches.STORES_END] = program.spans[:, 1]
        occurrences[:, ops.LAST] -= in_each(self.code[:, 1] < program.lasting)
        before, on_state = np.cumsum([0, *in_each(kinds > 0)]), np.cumsum(in_each(kinds == branches.SWITCH_ON_STATE))
        occurrences[:, branches.SWITCHES] = before[:-1]
        occurrences[:, branches.DATE_SWITCHES] = before[np.searchsorted(times, times)]
        ends_date = before[1:] == before[np.searchsorted(times, times, side="right")]
        occurrences[:, branches.CLOSES] = ends_date & (on_state == on_state[-1:])
        occurrences[:, branches.PAYS] = program.pays
        occurrences[:, branches.QUIET] = in_each(self._is_loud) == 0
        return occurrences

    @cached_property
    def switches(self) -> IndexMatrix:
        """[switch, occurrence | place in the code], in the order in which a path passes them."""
        places = np.flatnonzero(self.code[:, ops.KIND])
        first, last = np.searchsorted(places, self.program.spans).reshape(-1, 2).T
        occurrences = np.repeat(np.arange(first.size), last - first)
        return np.column_stack(
            [
                occurrences,
                places[first[occurrences] + np.arange(occurrences.size) - np.searchsorted(occurrences, occurrences)],
            ]
        )

    @cached_property
    def numbers_a_path(self) -> int:
        """About how many numbers a record keeps for each path, beside the path's spots."""
        stores = int((self._occurrences[:, branches.STORES_END] - self._occurrences[:, ops.LAST]).sum())
        return _COPIES_OF_REGISTERS * self._registers + stores + len(self.switches)

    @cached_property
    def _instructions(self) -> Instructions:
        counts = np.append(self._occurrences[:, branches.SWITCHES], len(self.switches))
        remembers_margins = bool(np.any(self.code[:, ops.KIND] > branches.SWITCH))
        return Instructions(self.program, self.code, self._occurrences, self._registers, counts, remembers_margins)

    def record(self, count: int, smoothing: Smoothing, checks: bool) -> Record:
        """Return an empty record, for a walk of a program without offers."""
        start, no_ends = self.program.start(count), np.full(count, -1)
        return Record(self._instructions, start, no_ends, smoothing.widths, smoothing.units, checks)

    def _records(
        self, paths: Paths, widths: Vector, units: Vector, checks: bool = False, choices: Choices | None = None
    ) -> Iterator[Record]:
        """Yield the records of whole paths, a few paths at a time.

        Without `choices`, offers are taken with hindsight.
        """
        program, sample = self.program, self.program.sample(paths)
        lanes = min(max(_MOST_NUMBERS // self.numbers_a_path, _FEWEST_LANES), ops.LANES)
        lanes *= max(_CACHED_NUMBERS // (self.numbers_a_path * lanes), 1)
        moments, ends = (
            (choices.moments, choices.ends) if choices else (np.zeros(paths.count), np.full(paths.count, -1))
        )
        if program.side and not choices:
            moments = program.hindsight(sample, ops.LENIENT)
        for first in range(0, paths.count, lanes):
            tile = slice(first, first + lanes)
            spots = np.ascontiguousarray(sample.spots[:, :, tile])
            record = Record(
                self._instructions, program.start(spots.shape[2], moments[tile]), ends[tile], widths, units, checks
            )
            record.advance(spots, sample.rows, sample.discounts if paths.rates is None else sample.discounts[:, tile])
            yield record

    def _choose_again(self, record: Record, first: int, choices: Choices) -> None:
        """Value again, under the policy, each branch that met a date with a choice.

        So far it has kept its path's choice.
        """
        program, dates = (
            self.program,
            self.program.times[record.edges[:, [branches.OCCURRENCE, branches.LAST_OCCURRENCE]]].T,
        )
        rights = program.times[program.chooses]
        met = np.flatnonzero(np.searchsorted(rights, dates[0]) < np.searchsorted(rights, dates[1], side="right"))
        edges = record.edges[met]

        def turn(occurrences: range, some: Indices, state: Matrix) -> Offered:
            notes = record.run_branches(edges[some], occurrences, state)
            paid = notes[PAID]
            return Offered(paid, notes[BEST_OFFER] - program.side * paid, notes[OFFER_MOMENT])

        record.jumps[branches.CHANGE, met] = choices.changes(
            edges[:, branches.OCCURRENCE], first + edges[:, branches.LANE], turn
        )

    def margins_and_values(self, paths: Paths) -> tuple[Matrix, Vector]:
        """Return the margins [switch, path] and the paths' values, which ignore faults.

        A margin is the switch's second operand less its first.
        """
        zeros = np.zeros(len(self.switches))
        margins, values = zip(
            *((record.margins, record.values) for record in self._records(paths, zeros, zeros)), strict=True
        )
        return np.hstack(margins), np.hstack(values)

    def branching(self, paths: Paths, smoothing: Smoothing) -> float:
        """Return how many instructions the branches run for each that the paths themselves run."""
        work = sum(record.branch_work for record in self._records(paths, smoothing.widths, smoothing.units))
        return work / max(paths.count * int(np.diff(self.program.spans).sum()), 1)

    def payoff_adjoints(
        self,
        paths: Paths,
        weights: Vector,
        smoothing: Smoothing,
        checks: bool = False,
        choices: Choices | None = None,
        log_spot_adjoints: Cube | None = None,
    ) -> PayoffAdjoints:
        """Return the payoff's adjoints. Those of the log-spots are added to `log_spot_adjoints`, if that is given.

        With `checks`, the adjoints are only what wider widths would take off.
        """
        log_spot_adjoints = np.zeros(paths.made.values.shape) if log_spot_adjoints is None else log_spot_adjoints
        discount_adjoints = np.zeros((self.program.times.size, REPLICATES))
        # The adjoints of the extremes have separate columns, until they are taken back to the steps.
        column_adjoints = (
            np.zeros((len(log_spot_adjoints), self.program.column_count, paths.count))
            if self.program.directions
            else log_spot_adjoints
        )
        values, first, has_fault = np.empty(paths.count), 0, False
        for record in self._records(paths, smoothing.widths, smoothing.units, checks, choices):
            tile = slice(first, first := first + record.values.size)
            if choices:
                self._choose_again(record, tile.start, choices)
            record.unwind([column_adjoints], discount_adjoints, tile.start, weights)
            values[tile], has_fault = record.values, has_fault or record.has_fault
        variance_adjoints = (
            self._add_through_extremes(log_spot_adjoints, column_adjoints, paths) if self.program.directions else None
        )
        # The program's own kernel says where a fault lies.
        return PayoffAdjoints(
            self.program.payoff(paths) if has_fault else values, log_spot_adjoints, discount_adjoints, variance_adjoints
        )

    def _add_through_extremes(self, log_adjoints: Cube, column_adjoints: Cube, paths: Paths) -> Cube:
        """Add the spots' and the extremes' adjoints to `log_adjoints`, and return those of the steps' variances."""
        program, assets, variance_adjoints = self.program, log_adjoints.shape[1], np.zeros(log_adjoints[1:].shape)
        log_adjoints += column_adjoints[:, :assets]
        rows = np.unique(paths.rows(program.times[program.watches]))
        for direction in program.directions:
            extreme_adjoints = column_adjoints[:, PLANES[direction] * assets :][:, :assets]
            steps = paths.step_extremes[direction], paths.for_each_path(paths.exponentials[direction])
            log_part, variance_part = adjoints_through_extremes(extreme_adjoints, rows, paths.logs, *steps, direction)
            log_adjoints += log_part
            variance_adjoints += variance_part
        return variance_adjoints


@lru_cache(maxsize=32)
def tape_of(program: Program, tied: frozenset[int] | None) -> Tape:
    return Tape(program, tied)
