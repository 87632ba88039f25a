"""The second pass for a script's slopes, which runs it backwards."""

import numpy as np

from pricing.arrays import Cube, IndexMatrix, Indices, Matrix, Vector
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.branches import LANE, OCCURRENCE, PLACE, QUIET, STORES_END, run_taped_occurrence
from pricing.contracts.script.interpreter import NOTES, discount_of
from pricing.jit import inline, kernel
from pricing.sampling.nets import REPLICATES
from pricing.sampling.vector_math import borrowed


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
    for p in range(pull.size if op == ops.NORMAL_CDF else 0):
        to_a[p] += pull[p] * np.exp(-0.5 * a[p] * a[p]) / np.sqrt(2.0 * np.pi)
    for p in range(0 if op in (ops.POWER, ops.NORMAL_CDF) else pull.size):
        inverse = 1.0 / (a[p] if op == ops.LOG else 2.0 * out[p]) if a[p] > 0.0 else 0.0
        sign = -1.0 if op == ops.ABS and a[p] < 0.0 else 1.0
        to_a[p] += pull[p] * (out[p] if op == ops.EXP else inverse if op >= ops.SQRT else sign)


@kernel
def _unwind_occurrence(
    code: IndexMatrix,
    occurrence: Indices,
    discounts: Vector,
    registers: Matrix,
    pulls: Matrix,
    columns: Indices,
    edges: IndexMatrix,
    jumps: Vector,
    paths: Indices,
    paying: Vector,
    by_logs: Matrix,
    by_discount: Vector,
) -> None:
    """A register's pull is the slope of the path's value in it. Each lane has one of the `columns` of `by_logs`."""
    registers, pulls, by_logs = borrowed(registers), borrowed(pulls), borrowed(by_logs)
    count, edge = columns.size, jumps.size - 1
    for place in range(occurrence[STORES_END] - 1, occurrence[ops.FIRST] - 1, -1):
        op, out, pull = code[place, 0], registers[code[place, 1]], pulls[code[place, 1], :count]
        a, b, c = registers[code[place, 2]], registers[code[place, 3]], registers[code[place, 4]]
        to_a, to_b = pulls[code[place, 2]], pulls[code[place, 3]]
        while edge >= 0 and edges[edge, PLACE] == place:
            to_a[edges[edge, LANE]] -= jumps[edge]
            to_b[edges[edge, LANE]] += jumps[edge]
            edge -= 1
        if op == ops.PAY:
            for p in range(count):
                weight = discount_of(discounts, 0, p) * c[p] * paying[p]
                to_a[p] += weight
                by_discount[paths[p] & (REPLICATES - 1)] += weight * a[p]
        elif op == ops.SPOT:
            by_log = by_logs[code[place, 5]]
            for p in range(count):
                by_log[np.uint64(columns[p])] += pull[p] * out[p]
        elif code[place, ops.HAS_SLOPE] and (op in (ops.COPY, ops.ABS) or op >= ops.POWER):
            _pull_rest(op, pull, to_a, to_b, out, a, b)
        elif code[place, ops.HAS_SLOPE]:
            _pull_two(op, pull, to_a, to_b, out, a, b, c)
        for p in range(count):
            pull[p] = 0.0


@kernel
def backward(
    code: IndexMatrix,
    constants: Vector,
    occurrences: IndexMatrix,
    discounts: Matrix,
    first_occurrence: int,
    spots: Cube,
    final_state: Matrix,
    overwritten: Matrix,
    edges: IndexMatrix,
    jumps: Vector,
    pulls: Matrix,
    by_logs: Cube,
    columns: Indices,
    by_discounts: Matrix,
    paths: Indices,
    paying: Vector,
) -> None:
    """Take the `pulls` [register, lane] back from the last of the `occurrences` to the first occurrence.

    Each lane is one of the `paths`, which gives its replicate, and its payments have the weight in `paying`.
    An occurrence that is QUIET is run on its edges alone, in spare registers.
    """
    spots, by_logs, occurrences, discounts = (
        borrowed(spots),
        borrowed(by_logs),
        borrowed(occurrences),
        borrowed(discounts),
    )
    overwritten, edges, jumps, code = borrowed(overwritten), borrowed(edges), borrowed(jumps), borrowed(code)
    by_discounts, lasting, room = borrowed(by_discounts), len(final_state), min(jumps.size, paths.size)
    (size, count), stored, end, none = pulls.shape, len(overwritten), jumps.size, paying[:0]
    registers, notes, unheeded = np.zeros((size, count)), np.zeros((NOTES, count)), np.zeros(3)
    spare, spare_pulls = np.zeros((size, room)), np.zeros((size, room))
    few_spots, few_columns = np.empty((spots.shape[1], room)), np.empty(room, np.int64)
    for slot in range(lasting):
        for p in range(count):
            registers[slot, p] = final_state[slot, p]
    for number in range(len(occurrences) - 1, first_occurrence - 1, -1):
        occurrence, discount, first = occurrences[number], discounts[number], end
        row, sums = spots[occurrence[ops.ROW]], (paths, paying, by_logs[occurrence[ops.ROW]], by_discounts[number])
        for place in range(occurrence[STORES_END] - 1, occurrence[ops.LAST] - 1, -1):
            stored -= 1
            state, before = registers[code[place, 1]], overwritten[stored]
            for p in range(count):
                state[p] = before[p]
        while first and edges[first - 1, OCCURRENCE] == number:
            first -= 1
        own, own_jumps, end = edges[first:end], jumps[first:end], first
        if not occurrence[QUIET] or len(own) > count:
            run_taped_occurrence(code, constants, occurrence, discount, row, registers, count, notes, none, unheeded)
            _unwind_occurrence(code, occurrence, discount, registers, pulls, columns, own, own_jumps, *sums)
        elif len(own):
            for k in range(len(own)):
                lane, own[k, LANE] = own[k, LANE], k
                few_columns[k] = columns[lane]
                for slot in range(lasting):
                    spare[slot, k] = registers[slot, lane]
                for asset in range(len(row)):
                    few_spots[asset, k] = row[asset, lane]
            run_taped_occurrence(
                code, constants, occurrence, discount, few_spots, spare, len(own), notes, none, unheeded
            )
            _unwind_occurrence(
                code, occurrence, discount, spare, spare_pulls, few_columns[: len(own)], own, own_jumps, *sums
            )
