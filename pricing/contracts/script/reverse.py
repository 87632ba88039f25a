"""The second pass for a script's slopes, which runs it backwards."""

import numpy as np

from pricing.arrays import Cube, IndexMatrix, Indices, Matrix, Vector
from pricing.contracts.script import branches
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.branches import CALL, LANE, PLACE, QUIET, STORES_END, run_taped_call
from pricing.contracts.script.interpreter import BEST_OFFER, MARGIN, NOTES, UNIT_MARGIN
from pricing.jit import inline, kernel
from pricing.sampling.nets import REPLICATES
from pricing.sampling.vector_math import borrowed

# Most branches soon rejoin their paths, so there is room for this many edges for each that is running.
_EDGES_A_BRANCH = 8


class Record:
    """What the forward kernel keeps of a tile. A call's other registers are worked out again on the way back."""

    def __init__(
        self,
        code: IndexMatrix,
        constants: Vector,
        calls: IndexMatrix,
        discounts: Vector,
        spots: Cube,
        registers: int,
        lasting: int,
        switches: int,
        branches_a_path: int,
    ) -> None:
        lanes, stores = spots.shape[2], int((calls[:, STORES_END] - calls[:, ops.LAST]).sum())
        self._program, self._lasting, room = (code, constants, calls, discounts), lasting, lanes * branches_a_path
        self._kept = spots, np.zeros((registers, lanes)), np.empty((stores, lanes)), np.empty((registers, room))
        self.edges = np.empty((_EDGES_A_BRANCH * room, branches.EDGE_FIELDS), np.int64)
        self.jumps, self.margins, self.values = (
            np.empty((2, len(self.edges))),
            np.empty((switches, lanes)),
            np.zeros(lanes),
        )
        self.branch_work, self.has_fault = 0, False

    def fill(self, start: Matrix, alive: int, ends: Indices, widths: Vector, units: Vector, checks: bool) -> bool:
        """False if there was no room for the branches."""
        found, self._kept[1][: self._lasting] = (self.edges, self.jumps, self.margins, self.values), start
        count, self.branch_work, self.has_fault = branches.forward(
            *self._program, *self._kept, *found, self._lasting, alive, ends, widths, units, checks
        )
        self.edges, self.jumps = self.edges[:count], self.jumps[:, :count]
        return count >= 0

    def run_branches(self, edges: IndexMatrix, calls: range, state: Matrix, units: Vector) -> Matrix:
        """The notes of these edges' branches. They start from the `state`, and leave theirs in it."""
        (code, constants, all_calls, discounts), (spots, own, *_) = self._program, self._kept
        lanes, switches = edges[:, LANE].copy(), edges[:, branches.SWITCH_NUMBER]
        margins, notes = abs(self.margins[switches, lanes]), np.zeros((NOTES, lanes.size))
        notes[MARGIN], notes[UNIT_MARGIN], notes[BEST_OFFER] = margins, margins / units[switches], -np.inf
        registers = np.vstack([state, np.zeros((len(own) - len(state), lanes.size))])
        branches.run_branches(
            code, constants, all_calls[calls], discounts[calls], spots, lanes, registers, notes, units
        )
        state[:] = registers[: len(state)]
        return notes

    def unwind(self, by_logs: Cube, by_discounts: Matrix, first: int, weights: Vector, pays: bool) -> None:
        """Unless it `pays`, only the jumps count."""
        jumps, paths = self.jumps.prod(axis=0) * weights[self.edges[:, LANE]], first + np.arange(weights.size)
        given = *self._program, *self._kept, self.edges, jumps, self._lasting
        _backward(*given, by_logs, by_discounts, paths, weights * pays)


@inline
def _partials(op: int, out: float, a: float, b: float, c: float) -> tuple[float, float]:
    """Of an instruction in a and in b."""
    if op == ops.SELECT:
        return c, 1.0 - c
    if op in (ops.MIN, ops.MAX):
        return (0.0, 1.0) if out == b else (1.0, 0.0)
    if op == ops.MULTIPLY:
        return b, a
    if op == ops.DIVIDE:
        return 1.0 / b, -out / b
    return 1.0, 1.0 if op == ops.ADD else -1.0


@inline
def _pull_two(op: int, pull: Vector, to_a: Vector, to_b: Vector, out: Vector, a: Vector, b: Vector, c: Vector) -> None:
    """An arm that is not taken has no pull, and may have slopes that are not numbers."""
    for p in range(pull.size):
        to_a[p] += pull[p] * _partials(op, out[p], a[p], b[p], c[p])[0] if pull[p] != 0.0 else 0.0
    for p in range(pull.size):
        to_b[p] += pull[p] * _partials(op, out[p], a[p], b[p], c[p])[1] if pull[p] != 0.0 else 0.0


@inline
def _pull_rest(op: int, pull: Vector, to_a: Vector, to_b: Vector, out: Vector, a: Vector, b: Vector) -> None:
    """Where a slope is infinite, as at the root of 0, the operand is held there by a floor, and has none itself."""
    for p in range(pull.size if op == ops.POWER else 0):
        if pull[p] != 0.0 and a[p] != 0.0:
            to_a[p] += pull[p] * b[p] * out[p] / a[p]
            to_b[p] += pull[p] * out[p] * np.log(abs(a[p]))
    for p in range(0 if op == ops.POWER else pull.size):
        inverse = 1.0 / (a[p] if op == ops.LOG else 2.0 * out[p]) if a[p] > 0.0 else 0.0
        sign = -1.0 if op == ops.ABS and a[p] < 0.0 else 1.0
        to_a[p] += pull[p] * (out[p] if op == ops.EXP else inverse if op >= ops.SQRT else sign)


@kernel
def _unwind_call(
    code: IndexMatrix,
    call: Indices,
    discount: float,
    registers: Matrix,
    pulls: Matrix,
    paths: Indices,
    edges: IndexMatrix,
    jumps: Vector,
    paying: Vector,
    by_logs: Matrix,
    by_discount: Vector,
) -> None:
    """A register's pull is the slope of the path's value in it. `paying` has the weights of these `paths`."""
    registers, pulls, by_logs = borrowed(registers), borrowed(pulls), borrowed(by_logs)
    count, edge = paths.size, jumps.size - 1
    for place in range(call[STORES_END] - 1, call[ops.FIRST] - 1, -1):
        op, out, pull = code[place, 0], registers[code[place, 1]], pulls[code[place, 1], :count]
        a, b, c = registers[code[place, 2]], registers[code[place, 3]], registers[code[place, 4]]
        to_a, to_b = pulls[code[place, 2]], pulls[code[place, 3]]
        while edge >= 0 and edges[edge, PLACE] == place:
            to_a[edges[edge, LANE]] -= jumps[edge]
            to_b[edges[edge, LANE]] += jumps[edge]
            edge -= 1
        if op == ops.PAY:
            for p in range(count):
                to_a[p] += discount * c[p] * paying[p]
                by_discount[paths[p] & (REPLICATES - 1)] += discount * c[p] * paying[p] * a[p]
        elif op == ops.SPOT:
            by_log = by_logs[code[place, 5]]
            for p in range(count):
                by_log[np.uint64(paths[p])] += pull[p] * out[p]
        elif code[place, ops.HAS_SLOPE] and (op in (ops.COPY, ops.ABS) or op >= ops.POWER):
            _pull_rest(op, pull, to_a, to_b, out, a, b)
        elif code[place, ops.HAS_SLOPE]:
            _pull_two(op, pull, to_a, to_b, out, a, b, c)
        for p in range(count):
            pull[p] = 0.0


@kernel
def _backward(
    code: IndexMatrix,
    constants: Vector,
    calls: IndexMatrix,
    discounts: Vector,
    spots: Cube,
    registers: Matrix,
    overwritten: Matrix,
    spare: Matrix,
    edges: IndexMatrix,
    jumps: Vector,
    lasting: int,
    by_logs: Cube,
    by_discounts: Matrix,
    paths: Indices,
    paying: Vector,
) -> None:
    """A call that is QUIET is run on its edges alone, in the `spare` registers."""
    spots, registers, by_logs, calls = borrowed(spots), borrowed(registers), borrowed(by_logs), borrowed(calls)
    overwritten = borrowed(overwritten)
    edges = borrowed(edges)
    jumps = borrowed(jumps)
    by_discounts = borrowed(by_discounts)
    (size, room), count, stored, end, none = spare.shape, paths.size, len(overwritten), jumps.size, paying[:0]
    pulls, spare_pulls, notes = np.zeros((size, count)), np.zeros((size, room)), np.zeros((NOTES, room))
    few_spots, few_paths, unheeded = np.empty((spots.shape[1], room)), np.empty(room, np.int64), np.zeros(3)
    for number in range(len(calls) - 1, -1, -1):
        call, discount, first = calls[number], discounts[number], end
        row, sums = spots[call[ops.ROW]], (by_logs[call[ops.ROW]], by_discounts[number])
        for place in range(call[STORES_END] - 1, call[ops.LAST] - 1, -1):
            stored -= 1
            state, before = registers[code[place, 1]], overwritten[stored]
            for p in range(count):
                state[p] = before[p]
        while first and edges[first - 1, CALL] == number:
            first -= 1
        own, own_jumps, end = edges[first:end], jumps[first:end], first
        if not call[QUIET] or len(own) > count:
            run_taped_call(code, constants, call, discount, row, registers, count, notes, none, unheeded)
            _unwind_call(code, call, discount, registers, pulls, paths, own, own_jumps, paying, *sums)
        elif len(own):
            for k in range(len(own)):
                lane, own[k, LANE] = own[k, LANE], k
                few_paths[k] = paths[lane]
                for slot in range(lasting):
                    spare[slot, k] = registers[slot, lane]
                for asset in range(len(row)):
                    few_spots[asset, k] = row[asset, lane]
            run_taped_call(code, constants, call, discount, few_spots, spare, len(own), notes, none, unheeded)
            _unwind_call(code, call, discount, spare, spare_pulls, few_paths[: len(own)], own, own_jumps, none, *sums)
